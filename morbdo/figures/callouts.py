"""Labels on leader lines, placed where they cover neither the data nor each other; and rings on designs.

Each label may stand at one of a fixed set of offsets from its point, and each fault of a place has a cost.
The labels take their cheapest offsets in turn, from several orders and starting directions, and the layout
with the least total cost is drawn. Leaders count as obstacles too, which they do not in adjustText.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from morbdo.arrays import Floats, directions, norms
from morbdo.errors import ProblemError
from morbdo.figures import canvas
from morbdo.figures.canvas import INK, SMALL
from morbdo.results.fronts import Front

# Lengths are in points. A label can stand at any of these offsets from its point.
_ANGLES = np.radians(np.arange(0, 360, 15))
_FAN = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_OFFSETS = np.vstack([reach * _FAN for reach in (14, 22, 32, 44, 58, 74, 94, 120)])
_HEADINGS = directions(_OFFSETS)
_LEVEL = 0.2  # a leader that leans less than this from an axis has its text centred on its end
_SIDES = np.where(
    np.abs(_HEADINGS) > _LEVEL, np.sign(_HEADINGS), 0
)  # of the leader's end, where the text lies
_LEADERS = _OFFSETS[:, None] * np.linspace(0.1, 1, 10)[:, None]
_CLEARANCE, _GAP = 6, 3  # around a label: of the data, and of leaders, other labels and the frame
_OWN = 12  # data this near a label's point are not crossed by its leader, but pointed at
_NEIGHBOURS = 100  # labels whose points are this near look best leaning the same way
_GRID = 4  # the data are rounded to this, so that thousands of designs cost no more than a line

# What each fault costs, as the length of leader that is worth adding to avoid it.
_OVERLAP = 1000  # with another label
_COVERING, _EACH_COVERED = 900, 5  # data
_STRIKING = 400  # a leader through a label
_CROSSING = 150  # two leaders
_OUTSIDE = 40  # each point beyond the frame
_ASTRAY = 25  # pointing another way than a neighbour
_EACH_CROSSED = 15  # data beneath the leader
_LEANING = 40  # pointing another way than the starting direction


@dataclass(frozen=True)
class Callout:
    """Text for a point in data coordinates, with the colour of its leader."""

    point: Floats
    text: str
    colour: Any


@dataclass(frozen=True)
class _Label:
    """A callout's point and the half-size of its text. Its costs have one entry for each offset."""

    anchor: Floats
    half: Floats

    @property
    def centres(self) -> Floats:
        return self.anchor + _OFFSETS + _SIDES * self.half

    def alone(self, data: Floats, size: Floats) -> Floats:
        """The cost of covering or crossing the data, of leaving the axes, and of a long leader."""
        covered = (np.abs(data - self.centres[:, None]) < self.half + _CLEARANCE).all(axis=2).sum(axis=1)
        distant = data[norms(data - self.anchor) > _OWN] - self.anchor
        along = np.clip(_HEADINGS @ distant.T, 0, norms(_OFFSETS)[:, None])
        crossed = (norms(distant - along[..., None] * _HEADINGS[:, None]) < _GAP).sum(axis=1)
        outside = np.maximum(self.half + _GAP - self.centres, 0) + np.maximum(
            self.centres + self.half - size, 0
        )
        hiding = _COVERING * (covered > 0) + _EACH_COVERED * covered + _EACH_CROSSED * crossed
        return hiding + _OUTSIDE * outside.sum(axis=1) + norms(_OFFSETS)

    def beside(self, other: "_Label", choice: int) -> Floats:
        """The cost of clashing with another label, or of pointing another way than a neighbour."""
        centre, leader, own = other.centres[choice], other.anchor + _LEADERS[choice], self.anchor + _LEADERS
        overlap = (np.abs(self.centres - centre) < self.half + other.half + _GAP).all(axis=1)
        strikes = (np.abs(own - centre) < other.half + _GAP).all(axis=2).any(axis=1)
        struck = (np.abs(leader - self.centres[:, None]) < self.half + _GAP).all(axis=2).any(axis=1)
        apart = other.anchor - self.anchor
        crossing = (_turn(_OFFSETS, apart) * _turn(_OFFSETS, apart + _OFFSETS[choice]) < 0) & (
            _turn(_OFFSETS[choice], -apart) * _turn(_OFFSETS[choice], _OFFSETS - apart) < 0
        )
        astray = norms(_HEADINGS - _HEADINGS[choice]) * (norms(apart) < _NEIGHBOURS)
        return _OVERLAP * overlap + _STRIKING * (strikes | struck) + _CROSSING * crossing + _ASTRAY * astray


