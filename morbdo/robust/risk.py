"""`FailureProbability` and `ExpectedCost`: objectives that are formulas of the indices of some events.

A system that is a constraint is such a formula too: its target less its index.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo import checks
from morbdo.arrays import Floats, Ints
from morbdo.errors import ProblemError
from morbdo.evaluation.model import Model, RiskEstimator
from morbdo.probability.standard_normal import normal_density
from morbdo.problem.statistics import Risk, Source, check_source
from morbdo.reliability.held_events import HeldEvent
from morbdo.reliability.indices import HORIZON
from morbdo.reliability.sampling.events import Effort
from morbdo.reliability.summed_events import SummedEvent

_ROUNDING = 0.1  # in β: over so much below the horizon a probability levels off, so that it has no kink there


@dataclass(frozen=True)
class FailureProbability(Risk):
    """The probability that a `constraint` fails, as an objective; without a name, that any does.

    An array fails when any of its elements does. A front in this objective is spread evenly in β = −Φ⁻¹(pf),
    and ends at β = 8. The run's target stays in force, as a floor.
    """

    constraint: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.constraint, str | None):
            raise ProblemError(
                f"FailureProbability takes the name of a constraint, not {self.constraint!r:.60}."
            )

    @property
    def events(self) -> Sequence[str | None]:
        return [self.constraint]

    def words(self, terms: Sequence[str]) -> str:
        return f"the probability that {self.constraint or 'any constraint'} fails"

    def estimator(self, model: Model, response: int) -> "Formula":
        return _Probability(model, [_priced(model, self.constraint)], np.empty(0, dtype=np.intp))


@dataclass(frozen=True)
class ExpectedCost(Risk):
    """The cost of building, plus each loss times the probability of the failure that causes it.

    Parameters
    ----------
    build
        A function or a name, taken at the means.
    losses
        A constraint's name → the loss if it fails: a number, or a function or a name, taken at the means. An
        array fails when any of its elements does. The run's target stays in force, as a floor.
    """

    build: Source
    losses: Mapping[str, Source | float]

    def __post_init__(self) -> None:
        check_source(self.build, "ExpectedCost")
        if not isinstance(self.losses, Mapping) or not self.losses:
            raise ProblemError(
                "ExpectedCost takes the losses as a dict of constraints' names, such as {'yielding': 1e4}, "
                f"not {self.losses!r:.60}."
            )
        for name, loss in self.losses.items():
            if (
                not (callable(loss) or isinstance(loss, str))
                and checks.number(loss, f"The loss of {name!r}") < 0
            ):
                raise ProblemError(f"The loss of {name!r} is a cost, and cannot be negative.")
        object.__setattr__(self, "losses", dict(self.losses))

    @property
    def events(self) -> Sequence[str | None]:
        return [*self.losses]

    @property
    def terms(self) -> Sequence[Source | float]:
        return [self.build, *self.losses.values()]

    def words(self, terms: Sequence[str]) -> str:
        risks = (
            f"{loss} × the probability that {name} fails"
            for name, loss in zip(self.losses, terms[1:], strict=True)
        )
        return " + ".join([terms[0], *risks])

    def estimator(self, model: Model, response: int) -> "Formula":
        events = [_priced(model, name) for name in self.losses]
        return _Cost(model, events, model.problem.graph.terms[response])


def event_of(model: Model, name: str | None) -> HeldEvent:
    """The failure of a constraint, an array or one element; or for None, of any. A run has each once."""
    if name not in model.events:
        problem = model.problem
        names, stated = (
            np.array([*problem.constraints]),
            np.array([*problem.stated.constraints])[problem.groups],
        )
        chosen = problem.targets(1.0) > 0 if name is None else (names == name) | (stated == name)
        if not problem.axes[model.constraints][chosen].any():
            named = "" if name is None else f" {name!r}"
            raise ProblemError(
                f"No constraint{named} depends on a random variable, so it has no probability."
            )
        summed = problem.axes[model.constraints][chosen][:, list(model.space.transform.discrete)].any()
        model.events[name] = (SummedEvent if summed else HeldEvent)(model, np.flatnonzero(chosen))
        model.events[name].aim(0.0)
    event: HeldEvent = model.events[name]
    return event


def _priced(model: Model, name: str | None) -> HeldEvent:
    event = event_of(model, name)
    event.aim(HORIZON, strict=False)
    return event


class Formula(RiskEstimator):
    """A response that is a formula of the indices of some `events`, and of other responses at the means.

    By itself it is minus the index of one event, which an offset of the target makes a constraint.
    """

    in_beta = True

    def __init__(self, model: Model, events: Sequence[HeldEvent], terms: Ints) -> None:
        self._model, self.events, self._terms = model.with_members(), events, terms

    def formula(self, indices: Floats, terms: Floats) -> tuple[Floats, Floats, Floats]:
        """The values, and their derivatives by the indices and by the terms. Each has a row a design."""
        return -indices[:, 0], -np.ones(indices.shape), terms

    def arguments(self, X: Floats) -> tuple[Floats, Floats]:
        indices = np.column_stack([event.index(X)[0] for event in self.events])
        return indices, self._model.table(self._model.space.means(X), self._terms)

    def values(self, X: Floats) -> Floats:
        return self.formula(*self.arguments(X))[0]

    def gradients(self, X: Floats) -> Floats:
        model, found = self._model, [event.index(X, with_gradient=True) for event in self.events]
        terms = model.table(model.space.means(X), self._terms)
        _, by_index, by_term = self.formula(np.column_stack([index for index, _ in found]), terms)
        gradients = sum(factor[:, None] * own for factor, (_, own) in zip(by_index.T, found, strict=True))
        u, nominal = np.zeros((len(X), len(model.space.random_names))), np.ones(len(X), dtype=bool)
        for response, values, factor in zip(self._terms, terms.T, by_term.T, strict=True):
            own = model.design_gradient(X, u, nominal, np.full(len(X), response), values)
            gradients += factor[:, None] * own / model.space.span
        return np.nan_to_num(gradients)

    def by_deviation(self, x: Floats) -> Floats:
        by_index = self.formula(*self.arguments(x[None]))[1][0]
        return np.asarray(by_index @ np.array([event.drivers(x).by_deviation for event in self.events]))

    def sampled(self, x: Floats, effort: Effort, seed: int) -> Floats:
        self.update(x[None])
        each = [event.sample(x, effort, seed) for event in self.events]
        pf = np.array([[found.pf[0], found.low[0], found.high[0]] for found in each]).T
        terms = self._model.table(self._model.space.means(np.tile(x, (len(pf), 1))), self._terms)
        return pf[:, 0] if self.in_beta else self.formula(-special.ndtri(pf), terms)[0]

    def update(self, X: Floats, explore_all: bool = False) -> float:
        return max(event.update(X, explore_all) for event in self.events)


class _Probability(Formula):
    """−β, which levels off at the horizon."""

    def formula(self, indices: Floats, terms: Floats) -> tuple[Floats, Floats, Floats]:
        into = np.clip(indices - HORIZON + _ROUNDING, 0, _ROUNDING)
        values = into**2 / (2 * _ROUNDING) - np.minimum(indices, HORIZON)
        return values[:, 0], into / _ROUNDING - 1, terms


class _Cost(Formula):
    """build + Σ loss · Φ(−β)."""

    in_beta = False

    def formula(self, indices: Floats, terms: Floats) -> tuple[Floats, Floats, Floats]:
        by_term = np.column_stack([np.ones(len(terms)), special.ndtr(-indices)])
        density = normal_density(indices)
        return (by_term * terms).sum(axis=1), -terms[:, 1:] * density, by_term


def system_events(model: Model, targets: Floats | None = None) -> dict[int, HeldEvent]:
    """Constraint → its event, for each system that depends on a random variable; ready for any `targets`."""
    problem = model.problem
    events = {
        j: event_of(model, problem.responses[j].name) for j in problem.graph.systems if problem.axes[j].any()
    }
    for j, event in events.items():
        event.aim(0.0 if targets is None else targets[j])
    return events


def followed_events(model: Model, targets: Floats) -> dict[str, HeldEvent]:
    """By name, the events that a solve for these targets follows: those of its systems and of its risks."""
    used = [event for risk in holding_systems(model, targets).risks.values() for event in risk.events]
    return {name or "any constraint": event for name, event in model.events.items() if event in used}


def system_indices(model: Model, X: Floats, targets: Floats) -> dict[int, Floats]:
    """Constraint → its index at each of the designs X, for each system. Every design gets the full search."""
    events = system_events(model, targets) if len(X) else {}
    for event in events.values():
        event.update(X, explore_all=True)
    return {j: event.at_anchors(X) for j, event in events.items()}


def holding_systems(model: Model, targets: Floats) -> Model:
    """A model in which each system with a target is the deterministic constraint target − β ≤ 0."""
    held = {j: event for j, event in system_events(model, targets).items() if targets[j] > 0}
    return holding_events(model, held, targets)


def holding_events(model: Model, held: Mapping[int, HeldEvent], targets: Floats) -> Model:
    """A model in which each constraint j in `held` stands for its event, as targets[j] − β ≤ 0."""
    offsets = np.zeros(len(model.offsets))
    offsets[list(held)] = targets[list(held)]
    model = model.offset_by(offsets)
    model.risks = {**model.risks, **{j: Formula(model, [held[j]], np.empty(0, dtype=np.intp)) for j in held}}
    return model
