"""Fronts of two objectives, with each end labelled by its target and its price."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.spatial import KDTree

from morbdo.arrays import Floats, Ints, norms, ratio
from morbdo.display import text
from morbdo.figures import canvas, joining
from morbdo.figures.callouts import Callout, place_callouts
from morbdo.figures.marks import mark_labels, ring
from morbdo.results.choice import signs
from morbdo.results.comparison import best_values
from morbdo.results.front import FrontData

# Distances are fractions of the objectives' ranges.
_TOUCHING = 0.006
_LINE = 0.05  # about the height of a line of text
_FEW = 4  # up to so many fronts are all named, however close they are
_SPARSE = 15  # designs
_SHARED = 0.2  # of a front's designs: with more of them on the front before, it would hide that
_FREE = 0.05  # per cent: a smaller price rounds to nothing
_WHOLE = 10  # per cent: a larger price is written without a decimal
_CURVE_POINTS = 400  # along a front, which labels keep clear of


def plot_plane(ax: Axes, fronts: Sequence[FrontData], pair: list[int], mark: FrontData | None = None) -> Axes:
    """Draw the objectives `pair`. Where fronts share a curve, each lies as a narrower band on the last."""
    first, overlay = fronts[0], len(canvas.runs_of(fronts)) > 1
    tables = [front.F[_order(front, pair)][:, pair] for front in fronts]
    together = np.vstack(tables)
    scale = ratio(1.0, np.ptp(together, axis=0)) if len(together) else np.ones(2)
    # Two of several objectives show a cloud, which no line should join.
    curves = [_curve(F, scale) if len(first.objectives) == 2 else F for F in tables]
    nested = len(first.objectives) == 2 and _overlap(tables, curves, scale)
    handles = _draw_fronts(ax, fronts, pair, scale, nested)
    ax.margins(0.07, 0.09)
    canvas.finish(ax, *(canvas.title_of(first, first.objectives[i]) for i in pair))
    canvas.note_empty(ax, fronts)
    if not len(together):
        return ax

    callouts, all_named = ([], False) if overlay else _end_labels(fronts, pair, scale, valued=nested)
    for callout in callouts:
        ax.plot(*callout.point, "o", color=callout.colour, markersize=8, mec="white", mew=1.2, zorder=5)
    if mark is not None:
        ring(ax, mark, *mark.F[:, pair].T)
        callouts += mark_labels(mark, mark.F[:, pair])
    if not all_named:
        canvas.key(ax, fronts, handles)
    if callouts:
        place_callouts(ax, callouts, np.vstack(curves))
    return ax


def _order(front: FrontData, pair: list[int]) -> Ints:
    return np.argsort(front.F[:, pair[0]], kind="stable")


def _draw_fronts(
    ax: Axes, fronts: Sequence[FrontData], pair: list[int], scale: Floats, nested: bool
) -> list[Any]:
    """A dot a design, and lines where they may be joined. Returns a legend's handles."""
    widths = np.linspace(min(1.5 + 2 * len(fronts), 11), 2.2, len(fronts)) if nested else [1.1] * len(fronts)
    # Few designs must show as such: neither vanish into a band, nor pass for a curve.
    sparse = max(map(len, fronts)) <= _SPARSE
    styles = zip(canvas.front_colours(fronts), canvas.markers_of(fronts), widths, strict=True)
    handles = []
    for front, name, (colour, marker, width) in zip(fronts, canvas.names_of(fronts), styles, strict=True):
        order = _order(front, pair)
        F = front.F[order][:, pair]
        breaks = joining.gaps(F * scale) | joining.jumps(front.X[order][:, joining.discrete([front])])
        joined = len(front.objectives) == 2 and not sparse and not breaks.all()
        if joined:
            ax.plot(*joining.broken(F, breaks).T, color=colour, linewidth=width, solid_capstyle="round")
        size = width + 3 if sparse else (0.9 * width if joined else width + 0.8) if nested else 2.8
        handles += ax.plot(*F.T, marker, color=colour, markersize=size, mew=0, label=name)
    return handles


