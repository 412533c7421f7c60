"""One task's view of the shifted problem: its values and gradients, asked for as seldom as may be."""

from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, norms
from morbdo.reliability.mpp.points import Points
from morbdo.search.local.lockstep import Ask
from morbdo.search.local.scaling import local_scales
from morbdo.search.local.tasks import Task
from morbdo.search.problem import DeterministicProblem, Measured

_LEAST_REACH = 1e-3  # of the variables' scales: a constraint this near its limit is always differentiated


@dataclass(frozen=True)
class Values:
    """A question for the objectives and limits at a design."""

    x: Floats
    points: Points
    following: bool


@dataclass(frozen=True)
class Gradients:
    """A question for the gradients of the objectives and of some limits, over the continuous variables."""

    x: Floats
    measured: Measured
    rows: Ints  #: of the measured points


@dataclass(frozen=True)
class Linearisation:
    """The gradients at a point x."""

    x: Floats
    dF: Floats
    dG: Floats  #: of the limits; one that is far from zero keeps the gradient that it had, or none
    fresh: Bools  #: the limits that were differentiated here


class Stalled(Exception):
    """SLSQP is getting nowhere, or wants a gradient at a point that failed."""


class Subproblem:
    """One task's functions over x, its continuous variables, each computed once."""

    def __init__(self, shifted: DeterministicProblem, task: Task, points: Points, ask: Ask) -> None:
        self.model, self.task, self._points, self._ask = shifted.model, task, points, ask
        space = self.model.space
        self._free = space.continuous
        self.bounds = np.column_stack([space.lower, space.upper])[self._free]
        self.start = np.clip(task.start[self._free], *self.bounds.T)
        self.lengths = space.lengths[self._free]  #: the scale of each variable
        self.seen: dict[bytes, tuple[Floats, Measured]] = {}
        self.latest: Linearisation | None = None
        #: Whether steps keep within move limits, and every limit is differentiated however far away it looks.
        self.cautious = False
        self.stated_equal = self.model.problem.equalities[points.constraint]
        self._magnitude = self.model.magnitude[points.constraint]

    def design(self, x: Floats) -> Floats:
        """With the discrete variables too."""
        design = self.task.start.copy()
        design[self._free] = x
        return design

    def values(self, x: Floats) -> Measured:
        key = x.tobytes()
        if key not in self.seen:
            measured = self._ask(Values(self.design(x), self._points, self.task.following))
            self.seen[key] = x, measured
            if defined(measured):
                self._points = measured.points  # a double loop starts its next search here
        return self.seen[key][1]

    @property
    def sizes(self) -> Floats:
        """How much each limit changes over the variables' scales, as far as that is known."""
        slopes = 0.0 if self.latest is None else norms(self.latest.dG * self.lengths)
        return np.where(slopes > 0, slopes, self._magnitude)

    def gradients(self, x: Floats) -> Linearisation:
        last = self.latest
        if last is not None and np.array_equal(x, last.x):
            return last
        measured = self.values(x)
        if not defined(measured):
            raise Stalled
        reach = self.task.reach if last is None else max(2 * self.distance(x, last.x), _LEAST_REACH)
        fresh = (measured.limits > -reach * self.sizes) | self.stated_equal | self.cautious
        result, count = self._ask(Gradients(self.design(x), measured, np.flatnonzero(fresh))), len(measured.F)
        dG = np.zeros((len(fresh), len(x))) if last is None else last.dG.copy()
        dG[fresh] = result[count:] * measured.factors[fresh, None]
        self.latest = Linearisation(x, result[:count], dG, fresh)
        return self.latest

    def take_care(self) -> None:
        """Be cautious from now on, and forget the gradients of a point that may be far away."""
        self.cautious, self.latest = True, None

    def distance(self, a: Floats, b: Floats) -> float:
        return float(norms((a - b) / self.lengths))

    def scales_at(self, x: Floats) -> Floats:
        """The scales that suit the variables at x."""
        measured, linear = self.values(x), self.gradients(x)
        sizes = np.abs(measured.F) + (0 if self.task.scale is None else self.task.scale)
        limits = np.where(self.stated_equal, np.abs(measured.limits), measured.limits)
        return local_scales(self.model.space, x, sizes, linear.dF, limits, linear.dG, self.cautious)


def defined(measured: Measured) -> bool:
    """Whether everything has a value."""
    return bool(np.isfinite(measured.F).all() and np.isfinite(measured.limits).all())


# Working round the points at which the model has no value.


_NUDGE = 1e-5  # of the variables' scales: enough to leave an isolated crash
_BESIDE = 1e-4  # of those scales: how closely the edge of a region of failure is located
_RECENT = 12  # points; two failures among these are a region, not an accident


def nudged(problem: Subproblem, x: Floats, size: float, turn: int = 0) -> Floats:
    """x moved by about `size` of each variable's scale, in no special direction, within the bounds."""
    move = size * problem.lengths * np.cos((1 + turn) * (1 + np.arange(len(x))))
    lower, upper = problem.bounds.T
    return np.clip(np.where((x + move < lower) | (x + move > upper), x - move, x + move), lower, upper)


def defined_start(problem: Subproblem) -> Floats | None:
    """The start or a point beside it, where everything has a value."""
    trials = problem.start, nudged(problem, problem.start, _NUDGE)
    return next((x for x in trials if defined(problem.values(x))), None)


def bound_failure(problem: Subproblem, x: Floats) -> Floats | None:
    """If SLSQP has run into a region where the model fails, bound the variables that lead there, so that
    the others can move. Returns the point at the edge, or None if there is no such region."""
    failed = [at for at, measured in list(problem.seen.values())[-_RECENT:] if not defined(measured)]
    if len(failed) < 2:
        return None
    outside = min(failed, key=lambda at: problem.distance(at, x))
    while problem.distance(outside, x) > _BESIDE / 10:
        middle = (x + outside) / 2
        x, outside = (middle, outside) if defined(problem.values(middle)) else (x, middle)
    before = problem.bounds.copy()
    for (variable, side), bound in np.ndenumerate(before):
        step = (2 * side - 1) * _BESIDE * problem.lengths * (np.arange(len(x)) == variable)
        beyond = (np.clip(x + times * step, *before.T) for times in (1, 2, 3))
        if x[variable] != bound and not any(defined(problem.values(at)) for at in beyond):
            problem.bounds[variable, side] = x[variable]
    return None if np.array_equal(problem.bounds, before) else x
