"""The searches on fronts from the literature that have loose bounds, discrete sizes or several branches.

    python scripts/benchmark_searches.py [--seeds 6] [NAME…]

It prints the table in docs/benchmarks.md. The problems and their exact fronts are those of tests/outside.py.
"""

import argparse
import runpy
import warnings
from pathlib import Path

import numpy as np

import morbdo

OUTSIDE = runpy.run_path(str(Path(__file__).resolve().parents[1] / "tests" / "outside.py"))


def row(name: str, search: morbdo.Evolution | morbdo.Gradient, seeds: int) -> str:
    fronts = [morbdo.solve(OUTSIDE[name](), 3, search=search, seed=seed) for seed in range(seeds)]
    ratios, ends = np.transpose([OUTSIDE["quality"](name, front) for front in fronts])
    # The analysis of `ten_bar` is named after all its outputs, so it has the longest name.
    calls = [f.calls[max(f.calls, key=len)] if name == "ten_bar" else f.constraint_calls for f in fronts]
    cost = f"{np.median(calls):,.0f} | {max(calls):,}"
    quality = f"{ratios.min():.4f} | {100 * max(ends.max(), 0):.4f} %"
    return f"| `{name}` | {type(search).__name__} | {cost} | {quality} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(OUTSIDE["FRONTS"]))
    parser.add_argument("--seeds", type=int, default=6)
    options = parser.parse_args()
    warnings.simplefilter("ignore", morbdo.MorbdoWarning)
    print("| Problem | Search | Evaluations | Most | HV ratio | Worse end |")
    print("| --- | --- | --: | --: | --: | --: |")
    for name in options.names:
        print(row(name, morbdo.Evolution(), options.seeds), flush=True)
        if OUTSIDE[name]().space.continuous.all():
            print(row(name, morbdo.Gradient(), options.seeds), flush=True)


if __name__ == "__main__":
    main()
