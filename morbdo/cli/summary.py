"""What commands print at their end: the fronts, and how often the user's functions ran."""

from collections.abc import Mapping
from dataclasses import replace

from morbdo.display.fronts import claimed, findings, optimum_table
from morbdo.display.table import Table
from morbdo.problem.problem import ReliabilityProblem
from morbdo.results.fronts import Sweep

_NAMED = 4  # functions that the line on the cost names; it sums the rest


def front_tables(name: str, fronts: Sweep, cost: str, slow: bool) -> list[Table]:
    """The comparison, and for one objective the designs, since they are then the answer.

    With a `slow` function its runs are the cost, and a total of constraint evaluations would only confuse.
    """
    table = fronts.compare().table()
    calls = sum(front.constraint_calls for front in fronts.fronts)
    notes = [*claimed(fronts.fronts), *findings(fronts.fronts), cost]
    if not slow:
        notes.append(f"{calls:,} constraint evaluations for all fronts.")
    comparison = replace(table, title=f"{name}: {table.title[0].lower()}{table.title[1:]}").noted(*notes)
    one_objective = len(fronts.fronts[0].objectives) == 1
    return [comparison, optimum_table(fronts.fronts)] if one_objective else [comparison]


def cost_line(problem: ReliabilityProblem, calls: Mapping[str, int], cached: bool) -> str:
    """The counts of those likeliest to be slow: programs and pointwise functions, then quantities."""
    responses = {*problem.objectives, *problem.constraints}
    separate = [jacobian for jacobian in problem.graph.jacobians.values() if not jacobian.gives_derivatives]
    functions = sorted(
        (
            function
            for function in (*problem.graph.functions, *separate)
            if calls.get(function.name) or function.declared_pointwise
        ),
        key=lambda f: (not f.declared_pointwise, f.name in responses, -calls.get(f.name, 0)),
    )
    named = max(_NAMED, sum(function.declared_pointwise for function in functions))
    if len(functions) == named + 1:  # one more name is shorter than "1 other functions"
        named += 1
    parts = [f"{calls.get(function.name, 0):,} of {function.name!r}" for function in functions[:named]]
    if rest := functions[named:]:
        parts.append(f"{sum(calls[function.name] for function in rest):,} of {len(rest):,} other functions")
    title = "Evaluations, not counting cache hits" if cached else "Evaluations"
    return f"{title}: {', '.join(parts) or 'none'}."
