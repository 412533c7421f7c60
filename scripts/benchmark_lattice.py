"""Sizing lattices of up to 999 bars: ASORA beside SORA, and beside a double loop of OpenTURNS and SciPy.

Run it with:  python scripts/benchmark_lattice.py [CASE ...]
It also draws plots/lattice.png, from the case "204 heavy".
"""

import argparse
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy import ndarray
from scipy.optimize import minimize

import morbdo
from morbdo.problems.lattice import Lattice

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))
import lattices  # type: ignore[import-not-found]  # noqa: E402

#: Name → the lattice of `lattices.KNOWN`, its kind, and whether it has derivatives.
CASES = {
    "45 by differences": ("45", Lattice, False),
    **{name: (name, Lattice, True) for name in lattices.KNOWN},
    **{
        f"{name}, softening": (name, lattices.SofteningLattice, True)
        for name in ("45", "204 heavy", "999 heavy")
    },
}
DOUBLE_LOOP_SECONDS = 600
REMOTE = 8.0  # the double loop makes no FORM analysis of a limit whose mean-value index is greater


class Meter:
    """Counts and times the calls of a lattice's model and derivatives."""

    def __init__(self, lattice: Lattice) -> None:
        self.calls, self.seconds = 0, 0.0
        vars(lattice).update(analyse=self.metered(lattice.analyse), slopes=self.metered(lattice.slopes))

    def metered(self, function: Callable[[ndarray, ndarray], Any]) -> Callable[[ndarray, ndarray], Any]:
        def run(A: ndarray, P: ndarray) -> Any:
            start = time.perf_counter()
            result = function(A, P)
            self.calls, self.seconds = self.calls + 1, self.seconds + time.perf_counter() - start
            return result

        return run


def double_loop(lattice: Lattice, loads: Any = (1e5, 1e5, 6e4), sag: float = 150) -> tuple[ndarray, bool]:
    """SLSQP on β ≥ 3, with FORM for each limit at each design, from that limit's last design point.

    The unknowns are the logarithms of the areas. In the areas themselves, SLSQP's first step is its last.
    """
    import openturns as ot

    count, began = len(lattice.bars), time.perf_counter()
    gumbels = [
        ot.GumbelMuSigma(m, m * c).getDistribution() for m, c in zip(loads, (0.15, 0.2, 0.3), strict=True)
    ]
    joint = ot.JointDistribution([*gumbels, ot.LogNormalMuSigma(355, 0.07 * 355).getDistribution()])
    means, strong = np.array(joint.getMean()), np.append(np.ones(2 * count), 0)
    starts, allowed = np.tile(means, (len(strong), 1)), lattice.nodes[:, 0].max() / sag
    to_x = joint.getInverseIsoProbabilisticTransformation()

    def stacked(stress: ndarray, tip: Any) -> ndarray:
        return np.concatenate([stress, -stress, [tip]])

    @lru_cache(maxsize=1)
    def indices(z: tuple[float, ...]) -> tuple[ndarray, ndarray]:
        A = np.exp(z)

        @lru_cache(maxsize=4)
        def g(x: tuple[float, ...]) -> ndarray:
            return stacked(**lattice.analyse(A, np.array(x[:3]))) - np.where(strong, x[3], allowed)

        @lru_cache(maxsize=4)
        def slopes(x: tuple[float, ...]) -> tuple[ndarray, ndarray]:
            found = lattice.slopes(A, np.array(x[:3]))
            by_loads, by_areas = (stacked(found["stress"][name], found["tip"][name]) for name in "PA")
            return np.column_stack([by_loads, -strong]), by_areas

        lengths = np.linalg.norm(slopes(tuple(means))[0] * joint.getStandardDeviation(), axis=1)
        beta, rates = -g(tuple(means)) / lengths, -slopes(tuple(means))[1] / lengths[:, None]
        for i in np.flatnonzero(beta < REMOTE):
            limit = ot.PythonFunction(
                4, 1, lambda x, i=i: [g(tuple(x))[i]], gradient=lambda x, i=i: slopes(tuple(x))[0][i, :, None]
            )
            event = ot.ThresholdEvent(
                ot.CompositeRandomVector(limit, ot.RandomVector(joint)), ot.Greater(), 0
            )
            solver = ot.AbdoRackwitz()
            solver.setStartingPoint(starts[i])
            form = ot.FORM(solver, event)
            try:
                form.run()
            except (RuntimeError, TypeError):  # the mean-value index then stands
                continue
            result = form.getResult()
            starts[i] = result.getPhysicalSpaceDesignPoint()
            by_x, by_areas = (each[i] for each in slopes(tuple(starts[i])))
            length = np.linalg.norm(np.array(to_x.gradient(result.getStandardSpaceDesignPoint())) @ by_x)
            sign = -1 if result.getIsStandardPointOriginInFailureSpace() else 1
            beta[i], rates[i] = sign * result.getHasoferReliabilityIndex(), -by_areas / length
        return beta - 3, rates * A

    def stop_in_time(z: ndarray) -> None:
        if time.perf_counter() - began > DOUBLE_LOOP_SECONDS:
            raise StopIteration

    ot.Log.Show(ot.Log.NONE)
    weights = lattice.lengths / lattice.lengths.mean() / 3000
    found = minimize(
        lambda z: weights @ np.exp(z),
        np.full(count, np.log(3000)),
        jac=lambda z: weights * np.exp(z),
        method="SLSQP",
        bounds=[np.log([50, 2e4])] * count,
        constraints={
            "type": "ineq",
            "fun": lambda z: indices(tuple(z))[0],
            "jac": lambda z: indices(tuple(z))[1],
        },
        callback=stop_in_time,
        options={"maxiter": 1000, "ftol": 1e-5},
    )
    return np.exp(found.x), bool(found.success)


