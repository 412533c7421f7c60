"""The figure of a surrogate's evidence."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from morbdo.figures import canvas
from morbdo.figures.canvas import Place
from morbdo.results.surrogate import LEAST_ERROR, Evidence


def plot_evidence(evidence: Evidence, place: Place = None) -> Axes:
    """Each round's measured error and its error bound, on a logarithmic scale, against the runs made."""
    ax = canvas.axes(place)
    runs = [each.runs for each in evidence.history]
    errors, bounds = np.maximum(
        np.reshape([(e.error, e.doubt) for e in evidence.history], (-1, 2)), LEAST_ERROR
    ).T
    handles = [
        *ax.plot(
            runs, errors, label="error of runs that were\npredicted beforehand", zorder=3, **canvas.series(0)
        ),
        *ax.plot(
            runs,
            bounds,
            "s:",
            label="the surrogate's own\nbound on its error",
            color=canvas.GREY,
            markersize=4,
        ),
        ax.axhline(evidence.tolerance, label="tolerance", color=canvas.INK, linestyle="--", linewidth=1),
    ]
    top = max(np.fmax.reduce(errors, initial=0), bounds.max(initial=0), evidence.tolerance)
    ax.set(
        yscale="log",
        ylim=(LEAST_ERROR / 2, 4 * top),
        xlim=(0, 1.05 * len(evidence.runs) if not runs else 1.05 * runs[-1]),
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(
        FuncFormatter(lambda value, _: f"{'≤ ' if value <= 1.01 * LEAST_ERROR else ''}{value:g}")
    )
    verdict = "Confirmed" if evidence.confirmed else "Not confirmed"
    ax.set_title(
        f"{verdict} after {len(evidence.runs):,} true runs", loc="left", fontsize=10, color=canvas.INK
    )
    canvas.legend(ax, handles)
    return canvas.finish(ax, "true runs", "largest error near a limit, in β")
