"""What results with rows share: they print as a table, and become a data frame or a CSV file."""

from typing import TYPE_CHECKING, Any

from morbdo.display.table import Table
from morbdo.errors import ProblemError
from morbdo.files import write_table as columns
from morbdo.files.disk import PathLike, as_path, write_bytes
from morbdo.results.frozen import Frozen

if TYPE_CHECKING:
    from pandas import DataFrame

_NOTEBOOK_ROWS = 20


class Tabular(Frozen):
    """Base of results. Each gives its `columns` for programs and its `table` for people."""

    def columns(self) -> columns.Columns:
        """Header → values: the contents of `to_frame` and of the CSV file."""
        raise NotImplementedError

    def table(self) -> Table:
        """What ``print`` and a notebook show."""
        raise NotImplementedError

    def to_frame(self) -> "DataFrame":
        """The `columns` as a `pandas.DataFrame`. Needs the ``pandas`` extra."""
        return columns.to_frame(self.columns())

    def save(self, path: PathLike) -> None:
        """Write the `columns` to a file whose name ends in ``.csv``."""
        file = as_path(path)
        if file.suffix.lower() != ".csv":
            raise ProblemError(f"A {type(self).__name__} is saved as CSV, so {file} must end in .csv.")
        write_bytes(file, columns.to_csv(self.columns()))

    def __str__(self) -> str:
        return str(self.table())

    def __rich__(self) -> Any:
        return self.table()

    def _repr_html_(self) -> str:
        return self.table().shortened(_NOTEBOOK_ROWS).html()
