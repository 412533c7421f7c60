"""`Evidence` and `Runs`: what stands behind an answer that was found on a surrogate."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.results.base import Frozen, Shape, Tabular
from morbdo.tables.write import Columns, named
from morbdo.text import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from morbdo.display.table import Table
    from morbdo.figures.canvas import Place

FUNCTION = "function"  #: the header of the column that says which function a run belongs to
RUNS_SHEET = "True runs"  #: the title of the sheet that holds them in a workbook
LEAST_ERROR = 1e-4  #: in β: a smaller error is shown as this


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Runs(Tabular):
    """True evaluations of the slow functions, one a row. `Kriging` takes them as ``data=``.

    Attributes
    ----------
    functions
        The function of each row, by its key in ``calls``.
    names
        The inputs and outputs, with each element of an array under a name of its own.
    values
        rows × names. NaN where a run gave no value, and in the columns of other functions.
    """

    functions: tuple[str, ...]
    names: tuple[str, ...]
    values: Annotated[Floats, Shape("functions", "names")]

    def __len__(self) -> int:
        return len(self.functions)

    def __getitem__(self, name: str) -> Floats:
        if name not in self.names:
            raise KeyError(f"The runs have no column {name!r}. {checks.suggestion(str(name), self.names)}")
        return self.values[:, self.names.index(name)]

    def columns(self) -> Columns:
        """The inputs and outputs; and ``function``, where there are several."""
        function = {FUNCTION: self.functions} if len(set(self.functions)) > 1 else {}
        return named([(self.names, "", self.values.T), (function, "_", function.values())])

    def table(self) -> "Table":
        from morbdo.display.designs import runs_table

        return runs_table(self)

    def __repr__(self) -> str:
        from morbdo.display.designs import runs_line

        return runs_line(self)


@dataclass(frozen=True)
class Round:
    """One batch of true runs, which tested the surrogate because they were predicted before they were made.

    Attributes
    ----------
    runs
        The total number of true runs after this batch.
    tested
        The number of points in this batch.
    error
        The largest error of those predictions near a limit, in β.
    doubt
        The surrogate's own bound on its prediction error before the batch, in β.
    """

    runs: int
    tested: int
    error: float
    doubt: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evidence(Frozen):
    """How well a surrogate predicted the true model.

    Attributes
    ----------
    runs
        The table of true evaluations, with any that came from ``data=`` or an earlier front of a sweep.
    error
        The largest error in β on the last runs, which were predicted before they were made.
    history
        A `Round` for each batch after the first: ``runs``, ``tested``, ``error`` and ``doubt``.
    predicted, found
        For those last runs, an entry for each constraint that was near its limit: by how much it was
        predicted and found to exceed the limit, in β.
    tolerance
        The error that was allowed, in β.
    confirmed
        Whether the runs showed the answer to be within that tolerance.
    held_back
        The most that was added to any constraint's target to allow for the remaining error, in β.
    """

    runs: Runs
    error: float
    history: tuple[Round, ...]
    predicted: Annotated[Floats, Shape("predicted")]
    found: Annotated[Floats, Shape("predicted")]
    tolerance: float
    confirmed: bool
    held_back: float

    @property
    def summary(self) -> str:
        """The evidence in words."""
        total, functions = len(self.runs), len(set(self.runs.functions))
        opening = f"Found on kriging models of {counted(total, 'true run')}"
        opening += f", of {functions} functions together." if functions > 1 else "."
        if not self.history:
            return f"{opening} None was left to test them."
        last = self.history[-1].tested
        tested = f"The last {last:,} were" if last != 1 else "The last was"
        if self.confirmed and not len(self.predicted):
            return f"{opening} {tested} predicted beforehand to be far from any limit, and came out so."
        verdict = "within" if self.confirmed else "which does not confirm"
        held = f" Designs are held back by up to {self.held_back:.2g}." if self.held_back > 0 else ""
        return (
            f"{opening} {tested} predicted beforehand to {beta_words(self.error)} in β, {verdict} the "
            f"tolerance of {self.tolerance:g}.{held}"
        )

    def plot(self, ax: "Place" = None) -> "Axes":
        """Draw the error of each round against the runs made, with its error bound and the tolerance.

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


def beta_words(error: float) -> str:
    """An error in β to two significant figures, and at least `LEAST_ERROR`."""
    return f"{max(error, LEAST_ERROR):.2g}"
