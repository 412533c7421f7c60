"""morbdo beside what one would otherwise run, at β = 3. It needs OpenTURNS (the `test` extra).

    python scripts/benchmark.py [--seeds 5] [--without-openturns]

Each solve has a process of its own, for its peak memory. The OpenTURNS loop takes minutes, and runs for
one seed. The figure goes to plots/benchmark.png.
"""

import argparse
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from benchmark_judge import Formulas, hypervolume_ratio
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

import morbdo

BETA = 3.0
PROBLEMS = ("two_bar_truss", "constr", "curved_boundary")
Result = tuple[np.ndarray, int]  # designs, constraint evaluations


def ours(problem: morbdo.ReliabilityProblem, seed: int, **options: Any) -> Result:
    front = morbdo.solve(problem, BETA, seed=seed, **options)
    return front.X, front.constraint_calls


def nsga2(formulas: Formulas, seed: int, limit: Callable[[str, np.ndarray], Any]) -> Result:
    class Plain(Problem):
        def _evaluate(self, X: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
            out["F"] = formulas.F(X)
            out["G"] = np.transpose([limit(name, X) for name in formulas.problem.constraints])

    plain = Plain(
        len(formulas.lower), 2, len(formulas.problem.constraints), xl=formulas.lower, xu=formulas.upper
    )
    return minimize(plain, NSGA2(pop_size=100), ("n_gen", 100), seed=seed).X, formulas.calls.total()


def deterministic(problem: morbdo.ReliabilityProblem, seed: int) -> Result:
    formulas = Formulas(problem)
    return nsga2(formulas, seed, formulas.g)


def nested_form(problem: morbdo.ReliabilityProblem, seed: int) -> Result:
    """NSGA-II with a FORM analysis of each constraint at each design, as a user would write it."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    formulas = Formulas(problem)
    size = len(formulas.random)

    def index(name: str, x: np.ndarray) -> float:
        g = ot.PythonFunction(size, 1, lambda u: [float(formulas.g(name, x, np.array(u)))])
        event = ot.ThresholdEvent(
            ot.CompositeRandomVector(g, ot.RandomVector(ot.Normal(size))), ot.Greater(), 0
        )
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint([0.0] * size)
        form = ot.FORM(solver, event)
        try:
            form.run()
        except (RuntimeError, TypeError):  # no failure point within reach: judge by the mean
            return 10.0 if formulas.g(name, x) < 0 else -10.0
        return float(form.getResult().getGeneralisedReliabilityIndex())

    return nsga2(formulas, seed, lambda name, X: [BETA - index(name, x) for x in X])


OPENTURNS = "NSGA-II + OpenTURNS FORM"
SOLVERS: dict[str, Callable[[morbdo.ReliabilityProblem, int], Result]] = {
    "morbdo, default": ours,
    "morbdo, Gradient": partial(ours, search="gradient"),
    "morbdo, SORA": partial(ours, method="sora"),
    "morbdo, PMA double loop": partial(ours, method="pma"),
    "NSGA-II, no reliability": deterministic,
    OPENTURNS: nested_form,
}


def load(name: str) -> morbdo.ReliabilityProblem:
    return import_module(f"morbdo.problems.{name}").problem


def timed(solver: str, name: str, seed: int) -> tuple[np.ndarray, int, float, float]:
    problem, _ = load(name), morbdo.solve  # imported before the clock starts, as pymoo is
    start = time.perf_counter()
    X, calls = SOLVERS[solver](problem, seed)
    return X, calls, time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(name: str, solvers: list[str], seeds: int) -> dict[str, np.ndarray]:
    """Solver → one row a seed: evaluations, seconds, megabytes, hypervolume ratio, lowest β."""
    formulas = Formulas(load(name))
    exact = formulas.exact_front(BETA)
    rows: dict[str, list[list[float]]] = {solver: [] for solver in solvers}
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for seed in range(seeds):
            for solver in (s for s in solvers if s != OPENTURNS or seed == 0):
                X, *cost = pool.submit(timed, solver, name, seed).result()
                indices = np.array([formulas.index(x) for x in X])
                reliable = formulas.F(X[indices >= BETA - 0.01]).reshape(-1, 2)
                rows[solver].append(
                    [*cost, hypervolume_ratio(reliable, exact) if len(reliable) else 0, indices.min()]
                )
    return {solver: np.array(table) for solver, table in rows.items()}


def draw(results: dict[str, dict[str, np.ndarray]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 5.6), layout="constrained")
    grid = figure.subplots(2, len(results), sharey=True, sharex="row")
    for column, (name, table) in zip(grid.T, results.items(), strict=True):
        colours = ["#0072B2" if solver.startswith("morbdo") else "0.6" for solver in table]
        for ax, place, label, form in zip(
            column, (0, 1), ("constraint evaluations", "seconds"), (",.0f", ".1f"), strict=True
        ):
            values = [np.median(rows[:, place]) for rows in table.values()]
            ax.scatter(values, list(table), color=colours, s=55, zorder=3)
            for row, value in enumerate(values):
                ax.annotate(f"{value:{form}}", (value, row), (7, 0), textcoords="offset points", va="center")
            ax.set(xscale="log", xlabel=label, ylim=(len(table) - 0.5, -0.5))
            ax.grid(axis="y", color="0.92")
            ax.spines[["top", "right"]].set_visible(False)
        column[0].set_title(name)
    for ax in grid[:, 0]:
        ax.set_xlim(right=25 * ax.get_xlim()[1])  # room for the labels
    figure.savefig(path, dpi=116)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--without-openturns", action="store_true", help="leave it out, and draw no figure")
    options = parser.parse_args()
    solvers = [solver for solver in SOLVERS if solver != OPENTURNS or not options.without_openturns]
    print("| Problem | Solver | Evaluations | Most | Seconds | MB | HV ratio | Lowest β |")
    print("| --- | --- | --: | --: | --: | --: | --: | --: |")
    results = {}
    for name in PROBLEMS:
        results[name] = measure(name, solvers, options.seeds)
        for row, (solver, table) in enumerate(results[name].items()):
            (calls, seconds, *_), most, least = np.median(table, axis=0), table.max(axis=0), table.min(axis=0)
            cost = f"{calls:,.0f} | {most[0]:,.0f} | {seconds:.2f} | {most[2]:.0f}"
            cells = f"{cost} | {least[3]:.4f} | {least[4]:.3f}"
            print(f"| {'' if row else f'`{name}`'} | {solver} | {cells} |", flush=True)
    if OPENTURNS in solvers:
        draw(results, Path(__file__).resolve().parents[1] / "plots" / "benchmark.png")


if __name__ == "__main__":
    main()
