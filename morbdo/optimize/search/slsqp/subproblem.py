"""One task's view of the shifted problem: its values and gradients, asked for as seldom as may be."""

from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats, Ints, norms
from morbdo.optimize.search.slsqp.lockstep import Ask
from morbdo.optimize.search.slsqp.tasks import Task
from morbdo.optimize.shifted import Measured, ShiftedProblem
from morbdo.reliability.mpp.points import Points

_BESIDE = 1e-4  # in the unit box


@dataclass(frozen=True)
class Values:
    """A question for the objectives and limits at a design."""

    x: Floats
    points: Points
    following: bool


@dataclass(frozen=True)
class Gradients:
    """A question for the gradients of the objectives and of some limits."""

    x: Floats
    measured: Measured
    rows: Ints  #: of the measured points


class Stalled(Exception):
    """SLSQP is getting nowhere, or wants a gradient at a point that failed."""


class Subproblem:
    """One task's functions over z, the continuous variables in the unit box, each computed once."""

    def __init__(self, shifted: ShiftedProblem, task: Task, points: Points, ask: Ask) -> None:
        self.model, self.task, self._points, self._ask = shifted.model, task, points, ask
        space = self.model.space
        self._free = space.continuous
        self.start = np.clip(space.unit(task.start)[self._free], 0, 1)
        self.bounds = np.tile([0.0, 1.0], (len(self.start), 1))
        self.seen: dict[bytes, tuple[Floats, Measured]] = {}
        self._rows = np.zeros((len(points), len(self.start)))
        self._last: tuple[Floats, Floats] | None = None
        #: The size of each constraint's gradient, as far as it is known.
        self.sizes = self.model.magnitude[points.constraint]

    def design(self, z: Floats) -> Floats:
        space, x = self.model.space, self.task.start.copy()
        lower, upper = space.lower[self._free], space.upper[self._free]
        moved = np.where(z > 1 - 1e-12, upper, np.where(z < 1e-12, lower, lower + z * (upper - lower)))
        x[self._free] = np.where(z == self.start, x[self._free], moved)  # unmoved values keep every bit
        return x

    def values(self, z: Floats) -> Measured:
        key = z.tobytes()
        if key not in self.seen:
            measured = self._ask(Values(self.design(z), self._points, self.task.following))
            self.seen[key] = z.copy(), measured
            if defined(measured):
                self._points = measured.points  # a double loop starts its next search here
        return self.seen[key][1]

    def gradients(self, z: Floats) -> tuple[Floats, Floats]:
        """Of the objectives and the limits. A limit far from zero keeps the gradient that it had."""
        if self._last is None or not np.array_equal(z, self._last[0]):
            measured = self.values(z)
            if not defined(measured):
                raise Stalled
            reach = self.task.reach if self._last is None else max(2 * float(norms(z - self._last[0])), 1e-3)
            rows = np.flatnonzero(measured.limits > -reach * self.sizes)
            result, count = self._ask(Gradients(self.design(z), measured, rows)), len(measured.F)
            self._rows[rows] = result[count:] * measured.factors[rows, None]
            self.sizes = np.where(self._rows.any(axis=1), norms(self._rows), self.sizes)
            self._last = z.copy(), result[:count]
        return self._last[1], self._rows

    def defined_start(self) -> Floats | None:
        """A point at or near the start where everything has a value."""
        # A model may fail at one point and not beside it.
        generic = 0.5 - self.start + 0.3 * np.cos(np.arange(len(self.start)))
        trials = self.start, np.clip(self.start + 1e-5 * generic, 0, 1)
        return next((z for z in trials if defined(self.values(z))), None)

    def bound_failure(self, z: Floats) -> Floats | None:
        """If SLSQP has run into a region where the model fails, bound the variables that lead there, so
        that the others can move. Returns the point at the edge, or None if there is no such region."""
        failed = [at for at, measured in list(self.seen.values())[-12:] if not defined(measured)]
        if len(failed) < 2:
            return None
        outside = min(failed, key=lambda at: float(norms(at - z)))
        while norms(outside - z) > _BESIDE / 10:
            middle = (z + outside) / 2
            z, outside = (middle, outside) if defined(self.values(middle)) else (z, middle)
        before = self.bounds.copy()
        for (variable, side), bound in np.ndenumerate(before):
            step = (2 * side - 1) * _BESIDE * (np.arange(len(z)) == variable)
            beyond = (np.clip(z + times * step, *before.T) for times in (1, 2, 3))
            if z[variable] != bound and not any(defined(self.values(at)) for at in beyond):
                self.bounds[variable, side] = z[variable]
        return None if np.array_equal(self.bounds, before) else z


def defined(measured: Measured) -> bool:
    """Whether everything has a value."""
    return bool(np.isfinite(measured.F).all() and np.isfinite(measured.limits).all())
