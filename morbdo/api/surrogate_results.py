"""A surrogate's evidence as users get it, with its table of runs and its figure."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from morbdo.api.tabular import Tabular
from morbdo.display import text
from morbdo.display.table import Column, Table
from morbdo.results.surrogate import EvidenceData, RunsData

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from morbdo.figures.canvas import Place

_SHOWN_COLUMNS = 24


class Runs(Tabular, RunsData):
    def table(self) -> Table:
        shown = zip(self.names[:_SHOWN_COLUMNS], self.values.T, strict=False)
        columns = [Column(name, [text.number(value) for value in values]) for name, values in shown]
        more = len(self.names) - len(columns)
        notes = [f"And {text.counted(more, 'more column')}: see to_frame() or save()."] * (more > 0)
        numbers = Column("run", [str(row) for row in range(len(self))])
        return Table(text.counted(len(self), "true run"), [numbers, *columns], notes)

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
