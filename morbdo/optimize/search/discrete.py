"""Local search over discrete values, each set of them judged by its best continuous ones.

Evolution alone settles early on a discrete value, because the next one pays only once the continuous
variables have moved with it.
"""

from dataclasses import replace

import numpy as np

from morbdo.arrays import Floats
from morbdo.optimize.search.neighbours import Neighbours
from morbdo.optimize.search.slsqp.batch import minimise
from morbdo.optimize.search.slsqp.tasks import Solution, Task
from morbdo.optimize.shifted import ShiftedProblem


def improve_discrete(shifted: ShiftedProblem, task: Task, best: Solution) -> Solution:
    """From `best`, a solution of the weighted sum `task`, move to other values for as long as that pays."""
    discrete = ~shifted.model.space.continuous
    if not discrete.any() or not best.feasible or task.weights is None:
        return best
    weights = task.weights if task.scale is None else task.weights / task.scale
    neighbours, tried = Neighbours(shifted.model), {best.x[discrete].tobytes()}

    def better(starts: Floats) -> list[Solution]:
        new = {key: x for x in starts if (key := x[discrete].tobytes()) not in tried}
        tried.update(new)
        tasks = [replace(task, start=x, reach=np.inf, near=best.x) for x in new.values()]
        gains = [s for s in minimise(shifted, tasks) if s.feasible and weights @ (s.F - best.F) < 0]
        return sorted(gains, key=lambda solution: float(weights @ solution.F))

    origin = best.x
    while gains := next(filter(None, (better(around(best.x)) for around in neighbours.all)), []):
        before, best = best.x, gains[0]
        best = next(iter(better(_combined(before, gains)[None])), best)
        while further := better(neighbours.onward(origin, best.x)[None]):
            before, best = origin, further[0]
        origin = before
    return best


def _combined(before: Floats, gains: list[Solution]) -> Floats:
    """Each variable as in the best of the solutions that changed it."""
    x = before
    for solution in reversed(gains):
        x = np.where(solution.x != before, solution.x, x)
    return x
