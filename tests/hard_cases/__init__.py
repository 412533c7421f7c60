"""A table of hard cases, against which a change to the solver is measured.

`problems` states the models, `cases` says how each is solved, `judge` measures the designs on the true model,
and `table` reads, writes and compares the rows of ``table.csv``. All of them use the public API alone.
"""
