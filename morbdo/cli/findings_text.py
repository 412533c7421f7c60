"""What ``check`` finds, as tables and sentences."""

import math

import numpy as np

from morbdo.cli.findings import Cost, Findings, Limit, Objective, Span, Variable
from morbdo.display.table import Column, Table
from morbdo.display.text import MISSING, counted, number, span, targets, with_unit

_DIGITS = 4
_INFLUENCES = 5  # variables that are named for one constraint and direction
_LONG = 3600  # seconds, from which the ways to shorten a run are worth a line
_UNITS_OF_TIME = (("days", 86_400), ("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3))


def parts(found: Findings) -> list[Table | str]:
    """The tables that have rows, and then the cost."""
    tables = [_designs(found), _random(found), _objectives(found), _constraints(found)]
    return [*(table for table in tables if table.columns[0].cells or table.notes), _cost(found.cost)]


def _named(entry: Variable | Objective | Limit) -> str:
    size = getattr(entry, "size", None)
    return with_unit(f"{entry.name} ×{size:,}" if size else entry.name, entry.unit)


def _span(values: Span | None) -> str:
    return MISSING if values is None else span(np.array(values), _DIGITS)


def _designs(found: Findings) -> Table:
    designs = [variable for variable in found.variables if variable.role == "design"]
    columns = [
        Column("variable", [_named(variable) for variable in designs], words=True),
        Column("start", [variable.start or _span(variable.mean) for variable in designs]),
        Column("may be", [variable.stated for variable in designs], words=True),
    ]
    return Table("Design variables", columns)


def _random(found: Findings) -> Table:
    random = [variable for variable in found.variables if variable.family]
    columns = [
        Column("variable", [_named(variable) for variable in random], words=True),
        Column("family", [variable.family or "" for variable in random], words=True),
        Column("mean", [_span(variable.mean) for variable in random]),
        Column("std", [_span(variable.std) for variable in random]),
        Column(f"range at β = {found.beta:.4g}", [_span(variable.reach) for variable in random]),
    ]
    notes = ["Design variables are shown at their start."] * any(v.role == "design" for v in random)
    for role, title in (("correlation", "Correlations"), ("constant", "Constants")):
        if own := [f"{_named(v)}: {v.stated}" for v in found.variables if v.role == role]:
            notes.append(f"{title}: {'; '.join(own)}.")
    return Table("Random variables" if random else "No variable is random", columns, notes)


def _objectives(found: Findings) -> Table:
    columns = [
        Column("objective", [_named(objective) for objective in found.objectives], words=True),
        Column("at the start", [number(objective.value) for objective in found.objectives]),
        Column("aim", [objective.stated for objective in found.objectives], words=True),
    ]
    return Table("Objectives", columns)


def _constraints(found: Findings) -> Table:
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
    return Table("Constraints", columns, notes * bool(limits))


def _state(limit: Limit) -> str:
    if math.isnan(limit.g):
        return "no value"
    verdict = "off by" if limit.equality else "fails by" if limit.g > 0 else "safe by"
    index = "" if math.isnan(limit.beta) else f", β≈{number(limit.beta, 2)}"
    element = f" at {limit.element.removeprefix(limit.name)}" if limit.size else ""
    return f"{verdict} {number(abs(limit.g), 3)}{element}{index}"


def _worse(limit: Limit) -> str:
    if limit.equality or math.isnan(limit.g):
        return MISSING
    sides = {"larger": limit.worse_if_larger, "smaller": limit.worse_if_smaller}
    texts = [
        f"{side} {', '.join(names[:_INFLUENCES])}{', …' * (len(names) > _INFLUENCES)}"
        for side, names in sides.items()
        if names
    ]
    return "; ".join(texts) or "nothing nearby"


def _cost(cost: Cost) -> str:
    fronts = (
        f"{targets(cost.betas)}{' and the deterministic problem' * (0 in cost.betas and any(cost.betas))}"
    )
    lines, total = [f"Cost for {fronts}, to a factor of three:"], 0.0
    if not cost.slow:
        functions, (points, seconds) = counted(len(cost.calls), "function"), cost.batch
        lines.append(f"  about {_rough(sum(cost.calls.values()))} evaluations in all, of {functions}")
        lines.append(f"  in batches; one of {counted(points, 'point')} took {_duration(seconds)}")
    for name, seconds in cost.slow.items():
        total += cost.calls[name] * seconds / cost.workers
        each = f"{_duration(seconds)} each" if seconds else "not timed, since the cache had every run"
        lines.append(
            f"  about {_rough(cost.calls[name])} runs of {name!r}, {each} (this check took "
            f"{cost.spent[name]:,})"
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
