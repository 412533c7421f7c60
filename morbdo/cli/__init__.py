"""The command line: a thin layer over the library.

So that help is quick, the modules that declare the commands import NumPy and the rest only when one runs.
"""

from morbdo.cli.app import main

__all__ = ["main"]