def draw(lattice: Lattice, front: morbdo.Front) -> None:
    """The bars, as wide as their areas, and coloured by the limit that binds them."""
    figure = Figure(figsize=(9, 4.1), layout="constrained")
    ax, count, areas = figure.subplots(), len(lattice.bars), front["A"][0]
    tension, compression = front.binding[0, : 2 * count].reshape(2, -1)
    kinds = {
        "neither binds": (~tension & ~compression, "#999999"),
        "tension binds": (tension, "#0072B2"),
        "compression binds": (compression, "#D55E00"),
    }
    for label, (own, colour) in kinds.items():
        ends = lattice.nodes[lattice.bars[own]] / 1000
        ax.add_collection(LineCollection(list(ends), linewidths=0.3 + areas[own] / 1500, colors=colour))
        ax.plot([], [], color=colour, linewidth=3, label=label)
    ax.axvline(0, color="black", linewidth=3)
    ax.set(aspect="equal", xlabel="m", ylabel="m", title=f"{count} bars at β = 3: {front.F[0, 0]:,.0f} kg")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(ROOT / "plots" / "lattice.png", dpi=110)


def row(case: str, solver: str) -> str:
    warnings.simplefilter("ignore", morbdo.MorbdoWarning)
    name, kind, derivatives = CASES[case]
    size, loading, least = lattices.KNOWN[name]
    lattice = kind(*size)
    meter, start = Meter(lattice), time.perf_counter()
    if solver == "double loop":
        areas, converged = double_loop(lattice, **loading)
    else:
        front = morbdo.solve(lattice.problem(**loading, derivatives=derivatives), 3, method=solver)
        areas, converged = front["A"][0], front.converged
    seconds, calls = time.perf_counter() - start - meter.seconds, meter.calls
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    if (case, solver) == ("204 heavy", "asora"):
        draw(lattice, front)
    mass, short = lattice.mass(areas), lattices.shortfall(lattice, areas, **loading)
    gap = f"{mass / least - 1:+.2%}" if kind is Lattice else ""
    cells = case, solver, converged, f"{mass:,.1f}", gap, f"{short:.3f}", f"{calls:,}", f"{seconds:.0f}"
    return f"| {' | '.join(map(str, cells))} | {memory:.0f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--solvers", nargs="+", default=["asora", "sora", "double loop"])
    given = parser.parse_args()
    print("| Bars | Solver | Converged | Mass | Above the least | Shortfall | Calls | Seconds | MB |")
    print("| --- | --- | --- |" + " --: |" * 6)
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for case in given.cases:
            for solver in given.solvers:
                if solver != "double loop" or case in ("45", "204"):
                    print(pool.submit(row, case, solver).result(), flush=True)


if __name__ == "__main__":
    main()
