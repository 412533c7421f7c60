"""How things change: the price with β, the variables along a front, and the shortfall by cycle."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from morbdo.arrays import ratio
from morbdo.display import text
from morbdo.figures import canvas, joining
from morbdo.figures.callouts import Callout, place_callouts
from morbdo.results.choice import places, signs
from morbdo.results.comparison import best_values
from morbdo.results.front import FrontData

_BETA = "target reliability index β"
_PROMISE = 0.01  # in β
_SETTLED = 1e-4  # shortfalls are drawn on a linear scale below this, so that zero has a place
_LOST = 20.0  # a shortfall beyond any target


def plot_price(fronts: Sequence[FrontData], place: canvas.Place, objectives: Sequence[str] | None) -> Axes:
    """One objective in its own unit with the price on each point; several by their prices alone."""
    first = fronts[0]
    chosen = places(objectives, first.objectives, "objective")
    ax, betas = canvas.axes(place), np.array([front.beta for front in fronts])
    best, price = best_values([front.F for front in fronts], first.maximized)
    style: dict[str, Any] = {"markersize": 5, "linestyle": _line_style(fronts)}
    canvas.note_empty(ax, fronts)
    if len(chosen) > 1:
        handles = []
        for order, i in enumerate(chosen):
            name = (
                canvas.literal(first.objectives[i]) + " (no base for per cent)" * np.isnan(price[0, i]).item()
            )
            handles += ax.plot(betas, price[:, i], label=name, **style, **canvas.series(order))
        canvas.legend(ax, handles, "best")
        return canvas.finish(ax, _BETA, f"price against β = {first.beta:.4g} (%)")

    (i,) = chosen
    ax.plot(betas, best[:, i], **style, **canvas.series(0))
    ax.margins(0.08, 0.1)
    canvas.finish(
        ax, _BETA, "best " * (len(first.objectives) > 1) + canvas.title_of(first, first.objectives[i])
    )
    points, changes = np.column_stack([betas, best[:, i]]), price[:, i] * signs(first.maximized)[i]
    filled = np.flatnonzero(np.isfinite(best[:, i]))
    callouts = []
    for row in filled[:: -(1 + len(filled) // canvas.MAX_NAMED)]:
        priced = row and np.isfinite(changes[row])
        words = text.change(changes[row]) if priced else text.number(best[row, i])
        callouts.append(Callout(points[row], words, canvas.GREY))
    if callouts:
        line = np.linspace(points[filled][:-1], points[filled][1:], 40).reshape(-1, 2)
        place_callouts(ax, callouts, np.vstack([points[filled], line]))
    return ax


def _line_style(fronts: Sequence[FrontData]) -> str:
    """No line from one target to the next where every variable is discrete."""
    return "none" if joining.discrete(np.vstack([front.X for front in fronts])).all() else "-"


def plot_variables(fronts: Sequence[FrontData], place: canvas.Place, variables: Sequence[str] | None) -> Axes:
    """The design variables against the first objective, or against β where each front is one design."""
    chosen = places(variables, fronts[0].variables, "design variable")
    ax, filled = canvas.axes(place), [front for front in fronts if len(front)]
    front = (filled or fronts)[-1]
    by_target = len(front.objectives) == 1
    if by_target:
        along = np.concatenate([np.full(len(each), each.beta) for each in fronts])
        X, xlabel = np.vstack([each.X for each in fronts]), _BETA
    else:
        along, X, xlabel = front.F[:, 0], front.X, canvas.title_of(front, front.objectives[0])
        ax.set_title(f"β = {front.beta:.4g}", loc="left", fontsize="medium")
    canvas.note_empty(ax, fronts)

    style: dict[str, Any] = {
        "markersize": 5 if by_target else 3.2,
        "mew": 0,
        "linestyle": _line_style(fronts) if by_target else "none",
    }
    if len(chosen) == 1:
        ax.plot(along, X[:, chosen[0]], **style, **canvas.series(0))
        return canvas.finish(ax, xlabel, canvas.title_of(front, front.variables[chosen[0]]))
    handles = []
    for order, i in enumerate(chosen if len(X) else []):
        name, low, high = front.variables[i], X[:, i].min(), X[:, i].max()
        ends = dict.fromkeys(text.number(end, 4) for end in (low, high))
        label = canvas.literal(f"{name}: {' to '.join(ends)} {front.units.get(name, '')}".rstrip())
        # Stretching a variable that is constant to the digits shown would draw only the solver's noise.
        heights = 100 * ratio(X[:, i] - low, (high - low) * (len(ends) > 1), 0.5)
        handles += ax.plot(along, heights, label=label, **style, **canvas.series(order))
    if handles:
        canvas.legend(ax, handles)
    return canvas.finish(ax, xlabel, "place in the variable's range (%)")


def plot_convergence(fronts: Sequence[FrontData], place: canvas.Place) -> Axes:
    """The shortfall after each cycle, for the fronts that have a target."""
    ax, handles = canvas.axes(place), []
    fronts = [front for front in fronts if front.beta] or fronts
    for order, (front, colour) in enumerate(zip(fronts, canvas.front_colours(fronts), strict=True)):
        shortfalls = np.clip([cycle.shortfall for cycle in front.history], 0, _LOST)
        style = {**canvas.series(order), "color": colour, "markersize": 5, "clip_on": False}
        handles += ax.plot(np.arange(len(shortfalls)) + 1, shortfalls, label=canvas.target_of(front), **style)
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
