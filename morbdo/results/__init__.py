"""The results that users get, one class each. The names and types of their fields are the file format.

Their files, tables, figures and reports are plain functions of them, in `morbdo.files`, `morbdo.display`,
`morbdo.figures` and `morbdo.report`. Methods such as ``save``, ``table`` and ``plot`` only hand the result
to such a function. They import it when they are called, because those packages import the results in turn,
and because their libraries are slow to load.
"""
