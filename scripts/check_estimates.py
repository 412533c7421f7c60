"""Compare the estimate of ``morbdo check`` with the evaluations that ``morbdo run`` then takes.

Give the names of built-in problems, or none for all of them. Those that need CalculiX take some minutes.
"""

import sys
import warnings

import morbdo
from morbdo.cli.problems import built_in, open_problem
from morbdo.evaluation.model import Model
from morbdo.optimize.cost import likely_calls
from morbdo.search.settings import as_search

BETAS = [0.0, 3.0]


def main() -> None:
    warnings.simplefilter("ignore", morbdo.MorbdoWarning)
    print("| Problem | Search | Estimate | Evaluations | Ratio |\n| --- | --- | --: | --: | --: |")
    for name in sys.argv[1:] or built_in():
        with open_problem(name) as (_, problem):
            counted = [f.name for f in problem.graph.functions if f.declared_pointwise]
            for search in [None, morbdo.Gradient(20)][: len(problem.objectives)]:
                estimates = likely_calls(Model(problem), as_search(search, problem), BETAS)
                calls = morbdo.sweep(problem, BETAS, search=search).calls
                estimate, real = (sum(each[f] for f in counted or each) for each in (estimates, calls))
                shown = "default" if search is None else "--points 20"
                print(f"| `{name}` | {shown} | {estimate:,} | {real:,} | {estimate / real:.2f} |", flush=True)


if __name__ == "__main__":
    main()
