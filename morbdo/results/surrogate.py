"""`Evidence` and `Runs`: what stands behind an answer that was found on a surrogate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.results.base import Frozen, Shape, Tabular
from morbdo.tables.write import Columns, named
from morbdo.text import argument, counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from morbdo.display.table import Table
    from morbdo.figures.canvas import Place

FUNCTION = "function"  #: the header of the column that says which function a run belongs to
RUNS_SHEET = "True runs"  #: the title of the sheet that holds them in a workbook
LEAST_ERROR = 1e-4  #: in β: a smaller error is shown as this

_SMOOTHER = (
    "Return each failure mode as an output of its own rather than their greatest, or narrow the bounds to "
    "keep out any pole or jump. {otherwise}"
)
#: For each `Evidence.status` but "confirmed".
_CAUSES_AND_REMEDIES = {
    "capped": ("{cap} was reached before the surrogate was confirmed.", "Raise the cap; {resume}"),
    "waiting": ("The study is unconfirmed, and waits for runs.", "Fill in the table, and call again."),
    "interrupted": (
        "The run was interrupted before the surrogate was confirmed.",
        "Start it again; {resume}",
    ),
    "noisy": (
        "The surrogate's errors stopped falling because the model is noisy: runs close to each other "
        "disagree by {noise} in β.",
        "Print more digits, or keep the mesh and tighten the solver's tolerances. {otherwise}",
    ),
    "stalled": (
        "The surrogate's errors stopped falling, even in a small region about the answer.",
        _SMOOTHER,
    ),
    "run_limit": ("The surrogate has as many runs as it can take.", _SMOOTHER),
    "crash_edge": (
        "The answer borders on a region in which the model gives no value, and runs cannot place its edge to "
        "within the tolerance.",
        "Keep clear of that region with a bound or a constraint of its own, or mend the model there.",
    ),
}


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
        The number of points in this batch that gave a value.
    error
        The largest error of those predictions near a limit, in β; NaN if no point gave a value.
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
    status
        Why learning stopped: "confirmed", "capped", "waiting", "interrupted", "noisy", "stalled",
        "crash_edge" or "run_limit". It is empty in a result that was saved without it.
    noise
        By how much runs close to each other disagreed, in β; zero if there was no cause to measure that.
    """

    runs: Runs
    error: float
    history: tuple[Round, ...]
    predicted: Annotated[Floats, Shape("predicted")]
    found: Annotated[Floats, Shape("predicted")]
    tolerance: float
    confirmed: bool
    held_back: float
    status: str = ""
    noise: float = 0.0

    @property
    def possible_shortfall(self) -> float:
        """By how much a design may miss its target, in β, for all that the runs show; NaN if unknown."""
        if self.confirmed:
            return self.tolerance
        if not self.history or self.status == "crash_edge":  # no error bound says where crashes begin
            return np.nan
        return float(np.maximum(self.error, self.history[-1].doubt))

    @property
    def consequence(self) -> str:
        """What it means for the designs of a front that they are not confirmed."""
        short = self.possible_shortfall
        amount = "an unknown amount" if np.isnan(short) else f"up to {beta_words(short)}"
        return (
            f"The designs are held back by up to {beta_words(self.held_back)} in β. They may still be "
            f"short of the target by {amount}, or by more in a mode of failure that no run has met; and "
            "better ones may exist."
        )

    def warning(self, consequence: str, caps: Mapping[str, float | None], earlier: bool) -> str:
        """Why the answer is not confirmed, the error that was measured, its `consequence`, and the next step.

        `caps` has the user's caps by name, and `earlier` says whether earlier runs were given.
        """
        if not self.history:
            measured = "No new run has measured its error."
            if self.held_back > 0:
                measured += " Cross-validation stands in."
        elif np.isnan(self.error):
            measured = "Its last runs gave no value, so its error is unknown."
        else:
            measured = (
                f"Its last runs were predicted to {beta_words(self.error)} in β, and its own error bound was "
                f"{beta_words(self.history[-1].doubt)}; the tolerance is {self.tolerance:g}."
            )
        cause, remedy = (
            words.format(
                cap=" or ".join(argument(name, f"{cap:g}") for name, cap in caps.items() if cap is not None),
                noise=beta_words(self.noise),
                resume=f"with the same {argument('cache')} no run is made again, and Kriging(data=) takes a "
                "result's runs.",
                otherwise="Otherwise allow the error with Kriging(tolerance=), or leave out "
                f"{argument('surrogate')}.",
            )
            for words in _CAUSES_AND_REMEDIES[self.status]
        )
        if earlier and self.status in ("noisy", "stalled", "run_limit"):
            remedy = f"If the model has changed since the earlier runs, leave them out. {remedy}"
        return f"{cause} {measured} {consequence} {remedy}"

    @property
    def summary(self) -> str:
        """The evidence in words."""
        total, functions = len(self.runs), len(set(self.runs.functions))
        opening = f"Found on kriging models of {counted(total, 'true run')}"
        opening += f", of {functions} functions together." if functions > 1 else "."
        if not self.history:
            return f"{opening} No further run has tested them, so they are unconfirmed."
        last = self.history[-1].tested
        if not last:
            return f"{opening} The last gave no value, so they tested nothing."
        tested = f"The last {last:,} were" if last != 1 else "The last was"
        if self.confirmed and not len(self.predicted):
            return f"{opening} {tested} predicted beforehand to be far from any limit, and came out so."
        verdict = "within" if self.confirmed else "which does not confirm"
        held = f" Designs are held back by up to {beta_words(self.held_back)}." if self.held_back > 0 else ""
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
