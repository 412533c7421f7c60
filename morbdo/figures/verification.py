"""Sampled failure probabilities against their targets."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import special

from morbdo.arrays import Bools, Floats
from morbdo.display import text
from morbdo.figures import canvas
from morbdo.results.elements import grouped
from morbdo.results.verification import Verdicts, Verification
from morbdo.text import counted

_DEPTH = 1e-2  # of the strictest target: the axis ends there, since smaller probabilities decide nothing
_NO_TARGET = 1e-3  # stands in for that target where there is none
_NAMED, _LETTERS = 20, 20  # with more designs or longer names than this, they go by their row numbers
_LEVEL_LETTERS = 40  # of all names together; more are slanted
_CROWDED = 30  # designs, beyond which the dots are smaller
_ROWS = 25  # constraints of one design; the least likely to fail are left out
_PANELS = 12  # with more targets than this, a figure of verdicts shows some, evenly spaced
_DOWN = 4  # panels in one column; more go in two
_ROW_HEIGHT = 0.27  # inches
_BELOW: dict[str, Any] = {"linestyle": "none", "color": "0.4", "markersize": 5, "clip_on": False}
_MISSES: dict[str, Any] = {"markersize": 10, "mfc": "none", "mec": canvas.INK, "mew": 0.7, "label": "misses"}


@dataclass(frozen=True)
class _Event:
    """A constraint, the worst element of an array of them, or the system. Each has a value a design."""

    name: str
    pf: Floats
    low: Floats
    high: Floats
    misses: Bools


def plot_verification(v: Verification, place: canvas.Place) -> Axes:
    """Each constraint's probability and 95 % interval, with the misses ringed."""
    targets = v.pf_target[v.targets > 0]
    floor = _DEPTH * (targets.min() if len(targets) else _NO_TARGET)
    if len(v) == 1 and v.constraints:
        return _by_constraint(v, place, floor)
    return _by_design(v, canvas.axes(place), floor)


def _events(v: Verification, arrays_whole: bool) -> list[_Event]:
    """The system if it has the target, and the constraints that have one or are broken; or else all."""
    judged = v.targets > 0 if v.targets.any() else v.targets == 0
    rows, (misses, beyond) = np.arange(len(v)), v.missed
    groups = grouped(v.constraints, long=1 if arrays_whole else len(v.constraints))
    events = []
    if v.system_target:
        events.append(_Event("the system", v.pf_system, v.pf_system_low, v.pf_system_high, beyond))
    for name, places in groups.items():
        at = rows, places[np.nan_to_num(v.pf[:, places]).argmax(axis=1)]
        missed = np.ravel(misses[:, places].any(axis=1))
        if judged[places].any() or missed.any():
            label = v.shown(name) + (f", worst of {len(places):,}" if len(places) > 1 else "")
            events.append(_Event(label, v.pf[at], v.pf_low[at], v.pf_high[at], missed))
    return events


def _by_design(v: Verification, ax: Axes, floor: float) -> Axes:
    """The designs along the level axis, with a colour for each constraint."""
    named = 0 < len(v.names) <= _NAMED and max(map(len, v.names)) <= _LETTERS
    rows, events = np.arange(len(v)) if named else v.rows, _events(v, arrays_whole=True)
    seen = [event for event in events if (event.high > floor).any()]
    handles: list[Any] = []
    for order, event in enumerate(seen):
        style = {**canvas.series(order), "markersize": 3.5 if len(v) > _CROWDED else 5, "mew": 0}
        ax.vlines(rows, *np.maximum([event.low, event.high], floor / 10), color=style["color"], linewidth=0.9)
        heights = np.where(event.pf > floor, event.pf, np.nan)
        handles += ax.plot(rows, heights, linestyle="none", label=canvas.literal(event.name), **style)
    below = rows[np.all([event.pf <= floor for event in events], axis=0)] if events else rows[:0]
    if len(below):
        label = f"all below {text.probability(floor)}"
        handles += ax.plot(below, np.full(len(below), floor), marker=7, label=label, **_BELOW)
    if missed := [(rows[i], max(e.pf[i], floor)) for e in events for i in np.flatnonzero(e.misses)]:
        handles += ax.plot(*zip(*missed, strict=True), "o", **_MISSES)
    handles += _targets(v, ax.axhline, ax.axhspan)

    ax.set_ylim(_limits(v, seen, floor, bool(len(below))))
    ax.set_yscale("log")
    first, last = min(rows, default=0), max(rows, default=0)
    ax.set_xlim(first - 0.5 - (last - first) / 50, last + 0.5 + (last - first) / 50)
    if named:
        _name_designs(ax, v.names)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if hidden := len(events) - len(seen):
        _remark(ax, f"{counted(hidden, 'constraint')} below {text.probability(floor)} throughout")
    if handles:
        canvas.legend(ax, handles, "bars: 95 % interval" if seen else None)
    return canvas.finish(ax, "design" if named else "design (row)", "failure probability")


