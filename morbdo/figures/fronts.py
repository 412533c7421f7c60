"""Fronts in the space of their objectives.

Two objectives are drawn in a plane, with each end labelled by its target and its price. More are drawn in
pairs, in three dimensions, or as parallel coordinates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise, product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from scipy.spatial import KDTree

from morbdo.arrays import Bools, Floats, Ints, directions, norms, ratio
from morbdo.display import text
from morbdo.errors import ProblemError
from morbdo.figures import canvas, joining
from morbdo.figures.callouts import Callout, check_mark, mark_labels, mark_name, place_callouts, ring
from morbdo.figures.trends import plot_price
from morbdo.results.choice import column_numbers, signs
from morbdo.results.comparison import best_values
from morbdo.results.fronts import Front

# Distances are fractions of the objectives' ranges.
_TOUCHING = 0.006
_LINE = 0.05  # about the height of a line of text
_FEW = 4  # up to so many fronts are all named, however close they are
_SPARSE = 15  # designs
_SHARED = 0.2  # of a front's designs: with more of them on the front before, it would hide that
_FREE = 0.05  # per cent: a smaller price rounds to nothing
_WHOLE = 10  # per cent: a larger price is written without a decimal
_CURVE_POINTS = 400  # along a front, which labels keep clear of

Scale = Callable[[Floats], Floats]  #: from objectives to their places in the picture, in such fractions


def plot_plane(ax: Axes, fronts: Sequence[Front], pair: list[int], mark: Front | None = None) -> Axes:
    """Draw the objectives `pair`. Where fronts share a curve, each lies as a narrower band on the last."""
    first, overlay = fronts[0], len(canvas.runs_of(fronts)) > 1
    tables = [front.F[_order(front, pair)][:, pair] for front in fronts]
    together = np.vstack(tables)
    scale = _scaling(together, canvas.scale_axes(ax, first, pair))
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


def _scaling(F: Floats, logarithmic: Bools) -> Scale:
    def drawn(values: Floats) -> Floats:
        return np.log(values, where=logarithmic, out=values.copy())

    factor = ratio(1.0, np.ptp(drawn(F), axis=0)) if len(F) else 1.0
    return lambda values: drawn(values) * factor


def _order(front: Front, pair: list[int]) -> Ints:
    return np.argsort(front.F[:, pair[0]], kind="stable")


def _draw_fronts(ax: Axes, fronts: Sequence[Front], pair: list[int], scale: Scale, nested: bool) -> list[Any]:
    """A dot a design, and lines where they may be joined. Returns a legend's handles."""
    widths = np.linspace(min(1.5 + 2 * len(fronts), 11), 2.2, len(fronts)) if nested else [1.1] * len(fronts)
    # Few designs must show as such: neither vanish into a band, nor pass for a curve.
    sparse = max(map(len, fronts)) <= _SPARSE
    styles = zip(canvas.front_colours(fronts), canvas.markers_of(fronts), widths, strict=True)
    handles = []
    for front, name, (colour, marker, width) in zip(fronts, canvas.names_of(fronts), styles, strict=True):
        order = _order(front, pair)
        F = front.F[order][:, pair]
        breaks = joining.gaps(scale(F)) | joining.jumps(front.X[order][:, joining.discrete([front])])
        joined = len(front.objectives) == 2 and not sparse and not breaks.all()
        if joined:
            ax.plot(*joining.broken(F, breaks).T, color=colour, linewidth=width, solid_capstyle="round")
        size = width + 3 if sparse else (0.9 * width if joined else width + 0.8) if nested else 2.8
        handles += ax.plot(*F.T, marker, color=colour, markersize=size, mew=0, label=name)
    return handles