def _curve(F: Floats, scale: Floats) -> Floats:
    """Points close together all along the front, but not across its gaps."""
    line = joining.broken(F, joining.gaps(F * scale))
    between = np.linspace(line[:-1], line[1:], 2 + _CURVE_POINTS // max(len(F), 1)).reshape(-1, 2)
    return np.vstack([F, between[np.isfinite(between).all(axis=1)]])


def _overlap(tables: list[Floats], curves: list[Floats], scale: Floats) -> bool:
    """Whether a good part of some front lies on the one before, which it would hide."""
    filled = [(F * scale, curve * scale) for F, curve in zip(tables, curves, strict=True) if len(F)]
    return len(tables) <= canvas.MAX_NAMED and any(
        np.mean(KDTree(curve).query(F)[0] < _TOUCHING) > _SHARED for (_, curve), (F, _) in pairwise(filled)
    )


@dataclass
class _End:
    """The best design in one objective, for the fronts (by their places) that end there."""

    objective: int
    point: Floats
    fronts: list[int]
    change: float  #: in per cent, from the first front

    @property
    def priced(self) -> bool:
        return abs(self.change) >= _FREE


def _ends(fronts: Sequence[FrontData], objective: int, pair: list[int], scale: Floats) -> list[_End]:
    sign = signs(fronts[0].maximized)[objective]
    changes = sign * best_values([front.F for front in fronts], fronts[0].maximized)[1][:, objective]
    ends: list[_End] = []
    for place, front in enumerate(fronts):
        if len(front):
            point = front.F[(sign * front.F[:, objective]).argmin(), pair]
            if ends and norms((point - ends[-1].point) * scale) < _TOUCHING:
                ends[-1].fronts.append(place)
            else:
                ends.append(_End(objective, point, [place], changes[place]))
    return ends


def _spaced(ends: list[_End], scale: Floats, room: float) -> list[_End]:
    """The first end, the last, and those between that have `room` for a label."""
    kept = ends[:1]
    for end in ends[1:-1]:
        if all(norms((end.point - other.point) * scale) >= room for other in (kept[-1], ends[-1])):
            kept.append(end)
    return kept + ends[1:][-1:]


def _end_labels(
    fronts: Sequence[FrontData], pair: list[int], scale: Floats, valued: bool
) -> tuple[list[Callout], bool]:
    """Labels that name the fronts at the end where they differ most, and whether all found room.

    The other end is labelled where that adds something: a price, or that all fronts reach it. With
    `valued`, labels that have the room give the objective's value too.
    """
    main, other = sorted(
        (_ends(fronts, objective, pair, scale) for objective in pair),
        key=lambda ends: (-len(ends), -abs(np.nan_to_num(ends[-1].change))),
    )
    few = len(main) <= _FEW
    named = main if few else _spaced(main, scale, _LINE if len(main) <= canvas.MAX_NAMED else 2 * _LINE)
    valued = valued and few and all(norms((a.point - b.point) * scale) > 2 * _LINE for a, b in pairwise(main))
    labels = [(end, valued or len(main) == 1) for end in named]
    for end in _spaced(other, scale, 2 * _LINE):
        if len(fronts[end.fronts[0]]) > 1 and (end.priced or len(other) == 1):
            labels.append((end, len(other) == 1))

    colours, callouts = canvas.front_colours(fronts), []
    for end, with_value in labels:
        value = end.point[pair.index(end.objective)] if with_value else None
        callouts.append(
            Callout(end.point, canvas.literal(_words(fronts, end, value)), colours[end.fronts[-1]])
        )
    return callouts, len(named) == len(main)


def _words(fronts: Sequence[FrontData], end: _End, value: float | None) -> str:
    front = fronts[end.fronts[0]]
    name, words = front.objectives[end.objective], canvas.target_of(front)
    if len(end.fronts) > 1:
        words = f"the same for {words} to {fronts[end.fronts[-1]].beta:.4g}"
    elif front.beta == 0:
        words += " (deterministic)"
    if end.priced:
        words += f": {name} {text.change(end.change, int(abs(end.change) < _WHOLE))}"
    if value is not None:
        words += (
            "\n" + f"{name} = " * (not end.priced) + f"{text.number(value, 4)} {front.units.get(name, '')}"
        )
    return words.rstrip()
