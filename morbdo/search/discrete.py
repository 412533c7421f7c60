"""Local search over discrete values, each set of them judged by its best continuous ones.

Evolution alone settles early on a discrete value, because the next one pays only once the continuous
variables have moved with it.
"""

from dataclasses import replace
from itertools import combinations, islice, product

import numpy as np

from morbdo.arrays import Floats, Ints, norms
from morbdo.elements import split_element
from morbdo.evaluation.model import Model
from morbdo.problem.design import Catalogue
from morbdo.search.local.solver import minimise
from morbdo.search.local.tasks import Solution, Task
from morbdo.search.problem import DeterministicProblem

# The neighbourhoods of a design in its discrete variables.


_SIMILAR = 4  # rows of a catalogue that count as next to a row
_ROWS = 200  # of a catalogue that are tried in all, the most similar first
_PAIRS = 48  # moves of two variables at once


def _ranks(catalogue: Catalogue) -> Floats:
    """rows × columns: each value's rank in its column, which puts all columns on one scale."""
    return np.column_stack([np.sort(column).searchsorted(column) for column in catalogue.columns.values()])


class Neighbours:
    """Three neighbourhoods, in the order in which a local search should try them: `near`, `paired`, `far`.

    Values are counted in *places*: the steps of a whole number, a list of choices, or a catalogue's rows.
    The order of those rows means nothing, so they are compared by their columns.
    """

    def __init__(self, model: Model) -> None:
        self._space = space = model.space
        self._designs = {i: design for i, design in enumerate(space.designs.values()) if design.discrete}
        self._features = {
            i: _ranks(model.problem.inputs.catalogues[split_element(name)[0]])
            for i, name in enumerate(space.design_names)
            if not space.ordered[i]
        }
        self.all = self.near, self.paired, self.far

    def near(self, x: Floats) -> Floats:
        """One variable at a next value."""
        return self._moved(x, [move for column in self._designs for move in self._next(x, column)])

    def paired(self, x: Floats) -> Floats:
        """Two variables at next values."""
        steps = [self._next(x, column) for column in self._designs]
        couples = sorted(combinations(range(len(steps)), 2), key=lambda couple: couple[1] - couple[0])
        moves = (a | b for i, k in couples for a, b in product(steps[i], steps[k]))
        return self._moved(x, list(islice(moves, _PAIRS)))

    def far(self, x: Floats, ordered: bool = True) -> Floats:
        """One variable at any other row of its catalogue or, if `ordered`, 2, 4, 8… places away."""
        moves = []
        for column, design in self._designs.items():
            if column in self._features:
                moves += [{column: float(row)} for row in self._by_likeness(x, column)[_SIMILAR:_ROWS]]
            elif ordered:
                count = len(design.choices) if design.choices else design.upper - design.lower + 1
                strides = 2.0 ** np.arange(1, np.log2(count))
                moves += self._stepped(x, column, np.concatenate([-strides, strides]))
        return self._moved(x, moves)

    def onward(self, origin: Floats, x: Floats) -> Floats:
        """x moved again as it has from `origin`: the pattern move of Hooke and Jeeves."""
        onward = x.copy()
        for column in self._designs.keys() - self._features.keys():
            places = np.array([self._place(x, column) - self._place(origin, column)])
            onward[column] = self._values(x, column, places)[0]
        return onward

    def _next(self, x: Floats, column: int) -> list[dict[int, float]]:
        if column in self._features:
            return [{column: float(row)} for row in self._by_likeness(x, column)[:_SIMILAR]]
        return self._stepped(x, column, np.array([-1.0, 1.0]))

    def _by_likeness(self, x: Floats, column: int) -> Ints:
        features, row = self._features[column], int(x[column])
        order = np.argsort(norms(features - features[row]), kind="stable")
        return order[order != row]

    def _stepped(self, x: Floats, column: int, places: Floats) -> list[dict[int, float]]:
        return [{column: value} for value in np.setdiff1d(self._values(x, column, places), x[column])]

    def _place(self, x: Floats, column: int) -> float:
        choices = self._designs[column].choices
        return x[column] if choices is None else float(np.searchsorted(choices, x[column]))

    def _values(self, x: Floats, column: int, places: Floats) -> Floats:
        design, wanted = self._designs[column], self._place(x, column) + places
        if design.choices is None:
            return np.clip(wanted, design.lower, design.upper)
        return np.array(design.choices)[np.clip(wanted, 0, len(design.choices) - 1).astype(int)]

    @staticmethod
    def _moved(x: Floats, moves: list[dict[int, float]]) -> Floats:
        X = np.tile(x, (len(moves), 1))
        for row, move in zip(X, moves, strict=True):
            row[list(move)] = list(move.values())
        return X


# Local search over discrete values, each set of them judged by its best continuous ones.
#
# Evolution alone settles early on a discrete value, because the next one pays only once the continuous
# variables have moved with it.


def improve_discrete(shifted: DeterministicProblem, task: Task, best: Solution) -> Solution:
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