def _curve(F: Floats, scale: Scale) -> Floats:
    """Points close together all along the front, but not across its gaps."""
    line = joining.broken(F, joining.gaps(scale(F)))
    between = np.linspace(line[:-1], line[1:], 2 + _CURVE_POINTS // max(len(F), 1)).reshape(-1, 2)
    return np.vstack([F, between[np.isfinite(between).all(axis=1)]])


def _overlap(tables: list[Floats], curves: list[Floats], scale: Scale) -> bool:
    """Whether a good part of some front lies on the one before, which it would hide."""
    filled = [(scale(F), scale(curve)) for F, curve in zip(tables, curves, strict=True) if len(F)]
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


def _ends(fronts: Sequence[Front], objective: int, pair: list[int], scale: Scale) -> list[_End]:
    sign = signs(fronts[0].maximized)[objective]
    changes = sign * best_values([front.F for front in fronts], fronts[0].maximized)[1][:, objective]
    ends: list[_End] = []
    for place, front in enumerate(fronts):
        if len(front):
            point = front.F[(sign * front.F[:, objective]).argmin(), pair]
            if ends and norms(scale(point) - scale(ends[-1].point)) < _TOUCHING:
                ends[-1].fronts.append(place)
            else:
                ends.append(_End(objective, point, [place], changes[place]))
    return ends


def _spaced(ends: list[_End], scale: Scale, room: float) -> list[_End]:
    """The first end, the last, and those between that have `room` for a label."""
    kept = ends[:1]
    for end in ends[1:-1]:
        if all(norms(scale(end.point) - scale(other.point)) >= room for other in (kept[-1], ends[-1])):
            kept.append(end)
    return kept + ends[1:][-1:]


def _end_labels(
    fronts: Sequence[Front], pair: list[int], scale: Scale, valued: bool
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
    valued = (
        valued and few and all(norms(scale(a.point) - scale(b.point)) > 2 * _LINE for a, b in pairwise(main))
    )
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


def _words(fronts: Sequence[Front], end: _End, value: float | None) -> str:
    front = fronts[end.fronts[0]]
    name, words = front.objectives[end.objective], canvas.target_of(front)
    if len(end.fronts) > 1:
        words = f"the same for {words} to {fronts[end.fronts[-1]].beta:.4g}"
    elif front.beta == 0:
        words += " (deterministic)"
    elif front.probabilities:  # the design's own index is another
        words = f"floor of {words}"
    if end.priced:
        words += f": {name} {text.change(end.change, int(abs(end.change) < _WHOLE))}"
    if value is not None:
        words += (
            "\n"
            + (f"{name} = " if not end.priced else "")
            + f"{text.number(value, 4)} {front.units.get(name, '')}"
        )
    return words.rstrip()


BOX = (4, 4, 3)  # the lengths of the axes

# Elevation and azimuth in degrees. From any of these no axis is seen so nearly end-on that its numbers clash.
_VIEWS = np.array(list(product((25, 15, 35), (a for a in range(0, 360, 5) if 25 <= a % 90 <= 65))))
_NEIGHBOURS = 8  # of each design: those that could hide it
_SAMPLE = 2_000  # steps between neighbours, which is plenty to rank the views
_HIDDEN = 0.01  # the squared length that a step seen end-on still counts for


def viewpoint(tables: Sequence[Floats]) -> tuple[float, float]:
    """The elevation and azimuth from which neighbours on a front hide each other least.

    That faces a flat front, looks across a curve, and avoids the folds of a bent surface.
    """
    steps = [np.empty((0, 3))]
    for F in tables:
        if len(F) > 1:
            points = ratio(F, np.ptp(np.vstack(tables), axis=0)) * BOX
            near = KDTree(points).query(points, min(_NEIGHBOURS + 1, len(F)))[1][:, 1:]
            steps.append((points[near] - points[:, None]).reshape(-1, 3))
    along = directions(np.vstack(steps))
    along = along[:: 1 + len(along) // _SAMPLE]
    up, around = np.radians(_VIEWS.T)
    sight = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    # The logarithm of each step's foreshortening, so that a few hidden ones outweigh many slanted ones.
    elevation, azimuth = _VIEWS[np.log(1 + _HIDDEN - (along @ sight) ** 2).sum(axis=0).argmax()]
    return float(elevation), float(azimuth)


_PANEL = (3.7, 3.2)  # inches, for a pair of objectives
_UPRIGHT_NAMES = 6  # the names of more objectives are slanted


def plot_fronts(
    fronts: Sequence[Front],
    place: canvas.Place,
    objectives: Sequence[str] | None,
    mark: Front | None = None,
) -> Axes:
    """The picture that suits the number of objectives and the kind of axes."""
    chosen, in_space = column_numbers(objectives, fronts[0].objectives, "objective"), _is_3d(place)
    check_mark(mark, fronts[0])
    if in_space and len(chosen) != 3:
        raise ProblemError(f"3-D axes show three objectives, not {len(chosen)}. Give flat axes.")
    if len(chosen) == 1:
        return plot_price(fronts, place, objectives, mark)
    if len(chosen) == 3 and not isinstance(place, Axes):
        return _pairs(place, fronts, chosen, mark)
    draw = plot_plane if len(chosen) == 2 else _space if in_space else _parallel
    return draw(canvas.axes(place), fronts, chosen, mark)


def plot_parallel(
    fronts: Sequence[Front],
    place: canvas.Place,
    objectives: Sequence[str] | None,
    mark: Front | None = None,
) -> Axes:
    """Parallel coordinates, whatever would suit the number of objectives."""
    chosen = column_numbers(objectives, fronts[0].objectives, "objective")
    check_mark(mark, fronts[0])
    if len(chosen) < 2:
        raise ProblemError("Parallel coordinates need two objectives or more. For one, plot its price.")
    if _is_3d(place):
        raise ProblemError("Parallel coordinates need flat axes, not 3-D ones.")
    return _parallel(canvas.axes(place), fronts, chosen, mark)


def _is_3d(place: canvas.Place) -> bool:
    return getattr(place, "name", None) == "3d"


def _dots(ax: Axes, fronts: Sequence[Front], chosen: list[int], mark: Front | None) -> list[Any]:
    """A dot a design, smaller for each front so that those beneath show. Returns a legend's handles."""
    sizes = np.linspace(5.0, 3.0, len(fronts)) if len(fronts) > 1 else [3.5]
    styles = zip(canvas.front_colours(fronts), canvas.markers_of(fronts), sizes, strict=True)
    handles = []
    for front, name, (colour, marker, size) in zip(fronts, canvas.names_of(fronts), styles, strict=True):
        handles += ax.plot(*front.F[:, chosen].T, marker, color=colour, markersize=size, mew=0, label=name)
    return handles + ([] if mark is None else ring(ax, mark, *mark.F[:, chosen].T))


def _pairs(place: canvas.Place, fronts: Sequence[Front], chosen: list[int], mark: Front | None) -> Axes:
    """A panel for each pair of objectives, from which values can be read."""
    first, pairs = fronts[0], list(combinations(chosen, 2))
    panels = canvas.panels(place, len(pairs), len(pairs), _PANEL)
    for ax, pair in zip(panels, pairs, strict=True):
        handles = _dots(ax, fronts, list(pair), mark)
        ax.locator_params(nbins=5)
        canvas.scale_axes(ax, first, list(pair))
        canvas.finish(ax, *(canvas.title_of(first, first.objectives[i]) for i in pair))
        if not any(map(len, fronts)):
            canvas.note_empty(ax, fronts)
    canvas.key(panels[-1], fronts, handles)

    def view_init(*angles: Any, **named: Any) -> None:
        """Turning the picture asks for the one in space, which then takes the panels' place."""
        figure = panels[0].figure
        if figure.axes[-1].name != "3d":
            for panel in figure.axes:
                panel.set(visible=False, in_layout=False)
            _space(figure.add_subplot(projection="3d"), fronts, chosen, mark)
        figure.axes[-1].view_init(*angles, **named)  # type: ignore[attr-defined]

    panels[0].view_init = view_init  # type: ignore[attr-defined]
    return panels[0]


def _space(ax: Any, fronts: Sequence[Front], chosen: list[int], mark: Front | None) -> Any:
    handles = _dots(ax, fronts, chosen, mark)
    labels = [canvas.title_of(fronts[0], fronts[0].objectives[i]) for i in chosen]
    ax.set(xlabel=labels[0], ylabel=labels[1], zlabel=labels[2])
    ax.tick_params(labelsize=canvas.SMALL)
    ax.locator_params(nbins=5)
    for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
        axis.labelpad = 10
    ax.zaxis.set_rotate_label(False)
    ax.zaxis.label.set_rotation(90)
    ax.view_init(*viewpoint([front.F[:, chosen] for front in fronts]))
    ax.set_box_aspect(BOX, zoom=0.88)
    canvas.key(ax, fronts, handles)
    return ax


def _parallel(ax: Axes, fronts: Sequence[Front], chosen: list[int], mark: Front | None) -> Axes:
    """One upright axis an objective, with its best value at the foot, and one line a design."""
    first, positions = fronts[0], np.arange(len(chosen))
    sign = signs(first.maximized)[chosen]
    together = np.vstack([front.F[:, chosen] for front in fronts]) * sign
    low, high = (together.min(axis=0), together.max(axis=0)) if len(together) else (np.nan * sign,) * 2
    scale = _scaling(together, np.isin(first.objectives, first.probabilities)[chosen])
    handles = []

    def draw(front: Front, name: str, colour: Any, width: float, alpha: float) -> None:
        heights = np.where(high > low, scale(front.F[:, chosen] * sign) - scale(low), 0.5)
        lines = [np.column_stack([positions, row]) for row in heights]
        ax.add_collection(LineCollection(lines, colors=[colour], linewidths=width, alpha=alpha))
        handles.append(Line2D([], [], color=colour, label=name))

    for front, name, colour in zip(
        fronts, canvas.names_of(fronts), canvas.front_colours(fronts), strict=True
    ):
        draw(front, name, colour, 0.8, 0.55)
    if mark is not None:
        draw(mark, mark_name(mark), canvas.RING, 2.4, 1)
    ax.vlines(positions, 0, 1, color=canvas.INK, linewidth=0.9)
    for position in range(len(chosen)):
        for height, ends, side in ((-0.015, low, "top"), (1.015, high, "bottom")):
            value = text.number(ends[position] * sign[position], 4)
            ax.text(position, height, value, ha="center", va=side, fontsize=canvas.SMALL)
    names = [canvas.title_of(first, first.objectives[i]).replace(" (", "\n(") for i in chosen]
    ax.set_xticks(positions, names, rotation=45 * (len(chosen) > _UPRIGHT_NAMES))
    ax.set_yticks([0, 1], ["best", "worst"])
    ax.set(xlim=(-0.3, len(chosen) - 0.7), ylim=(-0.07, 1.07))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    canvas.key(ax, fronts, handles)
    return ax