def _turn(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def place_callouts(ax: Axes, callouts: Sequence[Callout], data: Floats) -> None:
    """Draw the labels, clear of the points `data`."""
    ax.autoscale_view()
    figure = ax.figure.figure
    if engine := figure.get_layout_engine():
        engine.execute(figure)  # so that the axes have their final size
    points = 72 / ax.figure.dpi
    size, to_axes = np.array(ax.bbox.size) * points, ax.transScale + ax.transLimits
    labels = []
    for callout in callouts:
        measured = ax.text(0, 0, callout.text, fontsize=SMALL, transform=ax.transAxes)
        half = np.array(measured.get_window_extent().size) * points / 2
        labels.append(_Label(to_axes.transform(callout.point) * size, half))
        measured.remove()
    occupied = np.unique((to_axes.transform(data) * size / _GRID).round(), axis=0) * _GRID
    costs = [label.alone(occupied, size) for label in labels]
    # Which label chooses first matters, and so does the way that they all lean.
    order = list(range(len(labels)))
    tries = [
        _settle(labels, costs, turns, direction) for turns in (order, order[::-1]) for direction in _FAN[1::4]
    ]
    for callout, choice in zip(callouts, min(tries)[1], strict=True):
        _draw(ax, callout, _OFFSETS[choice], _SIDES[choice])


def _settle(
    labels: list[_Label], costs: list[Floats], turns: list[int], direction: Floats
) -> tuple[float, list[int]]:
    """The total cost and the offsets, once each label in turn has taken its cheapest given the others."""
    choices, total = dict[int, int](), 0.0
    for bias in (_LEANING * norms(_HEADINGS - direction), 0.0):
        total = 0.0
        for i in turns:
            cost = costs[i] + sum(labels[i].beside(labels[k], choices[k]) for k in choices if k != i)
            choices[i] = int((cost + bias).argmin())
            total += cost[choices[i]]
    return total, [choices[i] for i in range(len(labels))]


def _draw(ax: Axes, callout: Callout, offset: Floats, side: Floats) -> None:
    leader = {"arrowstyle": "-", "color": callout.colour, "linewidth": 0.8, "shrinkA": 0, "shrinkB": 3}
    label = ax.annotate(
        callout.text,
        (callout.point[0], callout.point[1]),
        (offset[0], offset[1]),
        textcoords="offset points",
        fontsize=SMALL,
        color=INK,
        horizontalalignment=("right", "center", "left")[int(side[0]) + 1],
        verticalalignment=("top", "center", "bottom")[int(side[1]) + 1],
        multialignment="left",
        arrowprops={**leader, "relpos": tuple((1 - side) / 2)},
        zorder=6,
    )
    label.set_in_layout(False)


_LABELLED = 6  # with more marked designs than this, their labels would hide the front


def check_mark(mark: Any, front: Front) -> None:
    """Refuse anything but designs of the same problem."""
    names = front.variables, front.objectives
    if mark is not None and not (isinstance(mark, Front) and (mark.variables, mark.objectives) == names):
        raise ProblemError("mark must be designs chosen from this result, as best, knee and take give them.")


def mark_name(mark: Front) -> str:
    """For a legend."""
    rows = f"row {', '.join(map(str, mark.rows))}" if len(mark) <= _LABELLED else f"{len(mark):,} chosen"
    return f"{canvas.target_of(mark)}, {rows}"


def ring(ax: Axes, mark: Front, *coordinates: Floats) -> list[Any]:
    """Draw the rings, and return their handle for a legend."""
    style: dict[str, Any] = {"markersize": 11, "mfc": "none", "mec": canvas.RING, "mew": 1.6, "zorder": 7}
    return ax.plot(*coordinates, "o", label=mark_name(mark), **style)


def mark_labels(mark: Front, points: Floats) -> Sequence[Callout]:
    """A label for each marked design, if they are few."""
    labels = zip(points, mark.rows, strict=True) if len(mark) <= _LABELLED else ()
    return [Callout(point, f"{canvas.target_of(mark)}, row {row}", canvas.RING) for point, row in labels]
