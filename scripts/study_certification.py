"""How often does a dense search find failure nearer than the target, at a design that `solve` has certified?

The cases are those of tests/generated.py: limit states with kinks, gaps, steps and several modes, in 2 to 8
variables. A thousand take about ten minutes.
"""

import argparse
import importlib
import sys
import warnings
from collections import Counter
from pathlib import Path

import morbdo

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
generated = importlib.import_module("generated")

SHORTFALLS = (0.02, 0.1, 0.3)  # in β


def findings(seed: int) -> list[str]:
    """What is wrong with the solution of one case, if anything."""
    case = generated.Generated(seed)
    front = morbdo.solve(case.problem, case.beta)
    if not len(front):
        return ["no design"]
    short = [f"short by {by}" for by in SHORTFALLS if case.is_short(front["d"][0], by)]
    return short + ["not converged"] * (not front.converged)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first case")
    parser.add_argument("--count", type=int, default=1000)
    arguments, totals = parser.parse_args(), Counter[str]()
    warnings.simplefilter("ignore", morbdo.MorbdoWarning)
    for seed in range(arguments.first, arguments.first + arguments.count):
        if found := findings(seed):
            print(f"seed {seed}: {', '.join(found)}", flush=True)
            totals.update(found)
    print(f"Of {arguments.count} cases: {dict(totals)}")


if __name__ == "__main__":
    main()
