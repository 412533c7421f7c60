"""What ``check`` finds, as plain data. An array is one entry, with the extremes over its elements."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from morbdo.arrays import Floats
from morbdo.cli.estimate import likely_calls
from morbdo.cli.survey import Survey
from morbdo.model.description import describe, family_name
from morbdo.model.elements import element_names, split_element
from morbdo.optimize.search.settings import Search
from morbdo.reliability.statistics import statistics_at

Span = tuple[float, float]  #: the least and the greatest


@dataclass(frozen=True)
class Variable:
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
class Objective:
    name: str
    unit: str | None
    stated: str
    value: float


@dataclass(frozen=True)
class Limit:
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
class Cost:
    betas: list[float]
    search: str
    calls: dict[str, int]  #: the likely evaluations of each function
    slow: dict[str, float]  #: pointwise function → seconds a run; zero if every run came from the cache
    batch: tuple[int, float]  #: some points, and the seconds that all the constraints took for them
    workers: int
    spent: dict[str, int]  #: on this check


@dataclass(frozen=True)
class Findings:
    problem: str
    beta: float
    variables: list[Variable]
    objectives: list[Objective]
    constraints: list[Limit]
    cost: Cost
    remarks: list[str]


def variables(survey: Survey, beta: float) -> list[Variable]:
    problem, space = survey.model.problem, survey.model.space
    axes = {name: axis for axis, name in enumerate(space.random_names)}
    deviations, ends = space.deviations(survey.start[None])[0], space.reach_of(survey.start, beta)
    found = []
    for entry in describe(problem):
        if entry.role not in ("design", "random", "constant", "correlation"):
            continue
        facts: dict[str, Any] = {}
        if entry.name in problem.inputs.first:
            names, first = element_names(entry.name, entry.size), problem.inputs.first[entry.name]
            means, own = survey.point[first : first + len(names)], [axes[n] for n in names if n in axes]
            if names[0] in space.labels:
                facts["start"] = space.labels[names[0]][int(means[0])]
            else:
                facts["mean"] = _span(means)
            if own:
                families = (family_name(problem.inputs.scalars[space.random_names[axis]]) for axis in own)
                facts["family"] = " or ".join(dict.fromkeys(families))
                facts["std"], facts["reach"] = _span(deviations[own]), _span(ends[:, own])
        found.append(
            Variable(entry.name, entry.role, entry.size, problem.units.get(entry.name), entry.text, **facts)
        )
    return found


def _span(values: Floats) -> Span:
    return float(values.min()), float(values.max())


def objectives(survey: Survey) -> list[Objective]:
    problem = survey.model.problem
    entries = [entry for entry in describe(problem) if entry.role == "objective"]
    values = statistics_at(survey.model, survey.start[None])[0].tolist()
    return [
        Objective(e.name, problem.units.get(e.name), e.text, v) for e, v in zip(entries, values, strict=True)
    ]


def constraints(survey: Survey, beta: float) -> list[Limit]:
    problem = survey.model.problem
    entries = [entry for entry in describe(problem) if entry.role in ("constraint", "equality")]
    targets, found = problem.targets(beta), []
    for entry, worst in zip(entries, survey.worst, strict=True):
        influences = survey.influences(worst)
        found.append(
            Limit(
                name=entry.name,
                element=problem.responses[worst].name,
                size=entry.size,
                unit=problem.units.get(entry.name) or problem.units.get(problem.responses[worst].value),
                stated=entry.text,
                equality=entry.role == "equality",
                g=float(survey.g[worst]),
                beta=float(survey.index[worst]) if targets[worst] else np.nan,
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


def cost(survey: Survey, search: Search, betas: Sequence[float]) -> Cost:
    model = survey.model
    pointwise = [function.name for function, caller in model.evaluator.callers.items() if caller.pointwise]
    return Cost(
        betas=list(betas),
        search=repr(search),
        calls=likely_calls(model, search, betas),
        slow={name: model.budget.seconds_of(name) for name in pointwise},
        batch=survey.batch,
        workers=model.budget.workers,
        spent=model.calls,
    )
