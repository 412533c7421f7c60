"""The results as users get them: their data, with methods that hand it to files, tables and figures.

Figures and the HTML page are imported when they are asked for, since their libraries are slow to load.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, cast

from morbdo.disk import PathLike, as_path, write_bytes
from morbdo.display import text
from morbdo.display.designs import (
    assessment_summary,
    assessment_table,
    verification_summary,
    verification_table,
)
from morbdo.display.fronts import comparison_table, findings, front_line, front_table, sweep_line
from morbdo.display.table import Column, Table
from morbdo.display.text import titled
from morbdo.errors import ProblemError
from morbdo.files import result_file, sources
from morbdo.report.workbook import result_workbook
from morbdo.results.assessment import AssessmentData
from morbdo.results.comparison import ComparisonData
from morbdo.results.front import FrontData
from morbdo.results.frozen import Frozen
from morbdo.results.surrogate import EvidenceData, RunsData
from morbdo.results.sweep import ResultData, SweepData, fronts_of, with_verifications
from morbdo.results.verification import VerificationData
from morbdo.tables.write import to_csv, to_frame
from morbdo.tables.write_workbook import Block, to_workbook
from morbdo.text import counted

if TYPE_CHECKING:
    from pandas import DataFrame
if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from morbdo.figures.canvas import Place
if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from morbdo.figures.canvas import Place

# What results with rows share: they print as a table, and become a data frame or a CSV file.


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


# A surrogate's evidence as users get it, with its table of runs and its figure.


_SHOWN_COLUMNS = 24


class Runs(Tabular, RunsData):
    def table(self) -> Table:
        shown = zip(self.names[:_SHOWN_COLUMNS], self.values.T, strict=False)
        columns = [Column(name, [text.number(value) for value in values]) for name, values in shown]
        more = len(self.names) - len(columns)
        notes = [f"And {counted(more, 'more column')}: see to_frame() or save()."] * (more > 0)
        numbers = Column("run", [str(row) for row in range(len(self))])
        return Table(counted(len(self), "true run"), [numbers, *columns], notes)

    def __repr__(self) -> str:
        return f"<Runs: {len(self):,} of {text.listed(self.names)}>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evidence(EvidenceData):
    __doc__ = EvidenceData.__doc__

    runs: Runs

    def plot(self, ax: "Place" = None) -> "Axes":
        """Draw the error of each round against the runs made, with the doubt before it and the tolerance.

        Parameters
        ----------
        ax
            The axes, or an empty figure, to draw on; by default a new figure.
        """
        from morbdo.figures.surrogate import plot_evidence

        return plot_evidence(self, ax)

    def __str__(self) -> str:
        return self.summary

    def __repr__(self) -> str:
        return f"<Evidence: {self.summary}>"


# The results as users get them: their data, with methods that hand it to files, tables and figures.
#
# Figures and the HTML page are imported when they are asked for, since their libraries are slow to load.


_OTHER_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".xls", ".xlsm", ".ods", ".tsv", ".py")


class Assessment(Tabular, AssessmentData):
    def table(self) -> Table:
        return assessment_table(self)

    def __repr__(self) -> str:
        return f"<Assessment {assessment_summary(self)}>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Verification(Tabular, VerificationData):
    surrogate: Evidence | None = None

    def table(self) -> Table:
        return verification_table(self)

    def plot(self, ax: "Place" = None) -> "Axes":
        """Draw each design's failure probabilities, with their intervals, against the target.

        One design gets a row for each constraint.

        Parameters
        ----------
        ax
            The axes, or an empty figure, to draw on; by default a new figure.
        """
        from morbdo.figures.verification import plot_verification

        return plot_verification(self, ax)

    def __repr__(self) -> str:
        return f"<Verification {verification_summary(self)}>"


class Comparison(Tabular, ComparisonData):
    def table(self) -> Table:
        return comparison_table(self)

    def __repr__(self) -> str:
        return str(self)


class _Fronts(Tabular):
    """What a `Front` and a `Sweep` share: saving, comparing and plotting."""

    @property
    def _data(self) -> ResultData:
        return cast(ResultData, self)

    def save(self, path: PathLike) -> None:
        """Write the file that the end of its name asks for.

        ``.html`` is a report to explore and to send, ``.xlsx`` a workbook, and ``.csv`` the table alone.
        Any other name gets everything as JSON, which `morbdo.load` reads back.

        Missing folders are made. An existing file is replaced whole or, on any failure, left as it was.
        """
        file = as_path(path)
        suffix = file.suffix.lower()
        if suffix in _OTHER_FORMATS:
            raise ProblemError(
                f"save writes .json, .html, .xlsx and .csv files, not {file.suffix}. For a figure, use "
                "plot().figure.savefig(path)."
            )
        if suffix in TABLE_FORMATS:
            super().save(file)
        elif suffix in (".html", ".htm"):
            from morbdo.report.html import report_html

            write_bytes(file, report_html({"": self._data}))
        else:
            write_bytes(file, result_file.to_json(self._data))

    def _workbook(self) -> bytes:
        return result_workbook(self._data)

    def verified(self, *verifications: Verification) -> Self:
        """The result with what `morbdo.verify` found for some or all of its designs, at their own targets.

        Its report, workbook and file then hold the verdicts and the sampled probabilities.
        """
        return cast(Self, with_verifications(self._data, verifications))

    def compare(self, *others: ResultData | PathLike, encoding: str | None = None) -> Comparison:
        """Set each front against the first, which for a sweep is the deterministic one.

        Parameters
        ----------
        others
            More fronts with the same objectives: each a `Front`, a `Sweep`, or the path of a saved
            result or of a table (CSV or ``.xlsx``) from another tool.
        encoding
            That of the CSV files, if it is not to be detected.
        """
        return Comparison._of(sources.compare([self._data, *others], encoding=encoding))

    def plot(
        self, ax: "Place" = None, *, objectives: Sequence[str] | None = None, mark: FrontData | None = None
    ) -> "Axes":
        """Draw the designs in the space of the objectives, and return the axes; of several, the first.

        One objective is drawn against β, two in the plane, three as a panel for each pair, and more as
        parallel coordinates. On axes that are given, three are drawn in space if those are 3-D, and
        otherwise as parallel coordinates.

        Parameters
        ----------
        ax
            The axes, or an empty figure, to draw on; by default a new figure.
        objectives
            Those to show, in order; by default all.
        mark
            Designs to ring and to label with their row numbers, such as the result of `best`.
        """
        from morbdo.figures.fronts import plot_fronts

        return plot_fronts(fronts_of(self._data), ax, objectives, mark)

    def plot_parallel(
        self, ax: "Place" = None, *, objectives: Sequence[str] | None = None, mark: FrontData | None = None
    ) -> "Axes":
        """Draw the designs as parallel coordinates: one axis an objective, one line a design. See `plot`."""
        from morbdo.figures.fronts import plot_parallel

        return plot_parallel(fronts_of(self._data), ax, objectives, mark)

    def plot_price(self, ax: "Place" = None, *, objectives: Sequence[str] | None = None) -> "Axes":
        """Draw the price of reliability: the best value of each objective against β. See `plot`."""
        from morbdo.figures.trends import plot_price

        return plot_price(fronts_of(self._data), ax, objectives)

    def plot_variables(
        self, ax: "Place" = None, *, variables: Sequence[str] | None = None, mark: FrontData | None = None
    ) -> "Axes":
        """Draw the design variables along the front with the highest β, or against β for one objective.

        Each has a panel in its own unit, and a long array one panel for all its elements. On axes that are
        given, several variables are each scaled to their range. See `plot`.
        """
        from morbdo.figures.variables import plot_variables

        return plot_variables(fronts_of(self._data), ax, variables, mark)

    def plot_convergence(self, ax: "Place" = None) -> "Axes":
        """Draw by how much the worst design missed its target after each cycle. See `plot`."""
        from morbdo.figures.trends import plot_convergence

        return plot_convergence(fronts_of(self._data), ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Front(_Fronts, FrontData):
    verifications: tuple[Verification, ...] = ()
    surrogate: Evidence | None = None

    def table(self) -> Table:
        return front_table(self)

    def __repr__(self) -> str:
        return front_line(self)


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(_Fronts, SweepData[Front]):
    fronts: tuple[Front, ...]

    def table(self) -> Table:
        return self.compare().table().noted(*self.remarks, *findings(self.fronts))

    def __repr__(self) -> str:
        return sweep_line(self)


def load(path: PathLike) -> Front | Sweep:
    """Read back what `Front.save` or `Sweep.save` wrote as JSON. Nothing in the file is ever executed.

    Parameters
    ----------
    path
        The file, or the folder that ``morbdo run`` wrote.

    Raises
    ------
    ProblemError
        If the file is missing, cut short, damaged, not a result, or of a newer format.
    """
    return cast(Front | Sweep, result_file.read_result(path, Front, Sweep))
