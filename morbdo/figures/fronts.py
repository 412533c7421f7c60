"""Fronts in the space of their objectives, however many there are."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from morbdo.arrays import ratio
from morbdo.display import text
from morbdo.errors import ProblemError
from morbdo.figures import canvas
from morbdo.figures.marks import check_mark, mark_name, ring
from morbdo.figures.plane import plot_plane
from morbdo.figures.trends import plot_price
from morbdo.figures.viewpoint import BOX, viewpoint
from morbdo.results.choice import places, signs
from morbdo.results.front import FrontData

_PANEL = (3.7, 3.2)  # inches, for a pair of objectives
_UPRIGHT_NAMES = 6  # the names of more objectives are slanted


def plot_fronts(
    fronts: Sequence[FrontData],
    place: canvas.Place,
    objectives: Sequence[str] | None,
    mark: FrontData | None = None,
) -> Axes:
    """The picture that suits the number of objectives and the kind of axes."""
    chosen, in_space = places(objectives, fronts[0].objectives, "objective"), _is_3d(place)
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
    fronts: Sequence[FrontData],
    place: canvas.Place,
    objectives: Sequence[str] | None,
    mark: FrontData | None = None,
) -> Axes:
    """Parallel coordinates, whatever would suit the number of objectives."""
    chosen = places(objectives, fronts[0].objectives, "objective")
    check_mark(mark, fronts[0])
    if len(chosen) < 2:
        raise ProblemError("Parallel coordinates need two objectives or more. For one, plot its price.")
    if _is_3d(place):
        raise ProblemError("Parallel coordinates need flat axes, not 3-D ones.")
    return _parallel(canvas.axes(place), fronts, chosen, mark)


def _is_3d(place: canvas.Place) -> bool:
    return getattr(place, "name", None) == "3d"


def _dots(ax: Axes, fronts: Sequence[FrontData], chosen: list[int], mark: FrontData | None) -> list[Any]:
    """A dot a design, smaller for each front so that those beneath show. Returns a legend's handles."""
    sizes = np.linspace(5.0, 3.0, len(fronts)) if len(fronts) > 1 else [3.5]
    styles = zip(canvas.front_colours(fronts), canvas.markers_of(fronts), sizes, strict=True)
    handles = []
    for front, name, (colour, marker, size) in zip(fronts, canvas.names_of(fronts), styles, strict=True):
        handles += ax.plot(*front.F[:, chosen].T, marker, color=colour, markersize=size, mew=0, label=name)
    return handles + ([] if mark is None else ring(ax, mark, *mark.F[:, chosen].T))


def _pairs(
    place: canvas.Place, fronts: Sequence[FrontData], chosen: list[int], mark: FrontData | None
) -> Axes:
    """A panel for each pair of objectives, from which values can be read."""
    first, pairs = fronts[0], list(combinations(chosen, 2))
    panels = canvas.panels(place, len(pairs), len(pairs), _PANEL)
    for ax, pair in zip(panels, pairs, strict=True):
        handles = _dots(ax, fronts, list(pair), mark)
        ax.locator_params(nbins=5)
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


def _space(ax: Any, fronts: Sequence[FrontData], chosen: list[int], mark: FrontData | None) -> Any:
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


def _parallel(ax: Axes, fronts: Sequence[FrontData], chosen: list[int], mark: FrontData | None) -> Axes:
    """One upright axis an objective, with its best value at the foot, and one line a design."""
    first, positions = fronts[0], np.arange(len(chosen))
    sign = signs(first.maximized)[chosen]
    together = np.vstack([front.F[:, chosen] for front in fronts]) * sign
    low, high = (together.min(axis=0), together.max(axis=0)) if len(together) else (np.nan * sign,) * 2
    handles = []

    def draw(front: FrontData, name: str, colour: Any, width: float, alpha: float) -> None:
        heights = ratio(front.F[:, chosen] * sign - low, high - low, 0.5)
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
