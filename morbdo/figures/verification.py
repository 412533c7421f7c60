"""Sampled failure probabilities against their targets."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from morbdo.display import text
from morbdo.figures import canvas
from morbdo.results.verification import VerificationData

_DEPTH = 1e-2  # of the strictest target: the axis ends there, since smaller probabilities decide nothing
_NAMED, _LETTERS = 20, 20  # with more designs or longer names than this, they go by their row numbers


def plot_verification(verification: VerificationData, place: canvas.Place) -> Axes:
    """Each constraint's probability and 95 % interval for each design, with the misses ringed."""
    v, ax = verification, canvas.axes(place)
    rows, sampled = np.arange(len(v)), v.targets > 0
    targets = np.unique(v.pf_target[sampled])
    floor = _DEPTH * (targets.min() if len(targets) else 1e-3)
    judged = sampled if sampled.any() else ~sampled
    seen = judged & (v.pf_high > floor).any(axis=0)

    handles: list[object] = []
    for order, i in enumerate(np.flatnonzero(seen)):
        style = canvas.series(order)
        ax.vlines(
            rows,
            np.maximum(v.pf_low[:, i], floor / 10),
            np.maximum(v.pf_high[:, i], floor / 10),
            color=style["color"],
            linewidth=0.9,
        )
        heights = np.where(v.pf[:, i] > floor, v.pf[:, i], np.nan)
        name = canvas.literal(v.constraints[i])
        handles += ax.plot(
            rows, heights, linestyle="none", markersize=3.5 if len(v) > 30 else 5, mew=0, label=name, **style
        )
    below = rows[(v.pf[:, judged] <= floor).all(axis=1) & judged.any()]
    if len(below):
        label = f"all below {text.probability(floor)}"
        foot = np.full(len(below), floor)
        handles += ax.plot(
            below, foot, marker=7, linestyle="none", color="0.4", markersize=5, clip_on=False, label=label
        )
    missed, constraint = np.nonzero(v.constraint_verdicts == "misses")
    if len(missed):
        heights = np.maximum(v.pf[missed, constraint], floor)
        handles += ax.plot(
            missed, heights, "o", markersize=9, mfc="none", mec=canvas.INK, mew=0.7, label="misses"
        )
    for beta, target in zip(np.unique(v.targets[sampled]), targets[::-1], strict=True):
        label = f"target β = {beta:.4g}"
        handles.append(ax.axhline(target, color=canvas.INK, linestyle="--", linewidth=0.9, label=label))
    label = f"tolerance {100 * v.tolerance:g} %"
    bands = [
        ax.axhspan(t, t * (1 + v.tolerance), color="0.85", linewidth=0, zorder=0.6, label=label)
        for t in targets
    ]
    handles += bands[:1]

    highest = np.nanmax([*v.pf_high[:, judged].ravel(), *targets * (1 + v.tolerance), 10 * floor])
    lowest = np.nanmin([*v.pf_low[:, seen].ravel(), *targets, highest, *[floor] * len(below)])
    ax.set(ylim=(max(floor, lowest / 3), 2 * highest), xlim=(-0.5 - len(v) / 50, len(v) * 1.02 - 0.49))
    ax.set_yscale("log")
    if named := 0 < len(v.names) <= _NAMED and max(map(len, v.names)) <= _LETTERS:
        ticks = [canvas.literal(name) or str(row) for row, name in enumerate(v.names)]
        slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        ax.set_xticks(rows, ticks, **slant if len(v) * max(map(len, ticks)) > 40 else {})
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if hidden := int((judged & ~seen).sum()):
        words = f"{text.counted(hidden, 'constraint')} below {text.probability(floor)} throughout"
        ax.set_title(words, loc="right", fontsize=canvas.SMALL, color=canvas.INK)
    if handles:
        canvas.legend(ax, handles, "bars: 95 % interval" if seen.any() else None)
    return canvas.finish(ax, "design" if named else "design (row)", "failure probability")
