"""Tables in and out, as CSV files and workbooks. Nothing here knows of problems or results.

Reading starts at `read.py`: bytes become text (`encodings`) and a grid of cells (`grids`), one row of that is
the header (`header_row`), and the rows beneath it give numbers and words (`body`).
"""
