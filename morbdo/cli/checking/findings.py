"""What ``check`` finds: first as plain data, which ``--json`` prints, and then as tables and sentences.

An array is one entry, with the extremes over its elements.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from morbdo.arrays import Floats
from morbdo.cli.checking.screening import Screening
from morbdo.display.table import Column, Table
from morbdo.display.text import MISSING, number, span, targets, with_unit
from morbdo.elements import element_names, split_element
from morbdo.optimize.cost import likely_calls
from morbdo.problem.description import describe
from morbdo.problem.function import JACOBIAN
from morbdo.search.settings import Search
from morbdo.text import counted, shortened

Span = tuple[float, float]  #: the least and the greatest


@dataclass(frozen=True)
class VariableFinding:
    name: str
    role: str  #: design, random or constant; or correlation, for a pair
    size: int | None
    unit: str | None
    stated: str
    start: str | None = None  #: a catalogue's label
    family: str | None = None
    mean: Span | None = None  #: for a design variable, at the start
    std: Span | None = None
    reach: Span | None = None  #: the range that the target takes it over


@dataclass(frozen=True)
class ObjectiveFinding:
    name: str
    unit: str | None
    stated: str
    value: float


@dataclass(frozen=True)
class ConstraintFinding:
    """A constraint at the start; of an array, the element that is nearest to failure."""

    name: str
    element: str
    size: int | None
    unit: str | None
    stated: str
    equality: bool
    g: float  #: at the means
    beta: float  #: a rough index; NaN for a constraint that is taken at the means
    target: float
    worse_if_larger: list[str]
    worse_if_smaller: list[str]


@dataclass(frozen=True)
class CostFinding:
    betas: list[float]
    search: str
    calls: dict[str, int]  #: the likely evaluations of each function
    slow: dict[str, float]  #: pointwise function → seconds a run; zero if every run came from the cache
    batch: tuple[int, float]  #: some points, and the seconds that all the constraints took for them
    workers: int
    spent: dict[str, int]  #: on this check


@dataclass(frozen=True)
class CheckFindings:
    problem: str
    beta: float
    variables: list[VariableFinding]
    objectives: list[ObjectiveFinding]
    constraints: list[ConstraintFinding]
    cost: CostFinding
    remarks: list[str]


def variables(screening: Screening, beta: float) -> list[VariableFinding]:
    problem, space = screening.model.problem, screening.model.space
    axes = {name: axis for axis, name in enumerate(space.random_names)}
    deviations = space.transform.deviations(screening.start[None])[0]
    ends = space.transform.ranges(screening.start, beta)
    found = []
    for entry in describe(problem):
        if entry.role not in ("design", "random", "constant", "correlation"):
            continue
        facts: dict[str, Any] = {}
        if entry.name in problem.inputs.first:
            names, first = element_names(entry.name, entry.size), problem.inputs.first[entry.name]
            means, own = screening.point[first : first + len(names)], [axes[n] for n in names if n in axes]
            if names[0] in space.labels:
                facts["start"] = space.labels[names[0]][int(means[0])]
            else:
                facts["mean"] = _span(means)
            if own:
                families = (problem.inputs.scalars[space.random_names[axis]].family for axis in own)
                facts["family"] = " or ".join(dict.fromkeys(families))
                facts["std"], facts["reach"] = _span(deviations[own]), _span(ends[:, own])
        found.append(
            VariableFinding(
                entry.name, entry.role, entry.size, problem.units.get(entry.name), entry.text, **facts
            )
        )
    return found


def _span(values: Floats) -> Span:
    return float(values.min()), float(values.max())


def objectives(screening: Screening) -> list[ObjectiveFinding]:
    problem = screening.model.problem
    entries = [entry for entry in describe(problem) if entry.role == "objective"]
    values = screening.model.objectives_at(screening.start[None])[0].tolist()
    return [
        ObjectiveFinding(e.name, problem.units.get(e.name), e.text, v)
        for e, v in zip(entries, values, strict=True)
    ]


def constraints(screening: Screening, beta: float) -> list[ConstraintFinding]:
    problem = screening.model.problem
    entries = [entry for entry in describe(problem) if entry.role in ("constraint", "equality")]
    targets, found = problem.targets(beta), []
    for entry, worst in zip(entries, screening.worst, strict=True):
        influences = screening.influences(worst)
        found.append(
            ConstraintFinding(
                name=entry.name,
                element=problem.responses[worst].name,
                size=entry.size,
                unit=problem.units.get(entry.name) or problem.units.get(problem.responses[worst].value),
                stated=entry.text,
                equality=entry.role == "equality",
                g=float(screening.g[worst]),
                beta=float(screening.index[worst]) if targets[worst] else np.nan,
                target=float(targets[worst]),
                worse_if_larger=_whole_arrays(
                    [name for name, change in influences if change > 0], problem.sizes
                ),
                worse_if_smaller=_whole_arrays(
                    [name for name, change in influences if change < 0], problem.sizes
                ),
            )
        )
    return found


def _whole_arrays(names: list[str], sizes: Mapping[str, int]) -> list[str]:
    """With an array's name in place of its elements, where they are all there."""
    arrays = [split_element(name)[0] for name in names]
    counts = Counter(arrays)
    return list(
        dict.fromkeys(a if counts[a] == sizes.get(a) else n for n, a in zip(names, arrays, strict=True))
    )


def cost(screening: Screening, search: Search, betas: Sequence[float]) -> CostFinding:
    model = screening.model
    pointwise = [function.name for function, caller in model.evaluator.callers.items() if caller.pointwise]
    return CostFinding(
        betas=list(betas),
        search=repr(search),
        calls=likely_calls(model, search, betas, screening.coupling),
        slow={name: model.budget.seconds_of(name) for name in pointwise},
        batch=screening.batch,
        workers=model.budget.workers,
        spent=model.calls,
    )


