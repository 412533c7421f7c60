"""How often the user's functions ran."""

from collections.abc import Mapping

from morbdo.model.problem import ReliabilityProblem

_NAMED = 4


def cost_line(problem: ReliabilityProblem, calls: Mapping[str, int], cached: bool) -> str:
    """The counts of those likeliest to be slow: programs and pointwise functions, then quantities."""
    responses = {*problem.objectives, *problem.constraints}
    functions = sorted(
        (
            function
            for function in problem.graph.functions
            if calls.get(function.name) or function.declared_pointwise
        ),
        key=lambda f: (not f.declared_pointwise, f.name in responses, -calls.get(f.name, 0)),
    )
    named = max(_NAMED, sum(function.declared_pointwise for function in functions))
    named += len(functions) == named + 1
    parts = [f"{calls.get(function.name, 0):,} of {function.name!r}" for function in functions[:named]]
    if rest := functions[named:]:
        parts.append(f"{sum(calls[function.name] for function in rest):,} of {len(rest):,} other functions")
    return f"Evaluations{', not counting cache hits' * cached}: {', '.join(parts) or 'none'}."
