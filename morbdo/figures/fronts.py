"""Fronts in the space of their objectives, however many there are."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from morbdo.arrays import ratio
from morbdo.display import text
from morbdo.errors import ProblemError
from morbdo.figures import canvas
from morbdo.figures.plane import plot_plane
from morbdo.figures.trends import plot_price
from morbdo.figures.viewpoint import BOX, viewpoint
from morbdo.results.choice import places, signs
from morbdo.results.front import FrontData


def plot_fronts(fronts: Sequence[FrontData], place: canvas.Place, objectives: Sequence[str] | None) -> Axes:
    """The picture that suits the number of objectives and the kind of axes."""
    chosen = places(objectives, fronts[0].objectives, "objective")
    if getattr(place, "name", None) == "3d" and len(chosen) != 3:
        raise ProblemError(f"3-D axes show three objectives, not {len(chosen)}. Give flat axes.")
    if len(chosen) == 1:
        return plot_price(fronts, place, objectives)
    ax = canvas.axes(place, "3d" if len(chosen) == 3 else None)
    draw = plot_plane if len(chosen) == 2 else _space if ax.name == "3d" else _parallel
    return draw(ax, fronts, chosen)


def plot_parallel(fronts: Sequence[FrontData], place: canvas.Place, objectives: Sequence[str] | None) -> Axes:
    """Parallel coordinates, whatever would suit the number of objectives."""
    chosen = places(objectives, fronts[0].objectives, "objective")
    if len(chosen) < 2:
        raise ProblemError("Parallel coordinates need two objectives or more. For one, plot its price.")
    if getattr(place, "name", None) == "3d":
        raise ProblemError("Parallel coordinates need flat axes, not 3-D ones.")
    return _parallel(canvas.axes(place), fronts, chosen)


def _space(ax: Any, fronts: Sequence[FrontData], chosen: list[int]) -> Any:
    handles = []
    for front, colour in zip(fronts, canvas.front_colours(fronts), strict=True):
        points = front.F[:, chosen].T
        handles += ax.plot(*points, "o", color=colour, markersize=3.5, mew=0, label=canvas.target_of(front))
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


def _parallel(ax: Axes, fronts: Sequence[FrontData], chosen: list[int]) -> Axes:
    """One upright axis an objective, with its best value at the foot, and one line a design."""
    first, positions = fronts[0], np.arange(len(chosen))
    sign = signs(first.maximized)[chosen]
    together = np.vstack([front.F[:, chosen] for front in fronts]) * sign
    low, high = (together.min(axis=0), together.max(axis=0)) if len(together) else (np.nan * sign,) * 2
    handles = []
    for front, colour in zip(fronts, canvas.front_colours(fronts), strict=True):
        heights = ratio(front.F[:, chosen] * sign - low, high - low, 0.5)
        lines = [np.column_stack([positions, row]) for row in heights]
        ax.add_collection(LineCollection(lines, colors=[colour], linewidths=0.8, alpha=0.55))
        handles.append(Line2D([], [], color=colour, label=canvas.target_of(front)))
    ax.vlines(positions, 0, 1, color=canvas.INK, linewidth=0.9)
    for position in range(len(chosen)):
        for height, ends, side in ((-0.015, low, "top"), (1.015, high, "bottom")):
            value = text.number(ends[position] * sign[position], 4)
            ax.text(position, height, value, ha="center", va=side, fontsize=canvas.SMALL)
    names = [canvas.title_of(first, first.objectives[i]).replace(" (", "\n(") for i in chosen]
    ax.set_xticks(positions, names, rotation=45 * (len(chosen) > 6))
    ax.set_yticks([0, 1], ["best", "worst"])
    ax.set(xlim=(-0.3, len(chosen) - 0.7), ylim=(-0.07, 1.07))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    canvas.key(ax, fronts, handles)
    return ax
