"""What drives the risk, and what less scatter or a higher target is worth."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from morbdo.arrays import Floats
from morbdo.display import text
from morbdo.figures import canvas
from morbdo.results.elements import grouped
from morbdo.results.sensitivity import LESS_SCATTER, Sensitivity

_COLOURED = 6  # variables; the rest are grey together
_ROWS = 12  # constraints or variables in one panel
_ROW_HEIGHT = 0.3  # inches
_SLIGHT = 0.005  # of the importance, or of the largest saving: less cannot be seen
_LABELLED = 0.08  # of the importance: a narrower bar has no room for its figure


def plot_sensitivity(s: Sensitivity, place: canvas.Place) -> Axes:
    """The importance, and beneath it the prices if there is a figure to put them on."""
    if len(s) == 1:
        constraints, saved = s.governing(0)[:_ROWS], _worth(s)
        heights = [_ROW_HEIGHT * max(count, 2) for count in (len(constraints), len(saved)) if count]
        first, second = _panels(place, heights or [_ROW_HEIGHT])
        _by_constraint(s, first, constraints)
        if second is not None:
            _by_variable(s, second, saved)
    else:
        first, second = _panels(place, [2.0, 1.5][: 1 + bool(np.isfinite(s.price_of_beta).any())])
        _by_design(s, first)
        if second is not None:
            _price_along(s, second)
    return first


def _panels(place: canvas.Place, heights: list[float]) -> tuple[Axes, Axes | None]:
    if isinstance(place, Axes):
        return place, None
    figure = canvas.figure_for(place, (canvas.SIZE[0] + 1, sum(heights) + 1.0 * len(heights)))
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    return figure.add_subplot(grid[0]), figure.add_subplot(grid[1]) if len(heights) > 1 else None


def _parts(s: Sensitivity, importance: Floats) -> list[tuple[str, Floats, Any]]:
    """The name, shares and colour of the leading variables, and of the rest. A long array counts as one."""
    groups = grouped(s.random_variables, long=_COLOURED)
    shares = {s.shown(name): importance[:, places].sum(axis=1) for name, places in groups.items()}
    order = sorted(shares, key=lambda name: -shares[name].sum())
    leading = [name for name in order if shares[name].max(initial=0) > _SLIGHT][:_COLOURED]
    parts = [
        (canvas.literal(name), shares[name], canvas.series(i)["color"]) for i, name in enumerate(leading)
    ]
    rest = importance.sum(axis=1) - sum(shares[name] for name in leading)
    return parts + ([("all others", rest, canvas.GREY)] if rest.max(initial=0) > _SLIGHT else [])


def _by_constraint(s: Sensitivity, ax: Axes, constraints: np.ndarray) -> None:
    rows, left, handles = np.arange(len(constraints)), np.zeros(len(constraints)), []
    for name, shares, colour in _parts(s, s.importance[0, constraints]):
        bars = ax.barh(rows, shares, 0.7, left, color=colour, label=name, edgecolor="white", linewidth=0.5)
        figures = [f"{100 * share:.0f} %" if share > _LABELLED else "" for share in shares]
        ax.bar_label(bars, figures, label_type="center", color="white", fontsize=canvas.SMALL)
        left = left + shares
        handles.append(bars)
    ax.set_yticks(
        rows,
        [f"{canvas.literal(s.shown(s.constraints[j]))} (β = {s.beta_form[0, j]:.2f})" for j in constraints],
    )
    ax.set(xlim=(0, 1), ylim=(max(len(rows), 1) - 0.5, -0.5))
    canvas.finish(ax, "share of the risk", "")
    ax.xaxis.set_major_formatter(PercentFormatter(1, symbol=" %"))
    ax.grid(False)
    if handles:
        canvas.legend(ax, handles)


def _worth(s: Sensitivity) -> dict[str, float]:
    """Name → the objective's change for less scatter, the largest first."""
    each = np.nan_to_num(s.worth_of_less_scatter[0])
    worth = {name: float(each[at].sum()) for name, at in grouped(s.random_variables, long=_COLOURED).items()}
    order = sorted(worth, key=lambda name: -abs(worth[name]))[:_ROWS]
    return {name: worth[name] for name in order if abs(worth[name]) > _SLIGHT * abs(worth[order[0]])}


def _by_variable(s: Sensitivity, ax: Axes, worth: dict[str, float]) -> None:
    gains = np.array(list(worth.values())) * (1 if s.maximized else -1)
    bars = ax.barh(range(len(worth)), gains, 0.7, color="0.45")
    ax.bar_label(bars, [text.number(gain, 3) for gain in gains], padding=3, fontsize=canvas.SMALL)
    ax.set_yticks(range(len(worth)), [canvas.literal(s.shown(name)) for name in worth])
    ax.set_ylim(len(worth) - 0.5, -0.5)
    ax.margins(x=0.15)
    objective = canvas.literal(text.titled(s.objective, s.units))
    canvas.finish(
        ax, f"{objective} {'gained' if s.maximized else 'saved'} by {100 * LESS_SCATTER:g} % less scatter", ""
    )
    ax.grid(False, axis="y")


def _by_design(s: Sensitivity, ax: Axes) -> None:
    """The importance in each design's nearest constraint, which is named above where it takes over."""
    nearest = [s.governing(design)[:1] for design in range(len(s))]
    importance = np.array([s.importance[design, j].sum(axis=0) for design, j in enumerate(nearest)])
    bottom, handles, width = np.zeros(len(s)), [], 0.8 if len(s) <= _ROWS else 1.0
    for name, shares, colour in _parts(s, importance.reshape(len(s), len(s.random_variables))):
        handles.append(ax.bar(s.rows, shares, width, bottom, color=colour, label=name, linewidth=0))
        bottom = bottom + shares
    names = ["".join(s.shown(s.constraints[j]) for j in chosen) for chosen in nearest]
    starts = [place for place in range(len(s)) if not place or names[place] != names[place - 1]]
    for start, end in zip(starts, [*starts[1:], len(s)], strict=False):
        if end - start >= len(s) / _ROWS:
            middle = (s.rows[start] + s.rows[end - 1]) / 2
            ax.text(
                middle, 1.02, canvas.literal(names[start]), ha="center", va="bottom", fontsize=canvas.SMALL
            )
    ax.set_ylim(0, 1)
    _along(s, canvas.finish(ax, "design (row)", "share of the risk,\nnearest constraint"))
    ax.yaxis.set_major_formatter(PercentFormatter(1, symbol=" %"))
    if handles:
        canvas.legend(ax, handles)


def _price_along(s: Sensitivity, ax: Axes) -> None:
    prices = np.where(np.isfinite(s.price_of_beta), s.price_of_beta, np.nan)
    ax.plot(s.rows, prices, "o", color=canvas.INK, markersize=3)
    objective = canvas.literal(text.titled(s.objective, s.units))
    _along(s, canvas.finish(ax, "design (row)", f"{objective}\nper unit of β"))


def _along(s: Sensitivity, ax: Axes) -> None:
    ax.set_xlim(min(s.rows, default=0) - 0.6, max(s.rows, default=0) + 0.6)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
