"""Tables in and out: CSV files, workbooks and data frames. Nothing here knows of problems or results.

Reading starts at `read.py`. A file's bytes become a grid of cells (`grids`), one row of that is the header
(`header`), and the rows beneath it give numbers and words (`file_table`). `cells` knows how people type
numbers, units and names, and `summaries` which rows are no data.

Two rules hold throughout. A guess that changes the numbers gets a warning. A cell is refused only when its
column is read.
"""
