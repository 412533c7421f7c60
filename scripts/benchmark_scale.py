"""How cost grows with the problem, and what a sweep saves.

Run it with:  python scripts/benchmark_scale.py
"""

import inspect
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np

import morbdo
from morbdo.problems import two_bar_truss

SIZES = ((10, 10, 100), (10, 10, 1000), (100, 10, 100), (10, 100, 100), (50, 50, 100))
ELEMENTS = (50, 500, 5000)


def member(names: list[str], load: float) -> Callable[..., Any]:
    """A limit state of three variables, which it takes under the given names."""

    def g(a: Any, b: Any, c: Any) -> Any:
        return load / (a * b) + 0.3 / c - 1

    parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in names]
    g.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return g


def structure(variables: int, constraints: int) -> morbdo.ReliabilityProblem:
    """Mass against flexibility, with every size random."""
    rng, names = np.random.default_rng(0), [f"x{i}" for i in range(variables)]
    density = rng.uniform(1, 2, variables)
    return morbdo.ReliabilityProblem(
        {name: morbdo.Design(0.5, 5, std=0.05) for name in names},
        {
            "mass": lambda **x: sum(weight * size for weight, size in zip(density, x.values(), strict=True)),
            "flexibility": lambda **x: sum(1 / size for size in x.values()),
        },
        {
            f"g{j}": member(rng.choice(names, 3, replace=False).tolist(), rng.uniform(0.5, 1.5))
            for j in range(constraints)
        },
    )


def segments(count: int) -> morbdo.ReliabilityProblem:
    """A cantilever of ten heights, with the stresses of `count` elements from one run."""
    element = np.arange(count)
    return morbdo.ReliabilityProblem(
        {
            "h": morbdo.Design(0.1, 5, size=10, cov=0.02),
            "q": morbdo.Gumbel(10, cov=0.1),
            "s": morbdo.LogNormal(5, cov=0.05),
        },
        {"total": lambda h: h.sum(axis=0)},
        {"yielding": morbdo.Constraint("stress", upper="s")},
        quantities={
            "stress": morbdo.pointwise(lambda h, q: (1 - element / count) * q / h[10 * element // count] ** 2)
        },
    )


def measured(problem: morbdo.ReliabilityProblem, **options: Any) -> tuple[morbdo.Front, str]:
    """The front, and the cells for its seconds and the process's peak memory."""
    solve, start = morbdo.solve, time.perf_counter()
    front = solve(problem, beta=3, **options)
    seconds, memory = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return front, f"{seconds:.1f} | {memory:.0f}"


def row(variables: int, constraints: int, population: int) -> str:
    front, cost = measured(structure(variables, constraints), search=morbdo.Evolution(population))
    return f"| {variables} | {constraints} | {len(front):,} | {front.constraint_calls:,} | {cost} |"


def array_row(count: int) -> str:
    front, cost = measured(segments(count))
    return f"| {count:,} | {front.F[0, 0]:.5f} | {front.calls['stress']:,} | {cost} |"


def main() -> None:
    print("| Variables | Constraints | Designs | Evaluations | Seconds | MB |\n" + "| --: " * 6 + "|")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for size in SIZES:
            print(pool.submit(row, *size).result(), flush=True)
        print("\n| Elements | Optimum | Runs | Seconds | MB |\n" + "| --: " * 5 + "|")
        for count in ELEMENTS:
            print(pool.submit(array_row, count).result(), flush=True)

    truss, betas = two_bar_truss.problem, np.linspace(1.5, 3.3, 10)
    together = sum(front.constraint_calls for front in morbdo.sweep(truss, betas).values())
    apart = sum(morbdo.solve(truss, beta).constraint_calls for beta in betas)
    print(
        f"\nThe truss at ten β: {together:,} evaluations in a sweep, {apart:,} apart ({together / apart:.0%})"
    )


if __name__ == "__main__":
    main()
