"""Make the figures of shift vectors that the manual shows.

Run it with:  python scripts/make_shift_plots.py
"""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import morbdo
from morbdo.problems import three_limit_states, two_disciplines

PLOTS = Path(__file__).resolve().parents[1] / "plots"
COLOURS = ("#0072B2", "#D55E00", "#009E73")  # told apart with any colour vision
METHODS = ("sora", "asora")


def boundaries(ax: Axes, method: str) -> None:
    """Each limit state, its shifted copy, and the shift vector from one to the other."""
    problem = three_limit_states.problem
    front = morbdo.solve(problem, beta=3, method=method)
    x1, x2 = np.meshgrid(*[np.linspace(0.5, 9.5, 400)] * 2)
    allowed = np.ones(x1.shape, dtype=bool)
    labels = {"g1": (1.0, 7.4), "g2": (5.6, 0.9), "g3": (5.3, 6.6)}
    for (name, g), colour in zip(problem.constraints.items(), COLOURS, strict=True):
        shift = front.shifts[name][0]
        allowed &= g(x1 - shift[0], x2 - shift[1]) <= 0
        ax.contour(x1, x2, g(x1, x2), [0], colors=colour, linewidths=1.8)
        if shift.any():
            ax.contour(x1, x2, g(x1 - shift[0], x2 - shift[1]), [0], colors=colour, linestyles="dashed")
            # From the point of the limit state that is nearest to the optimum's MPP.
            mpp = front.X[0] - shift
            nearness = np.where(g(x1, x2) > 0, np.hypot(x1 - mpp[0], x2 - mpp[1]), np.inf)
            foot = np.array([x1.flat[nearness.argmin()], x2.flat[nearness.argmin()]])
            arrow = {"arrowstyle": "-|>", "color": colour, "lw": 1.6, "shrinkA": 0, "shrinkB": 2}
            ax.annotate("", tuple(foot + shift), tuple(foot), arrowprops=arrow)
        ax.annotate(
            name if shift.any() else f"{name}: never shifted", labels[name], color=colour, weight="bold"
        )
    ax.contourf(x1, x2, allowed, [0.5, 1.5], colors="0.92", zorder=0)
    ax.plot(*morbdo.solve(problem, beta=0).X[0], "o", color="black", markerfacecolor="white")
    ax.plot(*front.X[0], "o", color="black")
    ax.set(title=method.upper(), xlabel="mean of x1", ylabel="mean of x2", aspect="equal")


def example_1() -> Figure:
    figure = Figure(figsize=(9.6, 5.8), layout="constrained")
    for ax, method in zip(figure.subplots(1, 2, sharey=True), METHODS, strict=True):
        boundaries(ax, method)
        ax.label_outer()
    keys = {
        "limit state": Line2D([], [], color="0.3"),
        "shifted": Line2D([], [], color="0.3", linestyle="dashed"),
        "allowed": Line2D([], [], color="0.92", linewidth=9),
        "deterministic optimum": Line2D(
            [], [], color="black", marker="o", markerfacecolor="white", linestyle=""
        ),
        "optimum at β = 3": Line2D([], [], color="black", marker="o", linestyle=""),
    }
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=5, frameon=False)
    return figure


def example_4() -> Figure:
    figure = Figure(figsize=(9.6, 5.4), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True, sharey=True)
    for column, method in zip(grid.T, METHODS, strict=True):
        front = morbdo.solve(two_disciplines.problem, beta=3, method=method)
        for ax, name in zip(column, front.constraints, strict=True):
            # Cycle k optimises with the shifts that cycle k − 1 found, and the first with none.
            shifts = np.array([np.zeros(3), *(cycle.shifts[name][0] for cycle in front.history)])
            cycles = np.arange(len(shifts))
            for values, variable, colour, marker in zip(
                shifts.T, front.shifts.variables, COLOURS, "os^", strict=True
            ):
                ax.plot(cycles, values, color=colour, marker=marker, fillstyle="none", label=variable)
            title = f"{method.upper()}, {name}" + ("" if shifts.any() else ": never shifted")
            ax.set(title=title, xticks=cycles, xlabel="after cycle", ylabel="shift, mean − MPP")
            ax.grid(color="0.92")
            ax.label_outer()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


if __name__ == "__main__":
    for name, figure in (("shifted_boundaries", example_1()), ("shifts_by_cycle", example_4())):
        figure.savefig(PLOTS / f"{name}.png", dpi=133)
        print(f"Wrote {PLOTS / name}.png")
