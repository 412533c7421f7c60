"""How things change: the price with β, and the shortfall by cycle."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from morbdo.arrays import Floats
from morbdo.display import text
from morbdo.figures import canvas, joining
from morbdo.figures.callouts import Callout, place_callouts, ring
from morbdo.results.choice import column_numbers, signs
from morbdo.results.comparison import best_values
from morbdo.results.fronts import Front

BETA_AXIS = "target reliability index β"

_PROMISE = 0.01  # in β
_SETTLED = 1e-4  # shortfalls are drawn on a linear scale below this, so that zero has a place
_LOST = 20.0  # a shortfall beyond any target
_LINE_POINTS = 40  # along each stretch of a line, which labels keep clear of


def plot_price(
    fronts: Sequence[Front],
    place: canvas.Place,
    objectives: Sequence[str] | None,
    mark: Front | None = None,
) -> Axes:
    """One objective in its own unit with the price on each point; several by their prices alone."""
    first = fronts[0]
    chosen = column_numbers(objectives, first.objectives, "objective")
    ax, betas = canvas.axes(place), np.array([front.beta for front in fronts])
    best, price = best_values([front.F for front in fronts], first.maximized)
    canvas.note_empty(ax, fronts)
    handles = _price_lines(ax, fronts, chosen, price if len(chosen) > 1 else best)
    if len(handles) > 1:
        canvas.legend(ax, handles, "best" if len(chosen) > 1 else None)
    if len(chosen) > 1:
        return canvas.finish(ax, BETA_AXIS, f"price against β = {first.beta:.4g} (%)")

    (i,) = chosen
    ax.margins(0.08, 0.1)
    name = ("best " if len(first.objectives) > 1 else "") + canvas.title_of(first, first.objectives[i])
    unconfirmed = any(front.unconfirmed for front in fronts)
    canvas.finish(ax, BETA_AXIS, f"{name}, unconfirmed" if unconfirmed else name)
    if mark is not None:
        ring(ax, mark, np.full(len(mark), mark.beta), mark.F[:, i])
    if len(handles) == 1:
        _label_prices(ax, np.column_stack([betas, best[:, i]]), price[:, i] * signs(first.maximized)[i])
    return ax


def _price_lines(ax: Axes, fronts: Sequence[Front], chosen: list[int], values: Floats) -> list[Any]:
    """A line against β for each result and objective. Returns a legend's handles."""
    runs, handles = canvas.runs_of(fronts), []
    for order, (run, i) in enumerate(product(runs, chosen)):
        rows = [row for row, front in enumerate(fronts) if front.title == run]
        own = [fronts[row] for row in rows]
        name = ", ".join(
            ([run] if len(runs) > 1 else []) + ([own[0].objectives[i]] if len(chosen) > 1 else [])
        )
        if len(chosen) > 1 and np.isnan(values[0, i]):
            name += " (no base for per cent)"
        style = {"markersize": 5, "linestyle": joining.across_targets(own), **canvas.series(order)}
        handles += ax.plot(
            [front.beta for front in own], values[rows, i], label=canvas.literal(name), **style
        )
    return handles


def _label_prices(ax: Axes, points: Floats, changes: Floats) -> None:
    filled, callouts = np.flatnonzero(np.isfinite(points[:, 1])), []
    for row in filled[:: -(1 + len(filled) // canvas.MAX_NAMED)]:
        priced = row and np.isfinite(changes[row])
        words = text.change(changes[row]) if priced else text.number(points[row, 1])
        callouts.append(Callout(points[row], words, canvas.GREY))
    if callouts:
        line = np.linspace(points[filled][:-1], points[filled][1:], _LINE_POINTS).reshape(-1, 2)
        place_callouts(ax, callouts, np.vstack([points[filled], line]))


def plot_convergence(fronts: Sequence[Front], place: canvas.Place) -> Axes:
    """The shortfall after each cycle, for the fronts that have a target."""
    ax, handles = canvas.axes(place), []
    fronts = [front for front in fronts if front.beta] or fronts
    names = canvas.names_of(fronts)
    for order, (front, colour) in enumerate(zip(fronts, canvas.front_colours(fronts), strict=True)):
        shortfalls = np.clip([cycle.shortfall for cycle in front.history], 0, _LOST)
        style = {**canvas.series(order), "color": colour, "markersize": 5, "clip_on": False}
        handles += ax.plot(np.arange(len(shortfalls)) + 1, shortfalls, label=names[order], **style)
    ax.axhline(_PROMISE, color=canvas.INK, linestyle="--", linewidth=0.8)
    ax.annotate(
        f"tolerance {_PROMISE:g}",
        (1, _PROMISE),
        xycoords=ax.get_yaxis_transform(),
        ha="right",
        va="bottom",
        fontsize=canvas.SMALL,
    )
    ax.set_yscale("symlog", linthresh=_SETTLED, linscale=0.5)
    ax.set_ylim(0, max(1.0, 2 * max(np.nanmax(h.get_ydata(), initial=0) for h in handles)))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    canvas.key(ax, fronts, handles)
    return canvas.finish(ax, "cycle", "worst shortfall in β")
