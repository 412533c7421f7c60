"""Pareto local search, which finishes an evolved front where every variable is discrete."""

import numpy as np

from morbdo.arrays import Floats, Ints
from morbdo.model.model import Model
from morbdo.optimize import pareto
from morbdo.optimize.search.neighbours import Neighbours
from morbdo.optimize.search.run import Run
from morbdo.optimize.search.slsqp.batch import distances_to_feasibility
from morbdo.optimize.shifted import ShiftedProblem


class LocalSearch(Run):
    """Tries the neighbours of every design on the front, until none joins it or the `budget` is spent.

    Dominated designs are remembered, since new shifts can rule out what dominated them. Their constraints
    are evaluated only then.
    """

    tolerance = 1e-3

    def __init__(self, model: Model, X: Floats, count: int, budget: int) -> None:
        self._model, self._count, self._budget = model, count, budget
        self._neighbours = Neighbours(model)
        self._X, self._F = X[:0], np.empty((0, len(model.objectives)))
        self._known: set[bytes] = set()
        self._expanded: set[tuple[int, bytes]] = set()
        self._front = self._closest = X[:1]
        self._add(X)

    @property
    def feasible(self) -> bool:
        return len(self._front) > 0

    def advance(self, shifted: ShiftedProblem) -> Floats:
        confirmed: set[bytes] = set()
        while True:
            rows = self._feasible_front(shifted, confirmed)
            if len(rows) > self._count:
                magnitude = self._model.magnitude[self._model.objectives]
                rows = rows[pareto.select(pareto.scaled(self._F[rows], magnitude), self._count)]
            self._front = self._X[rows]
            if self._budget <= 0 or not self._expand(self._front if len(rows) else self._closest):
                return self._front if len(rows) else self._closest

    def complete(self, shifted: ShiftedProblem) -> Floats:
        return self._front

    def repair(self, shifted: ShiftedProblem, missed: Floats) -> Floats:
        before = {x.tobytes() for x in self._front}
        X = self.advance(shifted)
        return X[[x.tobytes() not in before for x in X]]

    def _feasible_front(self, shifted: ShiftedProblem, confirmed: set[bytes]) -> Ints:
        """Forget the infeasible designs until the nondominated ones are all `confirmed` to be feasible."""
        while True:
            rows = pareto.nondominated(self._F)
            sure = np.array([x.tobytes() in confirmed for x in self._X[rows]], dtype=bool)
            if sure.all():
                return rows
            doubtful = rows[~sure]
            if confirmed:  # one batch for all that could take their place, rather than one for each layer
                feasible = self._F[[x.tobytes() in confirmed for x in self._X]]
                doubtful = np.union1d(doubtful, np.flatnonzero(~pareto.dominated(self._F, feasible)))
            fails = distances_to_feasibility(shifted, self._X[doubtful]) > 0
            self._F[doubtful] = self._model.F(self._X[doubtful])  # a quantile moves with the shifts
            confirmed.update(x.tobytes() for x in self._X[doubtful[~fails]])
            self._X, self._F = (np.delete(table, doubtful[fails], axis=0) for table in (self._X, self._F))

    def _expand(self, X: Floats) -> bool:
        """Add the nearest kind of neighbour that some design has not had yet. False if all have had all."""
        for kind, around in enumerate(self._neighbours.all):
            new = [x for x in X if (kind, x.tobytes()) not in self._expanded]
            if new:
                self._expanded.update((kind, x.tobytes()) for x in new)
                self._add(np.vstack([around(x) for x in new]))
                return True
        return False

    def _add(self, X: Floats) -> None:
        new = dict(
            list({key: x for x in X if (key := x.tobytes()) not in self._known}.items())[: self._budget]
        )
        if new:
            self._known.update(new)
            self._budget -= len(new)
            F = self._model.F(X := np.array(list(new.values())))
            defined = np.isfinite(F).all(axis=1)
            self._X, self._F = np.vstack([self._X, X[defined]]), np.vstack([self._F, F[defined]])
