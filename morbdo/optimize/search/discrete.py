"""Local search over discrete values, each set of them judged by its best continuous ones.

Evolution alone settles early on a discrete value, because the next one pays only once the continuous
variables have moved with it.
"""

from dataclasses import replace
from itertools import combinations, islice, product

import numpy as np

from morbdo.arrays import Floats
from morbdo.optimize.search.slsqp.batch import minimise
from morbdo.optimize.search.slsqp.tasks import Solution, Task
from morbdo.optimize.shifted import ShiftedProblem

_MOVES = 20
_PAIRS = 24  # moves of two variables at once that are tried where no single one helps


def improve_discrete(shifted: ShiftedProblem, task: Task, best: Solution) -> Solution:
    """From `best`, a solution of the weighted sum `task`, move to neighbouring values while that pays."""
    space = shifted.model.space
    if space.continuous.all() or not best.feasible or task.weights is None:
        return best
    weights = task.weights if task.scale is None else task.weights / task.scale
    discrete = {column: d for column, d in enumerate(space.designs.values()) if d.discrete}
    tried = {best.x[~space.continuous].tobytes()}

    def better(moves: list[dict[int, float]]) -> Solution | None:
        starts: list[Floats] = []
        for move in moves:
            x = best.x.copy()
            x[list(move)] = list(move.values())
            if (key := x[~space.continuous].tobytes()) not in tried:
                tried.add(key)
                starts.append(x)
        solutions = minimise(shifted, [replace(task, start=x, reach=np.inf) for x in starts])
        gains = [s for s in solutions if s.feasible and weights @ (s.F - best.F) < 0]
        return min(gains, key=lambda s: float(weights @ s.F), default=None)

    for _ in range(_MOVES):
        steps = [[{column: value} for value in d.beside(best.x[column])] for column, d in discrete.items()]
        pairs = (a | b for one, other in combinations(steps, 2) for a, b in product(one, other))
        found = better([move for own in steps for move in own]) or better(list(islice(pairs, _PAIRS)))
        if found is None:
            break
        best = found
    return best
