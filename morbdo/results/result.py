"""What a `Front` and a `Sweep` share: saving, comparing and plotting.

The methods import what they need when called, since matplotlib is slow to load and the other modules
build on `Front`.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from morbdo.errors import ProblemError
from morbdo.files.disk import PathLike, as_path, write_bytes
from morbdo.results.tabular import Tabular

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from morbdo.figures.canvas import Place
    from morbdo.results.comparison import Comparison
    from morbdo.results.front import Front

_OTHER_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".xlsx", ".xls", ".ods", ".tsv", ".py")


class Result(Tabular):
    """Base of the results of an optimisation, which consist of one front or several."""

    def _fronts(self) -> tuple["Front", ...]:
        raise NotImplementedError

    def save(self, path: PathLike) -> None:
        """Write everything as JSON, which `morbdo.load` reads back; or the table alone, to a ``.csv`` file.

        Missing folders are made. An existing file is replaced whole or, on any failure, left as it was.
        """
        from morbdo.files.result_file import to_json

        file = as_path(path)
        if file.suffix.lower() in _OTHER_FORMATS:
            raise ProblemError(
                f"save writes .json and .csv files, not {file.suffix}. For a figure, use "
                "plot().figure.savefig(path)."
            )
        if file.suffix.lower() == ".csv":
            super().save(file)
        else:
            write_bytes(file, to_json(self))

    def compare(self, *others: "Result | PathLike") -> "Comparison":
        """Set each front against the first, which for a sweep is the deterministic one.

        Parameters
        ----------
        others
            More fronts with the same objectives: each a `Front`, a `Sweep`, or the path of a saved
            result or of a CSV table from another tool.
        """
        from morbdo.files.gather_fronts import compare

        return compare([self, *others])

    def plot(self, ax: "Place" = None, *, objectives: Sequence[str] | None = None) -> "Axes":
        """Draw the designs in the space of the objectives, and return the axes.

        One objective is drawn against β, two in the plane, three in space from the side that shows
        them best, and more (or three on flat axes) as parallel coordinates.

        Parameters
        ----------
        ax
            The axes, or an empty figure, to draw on; by default a new figure.
        objectives
            Those to show, in order; by default all.
        """
        from morbdo.figures.fronts import plot_fronts

        return plot_fronts(self._fronts(), ax, objectives)

    def plot_parallel(self, ax: "Place" = None, *, objectives: Sequence[str] | None = None) -> "Axes":
        """Draw the designs as parallel coordinates: one axis an objective, one line a design. See `plot`."""
        from morbdo.figures.fronts import plot_parallel

        return plot_parallel(self._fronts(), ax, objectives)

    def plot_price(self, ax: "Place" = None, *, objectives: Sequence[str] | None = None) -> "Axes":
        """Draw the price of reliability: the best value of each objective against β. See `plot`."""
        from morbdo.figures.trends import plot_price

        return plot_price(self._fronts(), ax, objectives)

    def plot_variables(self, ax: "Place" = None, *, variables: Sequence[str] | None = None) -> "Axes":
        """Draw the design variables along the front with the highest β, or against β for one objective.

        One variable is drawn in its own unit; several are each scaled to their range. See `plot`.
        """
        from morbdo.figures.trends import plot_variables

        return plot_variables(self._fronts(), ax, variables)

    def plot_convergence(self, ax: "Place" = None) -> "Axes":
        """Draw by how much the worst design missed its target after each cycle. See `plot`."""
        from morbdo.figures.trends import plot_convergence

        return plot_convergence(self._fronts(), ax)
