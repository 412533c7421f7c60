"""What all plots share: axes, colours and labels. Nothing here touches the back end or rcParams."""

import io
import sys
from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap, to_rgba
from matplotlib.figure import Figure, FigureBase

from morbdo.arrays import Bools
from morbdo.disk import write_bytes
from morbdo.display import text
from morbdo.display.characters import printable
from morbdo.errors import ProblemError
from morbdo.results.fronts import Front, some_targets

Place = Axes | FigureBase | None

FORMATS = (".png", ".svg", ".pdf")
SIZE = (6.4, 4.4)
INK, GREY = "0.15", "0.68"
RING = "#D55E00"  # around a marked design
SMALL = 8.5  # points, for labels inside the axes
SHADES = ListedColormap(colormaps["viridis"](np.linspace(0.74, 0.04, 256)))  # darker as β rises
MAX_NAMED = 12  # with more fronts than this, a colour bar replaces their names

# Okabe and Ito's colours, which stay distinct with any kind of colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>PX*"
_MARGIN = 0.6  # inches, for a title or a legend above panels
_LEGEND_ROWS = 20
_PALEST = 0.3  # of its hue, for the deterministic front in an overlay
_DPI = 200


class _Fitting(Figure):
    """A figure of ours, whose size may follow what is drawn on it."""


def new_figure(size: tuple[float, float] | None = None) -> Figure:
    """A figure that pyplot does not know of, so that it needs no display."""
    return Figure(figsize=size, layout="constrained") if size else _Fitting(SIZE, layout="constrained")


def figure_for(place: Place, size: tuple[float, float] = SIZE) -> FigureBase:
    """The figure to draw on. A new one is pyplot's only where that is in use, so that it can be shown."""
    if place is None and ("matplotlib.pyplot" in sys.modules or "ipykernel" in sys.modules):
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")
    if place is None:
        return new_figure(size)
    if not isinstance(place, FigureBase):
        raise ProblemError(f"ax must be one matplotlib Axes or a Figure, not {place!r:.80}.")
    if isinstance(place, _Fitting):
        place.set_size_inches(size)
    return place


def axes(place: Place, size: tuple[float, float] = SIZE) -> Axes:
    """The axes to draw on."""
    return place if isinstance(place, Axes) else figure_for(place, size).add_subplot()


