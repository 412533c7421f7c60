"""Fronts of two objectives, with each end labelled by its target and its price."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.spatial import KDTree

from morbdo.arrays import Floats, norms, ratio
from morbdo.report import canvas, text
from morbdo.report.callouts import Callout, place_callouts
from morbdo.report.choice import signs
from morbdo.report.comparison import best_values
from morbdo.report.front import Front

# Distances are fractions of the objectives' ranges.
_TOUCHING = 0.006
_GAP = 0.04
_DETAILED = 5  # up to so many fronts have room for values, and for labels at both ends


def plot_plane(ax: Axes, fronts: Sequence[Front], pair: list[int]) -> Axes:
    """Draw the objectives `pair`. Where fronts share a curve, each lies as a narrower band on the last."""
    first = fronts[0]
    tables = [front.F[:, pair] for front in fronts]
    tables = [F[np.argsort(F[:, 0], kind="stable")] for F in tables]
    together, colours = np.vstack(tables), canvas.front_colours(fronts)
    scale = ratio(1.0, np.ptp(together, axis=0)) if len(together) else np.ones(2)
    # Two of several objectives show a cloud, which no line should join.
    curves = [_curve(F, scale) if len(first.objectives) == 2 else F for F in tables]
    nested = len(first.objectives) == 2 and _overlap(tables, curves, scale)
    widths = np.linspace(min(1.5 + 2 * len(fronts), 11), 2.2, len(fronts)) if nested else [1.1] * len(fronts)

    handles = []
    for front, F, colour, width in zip(fronts, tables, colours, widths, strict=True):
        if len(first.objectives) == 2:
            ax.plot(*broken(F, scale).T, color=colour, linewidth=width, solid_capstyle="round")
        size = width if nested else 2.8 if len(F) > 30 else 4.0
        handles += ax.plot(*F.T, "o", color=colour, markersize=size, mew=0, label=canvas.target_of(front))
    ax.margins(0.07, 0.09)
    canvas.finish(ax, *(canvas.title_of(first, first.objectives[i]) for i in pair))
    canvas.note_empty(ax, fronts)
    if len(fronts) > canvas.MAX_NAMED or (len(first.objectives) > 2 and len(fronts) > 1):
        canvas.key(ax, fronts, handles)
    if len(together):
        callouts = _ends(fronts, pair, scale, colours, valued=nested)
        for callout in callouts:
            ax.plot(*callout.point, "o", color=callout.colour, markersize=8, mec="white", mew=1.2, zorder=5)
        place_callouts(ax, callouts, np.vstack(curves))
    return ax


def broken(points: Floats, scale: Floats) -> Floats:
    """The points in order, with a row of NaN at each gap so that no line crosses it."""
    steps = norms(np.diff(points, axis=0) * scale)
    gaps = (
        np.flatnonzero(steps > max(_GAP, 3 * np.median(steps))) if len(steps) > 1 else np.arange(len(steps))
    )
    return np.insert(points, gaps + 1, np.nan, axis=0)


def _curve(F: Floats, scale: Floats) -> Floats:
    """Points close together all along the line that is drawn."""
    line = broken(F, scale)
    between = np.linspace(line[:-1], line[1:], 2 + 400 // max(len(F), 1)).reshape(-1, 2)
    return np.vstack([F, between[np.isfinite(between).all(axis=1)]])


def _overlap(tables: list[Floats], curves: list[Floats], scale: Floats) -> bool:
    """Whether a good part of some front lies on the one before, which it would hide."""
    filled = [(F * scale, curve * scale) for F, curve in zip(tables, curves, strict=True) if len(F)]
    return len(tables) <= canvas.MAX_NAMED and any(
        np.mean(KDTree(curve).query(F)[0] < _TOUCHING) > 0.2 for (_, curve), (F, _) in pairwise(filled)
    )


def _ends(
    fronts: Sequence[Front], pair: list[int], scale: Floats, colours: list[Any], valued: bool
) -> list[Callout]:
    """A label for the best design in each objective. Fronts that end at the same place share one.

    With `valued`, the labels give the objective's value as well as its price.
    """
    first = fronts[0]
    sign = signs(first.maximized)
    changes = best_values([front.F for front in fronts], first.maximized)[1] * sign
    filled = [place for place, front in enumerate(fronts) if len(front)]
    shown = filled if len(fronts) <= canvas.MAX_NAMED else sorted({filled[0], filled[-1]})
    detailed = len(shown) <= _DETAILED

    groups: dict[int, list[tuple[Floats, list[int]]]] = {objective: [] for objective in pair}
    for objective, ends in groups.items():
        for place in shown:
            F = fronts[place].F
            end = F[(F[:, objective] * sign[objective]).argmin(), pair]
            if ends and norms((end - ends[-1][0]) * scale) < _TOUCHING:
                ends[-1][1].append(place)
            else:
                ends.append((end, [place]))
    # Every front is named at the end where they differ most. The other end is labelled where that adds
    # something: a price, or that all fronts reach it.
    main = max(pair, key=lambda objective: len(groups[objective]))
    callouts = []
    for objective, ends in groups.items():
        name = first.objectives[objective]
        for end, members in ends:
            front, change = fronts[members[0]], changes[members[0], objective]
            priced = abs(change) >= 0.05
            if objective != main and not (len(front) > 1 and (len(ends) == 1 or (priced and detailed))):
                continue
            words = canvas.target_of(front)
            if len(members) > 1:
                words += f" to {fronts[members[-1]].beta:.4g}"
            elif front.beta == 0:
                words += " (deterministic)"
            if priced:
                words += f": {name} {text.change(change, int(abs(change) < 10))}"
            if (detailed and valued) or len(ends) == 1:
                value = f"{text.number(end[pair.index(objective)], 4)} {first.units.get(name, '')}".rstrip()
                words += f"\n{value}" if priced else f"\n{name} {value}"
            callouts.append(Callout(end, canvas.literal(words), colours[members[-1]]))
    return callouts
