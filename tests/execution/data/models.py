"""The functions whose runs the sample caches hold. `python models.py CACHE` writes such a cache.

Run it in a folder that has solver.sh. A sample is written once, by the release that it is named for.
"""

import collections
import math
import sys
from pathlib import Path

import numpy as np
from pymoo.core.problem import ElementwiseProblem

import morbdo
from morbdo.execution.session import Session

ROWS = np.array([[1.0, 1.0], [2.0, 4.0], [2.0, 2.5], [0.25, 1.0], [4.0, 4.0]])
LOAD = morbdo.LogNormal(3, 0.3)
SPREAD = morbdo.Uniform(1, 2)
WIDTH = morbdo.Design(1, 5, cov=0.1)
LIMIT = morbdo.Constraint("stress", upper=4)
SOLVER = morbdo.Command(["./solver.sh", "{{x}}", "{{y}}"], ["x", "y"], timeout=60)
SEEN, COUNT, TABLE = [], [0], [2.0]
Results = collections.namedtuple("Results", "tip mid")


class Bar(ElementwiseProblem):
    def __init__(self):
        super().__init__(n_var=2, n_obj=1, n_ieq_constr=1, xl=0.1, xu=5)

    def _evaluate(self, x, out):
        out["F"], out["G"] = x[0] + x[1], 1 - x[0] * x[1]


def counting(x, y):
    COUNT[0] += 1
    SEEN.append(x)
    return x - y


def lookup(x, y):
    TABLE.append(x)
    return TABLE[0] * x


def read(folder):
    return float((folder / "stdout.txt").read_text())


def problems():
    """Name → a problem whose first function is the one to run."""
    deck = {"deck": "{{x}} {{y}}\n"}
    models = {
        "plain": morbdo.pointwise(lambda x, y: x / y),
        "libraries": morbdo.pointwise(lambda x, y: math.hypot(x, np.sqrt(y))),
        "distribution": morbdo.pointwise(lambda x, y: LOAD.mean * x + SPREAD.mean * y),
        "definitions": morbdo.pointwise(lambda x, y: WIDTH.upper * x + LIMIT.upper * y),
        "wrapped": morbdo.pointwise(lambda x, y: 2 * SOLVER(x, y)),
        "built": morbdo.pointwise(
            lambda x, y: morbdo.Command(["./solver.sh", "{{x}}"], ["x"], env={"A": y}).timeout or x
        ),
        "reader": morbdo.Command(["./solver.sh", "{{x}}", "{{y}}"], ["x", "y"], read=read, env={"A": 1}),
        "template": morbdo.Command(["./solver.sh", "{{x}}", 2], ["x", "y"], templates=deck, files=["data"]),
        "counting": morbdo.pointwise(counting),
        "lookup": morbdo.pointwise(lookup),
        "log": morbdo.Command(["./append.sh", "./log", "{{x}}", "{{y}}"], ["x", "y"]),
        ("tip", "mid"): morbdo.pointwise(lambda x, y: Results(x, y)),
        ("mid", "tip"): morbdo.pointwise(lambda x, y: Results(2 * x, y)),
    }
    variables = {name: morbdo.Design(0.1, 5) for name in "xy"}
    found = {}
    for key, model in models.items():
        names = [key] if isinstance(key, str) else key
        found[" ".join(names)] = morbdo.ReliabilityProblem(
            variables, {"f": names[0]}, quantities={key: model}
        )
    return found | {"pymoo": morbdo.from_pymoo(Bar(), std=0.1)}


def prepare():
    """Write the files that the commands need."""
    Path("data").write_text("1 2 3\n")
    Path("log").write_text("a run by hand\n")
    Path("append.sh").write_text('#!/bin/sh\necho run >> "$1"; sleep 0.02; echo "$2"\n')
    Path("append.sh").chmod(0o755)


def evaluate(problem, cache):
    """The first function's values at `ROWS`, and how many were computed."""
    function = problem.graph.functions[0]
    with Session(cache).open_runner(problem) as runner:
        values = np.array(runner.run([(function, ROWS)])[0])
    return values, runner.calls[function.name]


if __name__ == "__main__":
    prepare()
    for each in problems().values():
        evaluate(each, sys.argv[1])