_DIGITS = 4
_INFLUENCES = 5  # variables that are named for one constraint and direction
_LONG = 3600  # seconds, from which the ways to shorten a run are worth a line
_UNITS_OF_TIME = (("days", 86_400), ("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3))


def parts(found: CheckFindings) -> list[Table | str]:
    """The tables that have rows, and then the cost."""
    tables = [_designs(found), _random(found), _objectives(found), _constraints(found)]
    return [*(table for table in tables if table.columns[0].cells or table.notes), _cost(found.cost)]


def _named(entry: VariableFinding | ObjectiveFinding | ConstraintFinding) -> str:
    size = getattr(entry, "size", None)
    return with_unit(f"{entry.name} ×{size:,}" if size else entry.name, entry.unit)


def _span_text(values: Span | None) -> str:
    return MISSING if values is None else span(np.array(values), _DIGITS)


def _designs(found: CheckFindings) -> Table:
    designs = [variable for variable in found.variables if variable.role == "design"]
    columns = [
        Column("variable", [_named(variable) for variable in designs], words=True),
        Column("start", [variable.start or _span_text(variable.mean) for variable in designs]),
        Column("may be", [variable.stated for variable in designs], words=True),
    ]
    return Table("Design variables", columns)


def _random(found: CheckFindings) -> Table:
    random = [variable for variable in found.variables if variable.family]
    columns = [
        Column("variable", [_named(variable) for variable in random], words=True),
        Column("family", [variable.family or "" for variable in random], words=True),
        Column("mean", [_span_text(variable.mean) for variable in random]),
        Column("std", [_span_text(variable.std) for variable in random]),
        Column(f"range at β = {found.beta:.4g}", [_span_text(variable.reach) for variable in random]),
    ]
    notes = ["Design variables are shown at their start."] if any(v.role == "design" for v in random) else []
    for role, title in (("correlation", "Correlations"), ("constant", "Constants")):
        if own := [f"{_named(v)}: {v.stated}" for v in found.variables if v.role == role]:
            notes.append(f"{title}: {'; '.join(own)}.")
    return Table("Random variables" if random else "No variable is random", columns, notes)


def _objectives(found: CheckFindings) -> Table:
    columns = [
        Column("objective", [_named(objective) for objective in found.objectives], words=True),
        Column("at the start", [number(objective.value) for objective in found.objectives]),
        Column("aim", [objective.stated for objective in found.objectives], words=True),
    ]
    return Table("Objectives", columns)


def _constraints(found: CheckFindings) -> Table:
    limits = found.constraints
    columns = [
        Column("constraint", [_named(limit) for limit in limits], words=True),
        Column("safe where", [limit.stated for limit in limits], words=True),
        Column("at the start", [_state(limit) for limit in limits], words=True),
        Column("worse with", [_worse(limit) for limit in limits], words=True),
    ]
    notes = [
        "Margins are at the means, and β is a rough, linear estimate. If a larger load or a weaker part does "
        "not make a constraint worse, its sign is reversed."
    ]
    return Table("Constraints", columns, notes if limits else [])


def _state(limit: ConstraintFinding) -> str:
    if math.isnan(limit.g):
        return "no value"
    verdict = "off by" if limit.equality else "fails by" if limit.g > 0 else "safe by"
    index = "" if math.isnan(limit.beta) else f", β≈{number(limit.beta, 2)}"
    element = f" at {limit.element.removeprefix(limit.name)}" if limit.size else ""
    return f"{verdict} {number(abs(limit.g), 3)}{element}{index}"


def _worse(limit: ConstraintFinding) -> str:
    if limit.equality or math.isnan(limit.g):
        return MISSING
    sides = {"larger": limit.worse_if_larger, "smaller": limit.worse_if_smaller}
    texts = [f"{side} {shortened(names, _INFLUENCES)}" for side, names in sides.items() if names]
    return "; ".join(texts) or "nothing nearby"


def _cost(cost: CostFinding) -> str:
    fronts = targets(cost.betas)
    if 0 in cost.betas and any(cost.betas):
        fronts += " and the deterministic problem"
    lines, total = [f"Cost for {fronts}, to a factor of three:"], 0.0
    if not cost.slow:
        functions, (points, seconds) = counted(len(cost.calls), "function"), cost.batch
        lines.append(f"  about {_rough(sum(cost.calls.values()))} evaluations in all, of {functions}")
        lines.append(f"  in batches; one of {counted(points, 'point')} took {_duration(seconds)}")
    for name, seconds in cost.slow.items():
        total += cost.calls[name] * seconds / cost.workers
        each = f"{_duration(seconds)} each" if seconds else "not timed, since the cache had every run"
        also, spent = " or its derivatives" if name + JACOBIAN in cost.spent else "", cost.spent[name]
        lines.append(
            f"  about {_rough(cost.calls[name])} runs of {name!r}{also}, {each} (this check took "
            f"{spent + cost.spent.get(name + JACOBIAN, 0):,})"
        )
    if total:
        lines.append(f"  about {_duration(total)} in all, on {counted(cost.workers, 'worker')}")
    if total > _LONG:
        lines.append("To shorten that: --surrogate, --workers, --points 20, --no-deterministic, --max-calls.")
    return "\n".join(lines)


def _rough(count: float) -> str:
    return f"{float(f'{count:.2g}'):,.0f}"


def _duration(seconds: float) -> str:
    unit, length = next((pair for pair in _UNITS_OF_TIME if seconds >= 2 * pair[1]), _UNITS_OF_TIME[-1])
    return f"{float(f'{seconds / length:.2g}'):,g} {unit}"
