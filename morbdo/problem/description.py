"""A problem as the user stated it, in plain words, to be kept with its results."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

import numpy as np

from morbdo.arrays import Floats
from morbdo.elements import MAX_VARIABLES, element_names, is_array
from morbdo.errors import ProblemError
from morbdo.probability.distributions import Dependent, Distribution, Predictive, Uniform
from morbdo.problem.design import Catalogue, Design
from morbdo.problem.problem import ReliabilityProblem
from morbdo.problem.responses import Limit, Response
from morbdo.problem.systems import Gate
from morbdo.text import shortened

_SHOWN = 8  # items of a list, before the rest are left out
_IN_FULL = 1e9  # smaller numbers are written without an exponent

#: A name in the problem → what a message calls a part of it → a hash. Any text after `` @ `` is not shown.
Digests = Mapping[str, Mapping[str, str]]


@dataclass(frozen=True)
class Stated:
    """One entry of a problem. An array is one entry."""

    name: str
    role: str  #: design, random, constant, correlation, quantity, objective, constraint or equality
    text: str  #: one line, without the name or the unit
    size: int | None = None
    discrete: bool = False


def describe(problem: ReliabilityProblem) -> tuple[Stated, ...]:
    """The variables, correlations, quantities, objectives and constraints, each kind in the order stated."""
    stated, graph = problem.stated, problem.graph
    entries = [_variable(problem, name) for name in stated.variables]
    entries += [_correlation(key, value) for key, value in stated.correlation.items()]
    quantities = [name for key in stated.quantities for name in (key if isinstance(key, tuple) else (key,))]
    # What each function's output is. The quantities take theirs out, since responses call them by name.
    sources = {
        name: f"a function of {shortened(f.inputs, _SHOWN) or 'nothing'}"
        for f in graph.functions
        for name in f.outputs
    }
    entries += [Stated(name, "quantity", sources.pop(name), problem.sizes.get(name)) for name in quantities]

    firsts, counts = np.unique(graph.stated, return_index=True, return_counts=True)[1:]
    responses = [problem.responses[first] for first in firsts]
    parts = responses[len(stated.constraints) : -len(stated.objectives)]

    def source(response: Response) -> str:
        return sources.get(
            str(response.value), response.value if isinstance(response.value, str) else response.name
        )

    def system(gate: Gate) -> str:
        members = [_limits(parts[leaf], source(parts[leaf])) for leaf in gate.leaves]
        members += [f"({system(each)})" for each in gate.gates]
        count = {None: "all", 1: "any"}.get(gate.failures, f"at least {gate.failures}")
        return f"fails when {count} of these {'does' if count == 'any' else 'do'}: {'; '.join(members)}"

    kinds = problem.maximized, problem.statistics, problem.risks
    for response, maximized, statistic, risk in zip(
        responses[-len(stated.objectives) :], *kinds, strict=True
    ):
        text = f"the {statistic.label} of {source(response)}" if statistic else source(response)
        text = risk.words([source(parts[term]) for term in response.terms]) if risk else text
        entries.append(
            Stated(response.name, "objective", f"{'maximise' if maximized else 'minimise'} {text}")
        )
    for name, response, count in zip(stated.constraints, responses, counts, strict=False):
        text = (
            _with_target(response, system(response.gate))
            if response.gate
            else _limits(response, source(response))
        )
        role = "equality" if response.equality else "constraint"
        entries.append(Stated(name, role, text, None if response.name == name else int(count)))
    return tuple(entries)


def long_arrays(problem: ReliabilityProblem) -> dict[str, Floats]:
    """``name: what`` → the numbers of each stated array that `describe` cuts short, up to `MAX_VARIABLES`."""
    inputs, found = problem.inputs, dict[str, Any]()
    for name in problem.stated.variables:
        if name in inputs.constants:
            found[f"{name}: value"] = inputs.constants[name]
        elif name not in inputs.catalogues:
            elements = [inputs.scalars[each] for each in element_names(name, problem.sizes.get(name))]
            for what in ("lower", "upper", "mean", "std", "cov"):
                numbers = (getattr(element, what, None) for element in elements)
                found[f"{name}: {what}"] = [x if isinstance(x, Real) else np.nan for x in numbers]
    for name, stated in problem.stated.constraints.items():
        found |= {f"{name}: {what}": getattr(stated, what, None) for what in ("lower", "upper", "equals")}
    return {
        title: np.array(values, dtype=float)
        for title, values in found.items()
        if is_array(values) and _SHOWN < len(values) <= MAX_VARIABLES and len(np.unique(values)) > 1
    }


class Described(Protocol):
    """A result that knows its problem."""

    @property
    def description(self) -> tuple[Stated, ...]: ...
    @property
    def digests(self) -> Digests: ...


def check_same_problem(solved: Described, description: Sequence[Stated], digests: Digests) -> None:
    """Refuse to verify a result by the problem of this `description` and these `digests`, if it is another.

    Only what lies behind the constraints counts, and only where both record it: older results have the words
    alone, or not even those.
    """
    differences = []
    if solved.description and description:
        ours, theirs = _deciding(solved.description, digests), _deciding(description, digests)
        for key in ours | theirs:
            subject, otherwise = key
            if (was := ours.get(key) or otherwise) != (now := theirs.get(key) or otherwise):
                differences.append(f"{subject} is “{was}” in the result, and “{now}” in the verification")
    differences += [
        f"{name!r} differs in {part.partition(' @ ')[0]}"
        for name, parts in digests.items()
        for part, digest in parts.items()
        if solved.digests.get(name, {}).get(part, digest) != digest
    ]
    if differences:
        raise ProblemError(
            f"The verification is of another problem than the result: {differences[0]}. Verify the problem "
            "that was solved, solve the other one, or save the verification by itself, as a table."
        )


def _deciding(description: Sequence[Stated], names: Container[str]) -> dict[tuple[str, str], str]:
    """(What a message calls it, what its absence means) → text, for the correlations and these `names`.

    Of a design variable only the scatter counts, since no verdict depends on its bounds.
    """
    found = {}
    for entry in description:
        if entry.role == "correlation":
            pair = ", ".join(sorted(entry.name.split(", ")))
            found[f"the correlation of {pair}", "0"] = entry.text
        elif entry.role == "design" and entry.name in names:
            scatter = entry.text.rpartition("; ")[2]
            found[repr(entry.name), "without scatter"] = scatter if " scatter, " in scatter else ""
        elif entry.role != "objective" and entry.name in names:
            title = "the constraint " if entry.role in ("constraint", "equality") else ""
            found[f"{title}{entry.name!r}", "not there"] = entry.text
    return found


def _variable(problem: ReliabilityProblem, name: str) -> Stated:
    inputs, size = problem.inputs, problem.sizes.get(name)
    if name in inputs.constants:
        return Stated(name, "constant", _values(inputs.constants[name]), size)
    if name in inputs.catalogues:
        return Stated(name, "design", _catalogue(inputs.catalogues[name]), size, discrete=True)
    elements = [inputs.scalars[each] for each in element_names(name, size)]
    designs = [element for element in elements if isinstance(element, Design)]
    if designs:
        return Stated(name, "design", _design(designs), size, any(design.discrete for design in designs))
    return Stated(name, "random", _random([e for e in elements if isinstance(e, Distribution)]), size)


def _correlation(key: str | tuple[str, ...], value: Any) -> Stated:
    name = key if isinstance(key, str) else ", ".join(key)
    if not is_array(value):
        return Stated(name, "correlation", _number(value))
    upper = np.array(value, dtype=float)[np.triu_indices(len(value), 1)]
    figures = f": {_values(upper)}, on average {_number(upper.mean())}" if len(upper) else ""
    return Stated(name, "correlation", f"a matrix of {len(value)} by {len(value)}{figures}")


def _catalogue(catalogue: Catalogue) -> str:
    labels, columns = shortened(catalogue.labels, _SHOWN), shortened(list(catalogue.columns), _SHOWN)
    return f"one of {len(catalogue):,}: {labels}; with {columns}"


def _design(elements: list[Design]) -> str:
    """As in ``[1, 2] to 35; Normal scatter, cov 0.03``."""
    first = elements[0]
    if first.choices and all(element.choices == first.choices for element in elements):
        text = f"one of {shortened([_number(choice) for choice in first.choices], _SHOWN)}"
    else:
        text = f"{_values([e.lower for e in elements])} to {_values([e.upper for e in elements])}"
        if all(element.integer for element in elements):
            text += ", whole numbers"
    random = [element for element in elements if element.random]
    scatter = [
        f"{kind} {_values([getattr(element, kind) or 0 for element in elements])}"
        for kind in ("std", "cov")
        if any(getattr(element, kind) for element in random)
    ]
    return f"{text}; {_families(random)} scatter, {', '.join(scatter)}" if random else text


def _random(elements: list[Distribution]) -> str:
    """As in ``Gumbel, mean 2000, std 100``."""
    uniform = [element for element in elements if isinstance(element, Uniform)]
    if len(uniform) == len(elements):
        text = f"Uniform, {_values([e.lower for e in uniform])} to {_values([e.upper for e in uniform])}"
    elif dependent := [element for element in elements if isinstance(element, Dependent | Predictive)]:
        text = f"{_families(elements)}, {shortened([*dict.fromkeys(e.parameters for e in dependent)], 2)}"
    else:
        means, deviations = _values([e.mean for e in elements]), _values([e.std for e in elements])
        text = f"{_families(elements)}, mean {means}, std {deviations}"
    counts = [element.fitted_to for element in elements if element.fitted_to]
    return f"{text}, fitted to {_values(counts)} values" if counts else text


def _families(elements: Sequence[Design | Distribution]) -> str:
    return " or ".join(dict.fromkeys(element.family for element in elements))


def _limits(response: Response, source: str) -> str:
    """As in ``0 ≤ stress ≤ fy, at β = 4``."""

    def shown(limit: Limit) -> str:
        return limit if isinstance(limit, str) else _values(np.ravel(np.asarray(limit, dtype=float)))

    if response.equality:
        return f"{source} = {shown(response.upper)}, at the means"
    if response.upper is None:
        text = f"{source} ≥ {shown(response.lower)}"
    else:
        lower = "" if response.lower is None else f"{shown(response.lower)} ≤ "
        text = f"{lower}{source} ≤ {shown(response.upper)}"
    return _with_target(response, text)


def _with_target(response: Response, text: str) -> str:
    if response.beta is None:
        return text
    return f"{text}, at β = {response.beta:.4g}" if response.beta else f"{text}, at the means"


def _values(values: Any) -> str:
    """One number if all are the same, and otherwise a list of the first few."""
    if any(isinstance(value, str) for value in values):
        return shortened([*dict.fromkeys(map(str, values))], _SHOWN)
    if np.ptp(values) == 0:
        return _number(values[0])
    return f"[{shortened([_number(value) for value in values[: _SHOWN + 1]], _SHOWN)}]"


def _number(value: float) -> str:
    """To six significant digits."""
    text = f"{value:.6g}"
    return f"{float(text):.0f}" if "e+" in text and abs(value) < _IN_FULL else text
