"""What results with rows share: they print as a table, and become a data frame or a CSV file."""

from typing import TYPE_CHECKING, Any

from morbdo.disk import PathLike, as_path, write_bytes
from morbdo.display.table import Table
from morbdo.display.text import titled
from morbdo.errors import ProblemError
from morbdo.results.frozen import Frozen
from morbdo.tables.columns import to_frame
from morbdo.tables.write_csv import to_csv
from morbdo.tables.write_workbook import Block, to_workbook

if TYPE_CHECKING:
    from pandas import DataFrame

TABLE_FORMATS = (".csv", ".xlsx")

_NOTEBOOK_ROWS = 20


class Tabular(Frozen):
    """Base of the public results, whose data give `columns` for programs. Each adds a `table` for people."""

    def __init_subclass__(cls) -> None:
        """So that ``help`` shows the attributes, a result has the docstring of its data."""
        super().__init_subclass__()
        cls.__doc__ = cls.__doc__ or cls.__bases__[-1].__doc__

    def table(self) -> Table:
        """What ``print`` and a notebook show."""
        raise NotImplementedError

    def to_frame(self) -> "DataFrame":
        """The `columns` as a `pandas.DataFrame`. Needs the ``pandas`` extra."""
        return to_frame(self.columns())

    def save(self, path: PathLike) -> None:
        """Write the `columns` to a file whose name ends in ``.csv`` or ``.xlsx``."""
        file = as_path(path)
        if file.suffix.lower() not in TABLE_FORMATS:
            raise ProblemError(
                f"A {type(self).__name__} is saved as a table, so {file} must end in .csv or .xlsx."
            )
        write_bytes(file, to_csv(self.columns()) if file.suffix.lower() == ".csv" else self._workbook())

    def _workbook(self) -> bytes:
        units = getattr(self, "units", {})
        columns = {titled(header, units): values for header, values in self.columns().items()}
        return to_workbook({type(self).__name__: [Block(columns)]})

    def __str__(self) -> str:
        return str(self.table())

    def __rich__(self) -> Any:
        return self.table()

    def _repr_html_(self) -> str:
        return self.table().shortened(_NOTEBOOK_ROWS).html()
