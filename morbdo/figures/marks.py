"""Chosen designs, ringed in a figure and labelled with their row numbers."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from morbdo.arrays import Floats
from morbdo.errors import ProblemError
from morbdo.figures import canvas
from morbdo.figures.callouts import Callout
from morbdo.results.front import FrontData

_LABELLED = 6  # with more marked designs than this, their labels would hide the front


def check_mark(mark: Any, front: FrontData) -> None:
    """Refuse anything but designs of the same problem."""
    names = front.variables, front.objectives
    if mark is not None and not (isinstance(mark, FrontData) and (mark.variables, mark.objectives) == names):
        raise ProblemError("mark must be designs chosen from this result, as best, knee and take give them.")


def mark_name(mark: FrontData) -> str:
    """For a legend."""
    rows = f"row {', '.join(map(str, mark.rows))}" if len(mark) <= _LABELLED else f"{len(mark):,} chosen"
    return f"{canvas.target_of(mark)}, {rows}"


def ring(ax: Axes, mark: FrontData, *coordinates: Floats) -> list[Any]:
    """Draw the rings, and return their handle for a legend."""
    style: dict[str, Any] = {"markersize": 11, "mfc": "none", "mec": canvas.RING, "mew": 1.6, "zorder": 7}
    return ax.plot(*coordinates, "o", label=mark_name(mark), **style)


def mark_labels(mark: FrontData, points: Floats) -> Sequence[Callout]:
    """A label for each marked design, if they are few."""
    labels = zip(points, mark.rows, strict=True) if len(mark) <= _LABELLED else ()
    return [Callout(point, f"{canvas.target_of(mark)}, row {row}", canvas.RING) for point, row in labels]
