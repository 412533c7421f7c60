"""What workers gain on the two-bar truss when its stress is slow to compute.

    python scripts/benchmark_parallel.py [rounds] [processes] [threads]

`rounds` takes seconds. The other two take minutes and need an otherwise idle machine.
"""

import argparse
import time
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import wraps
from typing import Any

import morbdo
from morbdo.problems.two_bar_truss import problem as truss
from morbdo.problems.two_bar_truss import stress


def slowed(delay: Callable[[], object]) -> morbdo.ReliabilityProblem:
    """The truss with a stress that is computed point by point, each time after `delay`."""

    @morbdo.pointwise
    @wraps(stress)
    def slow(**inputs: Any) -> Any:
        delay()
        return stress(**inputs)

    quantities = {**truss.quantities, "stress": slow}
    return morbdo.ReliabilityProblem(
        truss.variables, truss.objectives, truss.constraints, quantities=quantities
    )


def compare(title: str, problem: morbdo.ReliabilityProblem, workers: int | Executor) -> None:
    seconds = []
    for where in (None, workers):
        start = time.perf_counter()
        front = morbdo.solve(problem, beta=3, workers=where)
        seconds.append(time.perf_counter() - start)
    one, many = seconds
    print(
        f"{title}: {front.calls['stress']:,} runs, {one:.1f} s → {many:.1f} s, {one / many:.2f} times as fast"
    )


def rounds() -> None:
    for search in (morbdo.Evolution(), morbdo.Gradient(), morbdo.Gradient(points=20)):
        front = morbdo.solve(slowed(lambda: None), beta=3, search=search)
        print(f"{search}: {front.calls['stress']:,} runs in {front.rounds:,} rounds")


def compute(seconds: float) -> None:
    """Use that much CPU time. A fixed amount of work would also measure a shared machine's drifting speed."""
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        sum(range(1000))


def processes() -> None:
    compare("20 ms of CPU, default search, 1 → 2 processes", slowed(lambda: compute(0.02)), 2)


def threads() -> None:
    with ThreadPoolExecutor(32) as pool:
        compare("50 ms asleep, default search, 1 → 32 threads", slowed(lambda: time.sleep(0.05)), pool)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rounds, processes, threads)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="all three by default")
    chosen = parser.parse_args().parts or list(parts)
    if not set(chosen) <= set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    for name in chosen:
        parts[name]()