def panels(place: Place, count: int, across: int, panel: tuple[float, float]) -> list[Axes]:
    """Axes in rows on a figure, each about as large as `panel`."""
    down = -(-count // across)
    figure = figure_for(place, (max(SIZE[0], across * panel[0]), down * panel[1] + _MARGIN))
    return [figure.add_subplot(down, across, number + 1) for number in range(count)]


def check_format(path: Path) -> None:
    """Refuse a file name that is not a figure's."""
    if path.suffix.lower() not in FORMATS:
        raise ProblemError(f"A figure is saved as {', '.join(FORMATS)}, so {path} must end in one of those.")


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure whole or not at all, in the format that its name gives."""
    check_format(path)
    stream = io.BytesIO()
    figure.savefig(stream, format=path.suffix[1:].lower(), dpi=_DPI)
    write_bytes(path, stream.getvalue())


def literal(words: str) -> str:
    """`words` such that matplotlib does not read them as mathematics."""
    return printable(words).replace("$", r"\$")


def title_of(front: Front, name: str) -> str:
    """The axis label for a variable or an objective."""
    return literal(front.shown(text.titled(name, front.units)))


def target_of(front: Front) -> str:
    """A front's name in a legend."""
    if not len(front):
        return f"β = {front.beta:.4g}: no design"
    return f"β = {front.beta:.4g}" + (", unconfirmed" if front.unconfirmed else "")


def runs_of(fronts: Sequence[Front]) -> list[str]:
    """The titles of the results that the fronts come from. There are several in an overlay."""
    return list(dict.fromkeys(front.title for front in fronts))


def names_of(fronts: Sequence[Front]) -> list[str]:
    """Each front's name in a legend: its target, and in an overlay its result."""
    overlay = len(runs_of(fronts)) > 1
    return [(f"{literal(front.title)}, " if overlay else "") + target_of(front) for front in fronts]


def markers_of(fronts: Sequence[Front]) -> list[str]:
    """A marker for each result."""
    runs = runs_of(fronts)
    return [series(runs.index(front.title))["marker"] for front in fronts]


def scale_axes(ax: Axes, front: Front, pair: list[int]) -> Bools:
    """Make logarithmic the axis of each of two objectives that is a probability, and return which are."""
    logarithmic = np.isin(front.objectives, front.probabilities)[pair]
    for set_scale in compress((ax.set_xscale, ax.set_yscale), logarithmic):
        set_scale("log")
    return logarithmic


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Label flat axes, and give them the look that all plots share."""
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92", linewidth=0.6)
    for axis in (ax.xaxis, ax.yaxis):
        formatter: Any = axis.get_major_formatter()
        if hasattr(formatter, "set_useOffset"):
            formatter.set_useOffset(False)
            formatter.set_useMathText(True)
            formatter.set_powerlimits((-3, 5))
    return ax


def series(place: int) -> dict[str, Any]:
    """The colour and marker of one of several variables, objectives or constraints."""
    return {"color": _COLOURS[place % len(_COLOURS)], "marker": _MARKERS[place % len(_MARKERS)]}


def front_colours(fronts: Sequence[Front]) -> list[Any]:
    """Grey for the deterministic front, then darker as β rises, so that the order survives in print.

    In an overlay each result has a hue of its own.
    """
    if len(fronts) == 1:
        return [to_rgba(_COLOURS[0])]
    if len(runs := runs_of(fronts)) > 1:
        return [_overlay_colour(front, fronts, runs) for front in fronts]
    reliable = [place for place, front in enumerate(fronts) if front.beta and len(front)]
    levels = np.linspace(0, 1, len(reliable)) if len(reliable) > 1 else [0.63] * len(reliable)
    shades = {place: SHADES(level) for place, level in zip(reliable, levels, strict=True)}
    return [shades.get(place, to_rgba(GREY)) for place in range(len(fronts))]


def _overlay_colour(front: Front, fronts: Sequence[Front], runs: list[str]) -> Any:
    levels = sorted({other.beta for other in fronts if len(other)})
    strength = np.interp(front.beta, levels, np.linspace(1, _PALEST, len(levels))[::-1]) if levels else 1
    hue = np.array(to_rgba(series(runs.index(front.title))["color"]))
    return tuple(1 - strength * (1 - hue))


def legend(ax: Axes, handles: Sequence[Any], title: str | None = None) -> None:
    """A legend beside the axes, where it hides nothing. Unlike matplotlib's own, it keeps ``_names``."""
    box = ax.legend(
        handles,
        [" "] * len(handles),
        title=title,
        loc="upper left",
        bbox_to_anchor=(1.12 if ax.name == "3d" else 1.01, 1),
        ncols=1 + (len(handles) - 1) // _LEGEND_ROWS,
        frameon=False,
        fontsize=SMALL,
        title_fontsize=SMALL,
        alignment="left",
    )
    for entry, handle in zip(box.get_texts(), handles, strict=True):
        entry.set_text(handle.get_label())


def key(ax: Axes, fronts: Sequence[Front], handles: Sequence[Any]) -> None:
    """Say which colour is which front: by a legend, or by a colour bar if there are many."""
    if len(fronts) <= MAX_NAMED or len(runs_of(fronts)) > 1:
        legend(ax, handles)
        return
    scale = BoundaryNorm(np.arange(len(fronts) + 1) - 0.5, len(fronts))
    bar = ax.figure.colorbar(ScalarMappable(scale, ListedColormap(front_colours(fronts))), ax=ax, label="β")
    ticks = np.unique(np.linspace(0, len(fronts) - 1, 7).round().astype(int))
    bar.set_ticks(ticks.tolist(), labels=[f"{fronts[tick].beta:.4g}" for tick in ticks])
    bar.minorticks_off()


def note_empty(ax: Axes, fronts: Sequence[Front]) -> None:
    """Name the targets that no design meets."""
    empty = [front.beta for front in fronts if not len(front)]
    if empty and len(runs_of(fronts)) == 1:  # the legend of an overlay says which they are
        ax.set_title(f"No design meets β = {some_targets(empty)}", loc="right", fontsize=SMALL, color=INK)
    if len(empty) == len(fronts):
        ax.set(xticks=[], yticks=[])