def _by_constraint(v: Verification, place: canvas.Place, floor: float) -> Axes:
    """One design: a row a constraint, the likeliest to fail at the top, each with its figure."""
    events = sorted(_events(v, arrays_whole=False), key=lambda e: (not e.misses[0], -np.nan_to_num(e.pf[0])))
    shown = events[:_ROWS]
    ax = canvas.axes(place, (canvas.SIZE[0] + 1, 1.5 + _ROW_HEIGHT * max(len(shown), 3)))
    rows = np.arange(len(shown))
    pf, low, high, misses = np.array([(e.pf[0], e.low[0], e.high[0], e.misses[0]) for e in shown]).T
    above, style = pf > floor, canvas.series(0)
    ax.hlines(rows, *np.maximum([low, high], floor / 10), color=style["color"], linewidth=1.2)
    handles = ax.plot(pf[above], rows[above], linestyle="none", label="sampled, 95 % interval", **style)
    if (below := pf <= floor).any():
        label = f"below {text.probability(floor)}"
        handles += ax.plot(np.full(below.sum(), floor), rows[below], marker=4, label=label, **_BELOW)
    if misses.any():
        handles += ax.plot(np.fmax(pf, floor)[misses > 0], rows[misses > 0], "o", **_MISSES)
    handles += _targets(v, ax.axvline, ax.axvspan)

    ax.set_xlim(_limits(v, shown, floor, True))
    ax.set_xscale("log")
    labels = [
        canvas.literal(e.name) + (f": {text.probability(e.pf[0])}" if e.pf[0] > floor else "") for e in shown
    ]
    ax.set_yticks(rows, labels)
    ax.tick_params(axis="y", length=0, pad=9)
    ax.set_ylim(len(shown) - 0.4, -0.6)
    if hidden := len(events) - len(shown):
        _remark(ax, f"and {hidden:,} less likely to fail")
    canvas.legend(ax, handles)
    return canvas.finish(ax, "failure probability", "")


def _targets(v: Verification, line: Any, band: Any) -> list[Any]:
    """A line at each target, and a band for its tolerance. Returns a legend's handles."""
    lines, bands = [], []
    for beta in v.betas:
        pf = special.ndtr(-beta)
        lines.append(
            line(pf, color=canvas.INK, linestyle="--", linewidth=0.9, label=f"target β = {beta:.4g}")
        )
        label = f"tolerance {100 * v.tolerance:g} %"
        bands.append(band(pf, pf * (1 + v.tolerance), color="0.85", linewidth=0, zorder=0.6, label=label))
    return lines + bands[:1]


def _limits(v: Verification, events: list[_Event], floor: float, to_floor: bool) -> tuple[float, float]:
    """Of the axis of probabilities: a little beyond the intervals and the targets."""
    targets = special.ndtr(-v.betas)
    highest = np.nanmax([*(p for e in events for p in e.high), *targets * (1 + v.tolerance), 10 * floor])
    lowest = np.nanmin([*(p for e in events for p in e.low), *targets, highest])
    return floor if to_floor else max(floor, lowest / 3), 2 * highest


def _name_designs(ax: Axes, names: tuple[str, ...]) -> None:
    ticks = [canvas.literal(name) or str(row) for row, name in enumerate(names)]
    slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(
        range(len(names)), ticks, **slant if len(names) * max(map(len, ticks)) > _LEVEL_LETTERS else {}
    )


def _remark(ax: Axes, words: str) -> None:
    ax.set_title(words, loc="right", fontsize=canvas.SMALL, color=canvas.INK)


def save_verdicts(verdicts: Verdicts, path: Path) -> None:
    """Write a figure with a panel for each target."""
    betas = list(verdicts.parts)
    betas = [betas[i] for i in np.unique(np.linspace(0, len(betas) - 1, _PANELS).round().astype(int))]
    across = 2 if len(betas) > _DOWN else 1
    down = math.ceil(len(betas) / across)
    figure = canvas.new_figure((7.0 * across, 1.0 + 2.6 * down))
    for place, beta in enumerate(betas, 1):
        ax = plot_verification(verdicts.parts[beta], figure.add_subplot(down, across, place))
        ax.set_title(f"β = {beta:g}", loc="left", fontsize="medium")
    canvas.save_figure(figure, path)
