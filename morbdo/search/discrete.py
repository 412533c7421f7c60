"""Local search over discrete variables: whole numbers, lists of choices, and the rows of catalogues.

Evolution alone settles early on a discrete value, because the next value pays only once the continuous
variables have moved with it. `improve_discrete` therefore judges each set of discrete values by its best
continuous ones. `ParetoLocalSearch` finishes a search in which every variable is discrete.
"""

import math
from dataclasses import dataclass, replace
from itertools import combinations, compress, islice, product

import numpy as np

from morbdo.arrays import Floats, Ints, norms
from morbdo.elements import split_element
from morbdo.evaluation.model import Model
from morbdo.problem.design import Catalogue
from morbdo.search import pareto
from morbdo.search.local.solver import minimise
from morbdo.search.local.tasks import Solution, Task, designs_of
from morbdo.search.problem import DeterministicProblem, worst_violations
from morbdo.search.run import Run

_Move = dict[int, float]  # new values, by the column of their variable


@dataclass(frozen=True)
class _NeighbourhoodSizes:
    """Counts that bound the cost of looking around one design."""

    similar_rows: int = 4  #: the rows of a catalogue that count as adjacent to a row
    rows: int = 200  #: the most rows of a catalogue that are tried in all, the most similar first
    pairs: int = 48  #: the most moves of two variables at once
    choices: int = 64  #: the most sets of discrete values that are tried at a time in search of feasibility


_SIZES = _NeighbourhoodSizes()


def improve_discrete(problem: DeterministicProblem, task: Task, best: Solution) -> Solution:
    """Variable neighbourhood descent from `best`, a solution of the weighted sum `task`.

    The task is solved at each neighbour's discrete values, in the first neighbourhood that holds an
    improvement. Then all of those improvements are tried together, and pattern moves go on in the same
    direction for as long as they pay. The search ends when no neighbourhood holds an improvement.
    """
    discrete = ~problem.model.space.continuous
    if not discrete.any() or not best.feasible or task.weights is None:
        return best
    weights = task.weights if task.scale is None else task.weights / task.scale
    neighbours, tried = Neighbours(problem.model), {best.x[discrete].tobytes()}

    def improvements(starts: Floats) -> list[Solution]:
        """Solve from the starts whose discrete values are new. Returns those that beat `best`, best first."""
        new = {key: x for x in starts if (key := x[discrete].tobytes()) not in tried}
        tried.update(new)
        tasks = [replace(task, start=x, reach=np.inf, near=best.x) for x in new.values()]
        better = better_of(minimise(problem, tasks))
        # Those were held to the points of `best`, but a design that has missed before has stricter ones.
        if better and (misses := worst_violations(problem, designs_of(better)) > 0).any():
            again = minimise(problem, [replace(task, start=s.x) for s in compress(better, misses)])
            better = better_of([*compress(better, ~misses), *again])
        return better

    def better_of(solutions: list[Solution]) -> list[Solution]:
        better = [s for s in solutions if s.feasible and weights @ (s.F - best.F) < 0]
        return sorted(better, key=lambda solution: float(weights @ solution.F))

    def nearest_improvements() -> list[Solution]:
        for neighbourhood in neighbours.in_order:
            if better := improvements(neighbourhood(best.x)):
                return better
        return []

    origin = best.x  # of the pattern, which keeps growing while its moves pay
    while better := nearest_improvements():
        before, best = best.x, better[0]
        if together := improvements(combined(before, designs_of(better))[None]):
            best = together[0]
        while further := improvements(neighbours.pattern_move(origin, best.x)[None]):
            before, best = origin, further[0]
        origin = before
    return best


def combined(before: Floats, X: Floats) -> Floats:
    """The design `before`, with each variable as in the first of the designs X that changed it."""
    return X[(before != X).argmax(axis=0), np.arange(len(before))]


class ParetoLocalSearch(Run):
    """Pareto local search (Paquete, Chiarandini and Stützle, 2004), from the designs X.

    It tries the neighbours of every design on the front, until all have been tried or `budget` designs have
    been evaluated. The front has at most `count` designs. Dominated designs are remembered, since a later
    cycle can rule out what dominated them. Their constraints are evaluated only then.
    """

    tolerance = 1e-3

    def __init__(self, model: Model, X: Floats, count: int, budget: int) -> None:
        self._model, self._count, self._budget = model, count, budget
        self._neighbours = Neighbours(model)
        self._X, self._F = (
            X[:0],
            np.empty((0, len(model.objectives))),
        )  # all that are not known to be infeasible
        self._evaluated: set[bytes] = set()
        self._expanded: set[tuple[int, bytes]] = set()  # the neighbourhood's number, and the design
        self._front = self._closest = X[:1]
        self._add(X)

    @property
    def feasible(self) -> bool:
        return len(self._front) > 0

    def advance(self, problem: DeterministicProblem) -> Floats:
        feasible: set[bytes] = set()
        while True:
            rows = self._feasible_front(problem, feasible)
            if len(rows) > self._count:
                magnitude = self._model.magnitude[self._model.objectives]
                rows = rows[pareto.select(pareto.scaled(self._F[rows], magnitude), self._count)]
            self._front = self._X[rows]
            best = self._front if len(rows) else self._closest
            if self._budget <= 0 or not self._expand(best):
                return best

    def complete(self, problem: DeterministicProblem) -> Floats:
        return self._front

    def repair(self, problem: DeterministicProblem, missed: Floats) -> Floats:
        before = self._front
        X = self.advance(problem)
        return X[~pareto.among(X, before)]

    def _feasible_front(self, problem: DeterministicProblem, feasible: set[bytes]) -> Ints:
        """Check the nondominated designs and forget the infeasible, until all are in the set `feasible`."""
        while True:
            rows = pareto.nondominated(self._F)
            checked = np.array([x.tobytes() in feasible for x in self._X[rows]], dtype=bool)
            if checked.all():
                return rows
            unchecked = rows[~checked]
            if feasible:  # one batch for all that could take their place, rather than one for each layer
                known = self._F[[x.tobytes() in feasible for x in self._X]]
                unchecked = np.union1d(unchecked, np.flatnonzero(~pareto.dominated(self._F, known)))
            fails = worst_violations(problem, self._X[unchecked]) > 0
            self._F[unchecked] = self._model.F(self._X[unchecked])  # a quantile changes from cycle to cycle
            feasible.update(x.tobytes() for x in self._X[unchecked[~fails]])
            self._X, self._F = (np.delete(table, unchecked[fails], axis=0) for table in (self._X, self._F))

    def _expand(self, X: Floats) -> bool:
        """Add the first neighbourhood that some of the designs have not had yet. False if there is none."""
        for number, neighbourhood in enumerate(self._neighbours.in_order):
            new = [x for x in X if (number, x.tobytes()) not in self._expanded]
            if new:
                self._expanded.update((number, x.tobytes()) for x in new)
                self._add(np.vstack([neighbourhood(x) for x in new]))
                return True
        return False

    def _add(self, X: Floats) -> None:
        """Evaluate the objectives of the new designs, within the budget, and keep those that have values."""
        unknown = {key: x for x in X if (key := x.tobytes()) not in self._evaluated}
        new = dict(islice(unknown.items(), self._budget))
        if new:
            self._evaluated.update(new)
            self._budget -= len(new)
            X = np.array(list(new.values()))
            F = self._model.F(X)
            defined = np.isfinite(F).all(axis=1)
            self._X, self._F = np.vstack([self._X, X[defined]]), np.vstack([self._F, F[defined]])


class Neighbours:
    """Three neighbourhoods of a design x in its discrete variables. Each returns designs as rows.

    A whole number or a list of choices is ordered, and moves by *places* in that order. The order of a
    catalogue's rows means nothing, so rows are compared by their values instead.
    """

    def __init__(self, model: Model) -> None:
        space = model.space
        self._designs = {i: design for i, design in enumerate(space.designs.values()) if design.discrete}
        self._catalogues = {
            i: _column_ranks(model.problem.inputs.catalogues[split_element(name)[0]])
            for i, name in enumerate(space.design_names)
            if not space.ordered[i]
        }
        #: The order in which a local search should try them.
        self.in_order = self.near, self.paired, self.far

    def near(self, x: Floats) -> Floats:
        """One variable at an adjacent value."""
        return _moved(x, [move for column in self._designs for move in self._adjacent(x, column)])

    def paired(self, x: Floats) -> Floats:
        """Two variables at adjacent values. Variables that were stated close together are paired first."""
        steps = [self._adjacent(x, column) for column in self._designs]
        couples = sorted(combinations(range(len(steps)), 2), key=lambda couple: couple[1] - couple[0])
        moves = (a | b for i, k in couples for a, b in product(steps[i], steps[k]))
        return _moved(x, list(islice(moves, _SIZES.pairs)))

    def far(self, x: Floats, ordered: bool = True) -> Floats:
        """One variable at a less similar row of its catalogue or, if `ordered`, 2, 4, 8… places away."""
        moves = []
        for column, design in self._designs.items():
            if column in self._catalogues:
                rows = self._by_similarity(x, column)[_SIZES.similar_rows : _SIZES.rows]
                moves += [{column: float(row)} for row in rows]
            elif ordered:
                count = len(design.choices) if design.choices else design.upper - design.lower + 1
                strides = 2.0 ** np.arange(1, np.log2(count))
                moves += self._stepped(x, column, np.concatenate([-strides, strides]))
        return _moved(x, moves)

    def choices(self, x: Floats) -> Floats:
        """x with every set of discrete values, if there are few; or else with its nearest single moves."""
        counts = [len(d.choices) if d.choices else int(d.upper - d.lower) + 1 for d in self._designs.values()]
        if math.prod(counts) > _SIZES.choices:
            return np.vstack([self.near(x), self.far(x)])[: _SIZES.choices]
        values = [d.choices or np.arange(d.lower, d.upper + 1) for d in self._designs.values()]
        return _moved(x, [dict(zip(self._designs, each, strict=True)) for each in product(*values)])

    def pattern_move(self, origin: Floats, x: Floats) -> Floats:
        """x with its ordered variables moved again as they have from `origin` (Hooke and Jeeves, 1961)."""
        onward = x.copy()
        for column in self._designs.keys() - self._catalogues.keys():
            places = np.array([self._place(x, column) - self._place(origin, column)])
            onward[column] = self._values(x, column, places)[0]
        return onward

    def _adjacent(self, x: Floats, column: int) -> list[_Move]:
        if column in self._catalogues:
            return [{column: float(row)} for row in self._by_similarity(x, column)[: _SIZES.similar_rows]]
        return self._stepped(x, column, np.array([-1.0, 1.0]))

    def _by_similarity(self, x: Floats, column: int) -> Ints:
        """The other rows of a catalogue, the nearest to x's own row first."""
        ranks, row = self._catalogues[column], int(x[column])
        order = np.argsort(norms(ranks - ranks[row]), kind="stable")
        return order[order != row]

    def _stepped(self, x: Floats, column: int, places: Floats) -> list[_Move]:
        """The distinct moves of an ordered variable by these numbers of places."""
        return [{column: value} for value in np.setdiff1d(self._values(x, column, places), x[column])]

    def _place(self, x: Floats, column: int) -> float:
        choices = self._designs[column].choices
        return x[column] if choices is None else float(np.searchsorted(choices, x[column]))

    def _values(self, x: Floats, column: int, places: Floats) -> Floats:
        """The values that lie these numbers of places from x's, or as far as the variable goes."""
        design, wanted = self._designs[column], self._place(x, column) + places
        if design.choices is None:
            return np.clip(wanted, design.lower, design.upper)
        return np.array(design.choices)[np.clip(wanted, 0, len(design.choices) - 1).astype(int)]


def _column_ranks(catalogue: Catalogue) -> Floats:
    """Each value's rank in its column, which puts all columns on one scale; shape (rows, columns)."""
    return np.column_stack([np.sort(column).searchsorted(column) for column in catalogue.columns.values()])


def _moved(x: Floats, moves: list[_Move]) -> Floats:
    """A copy of x for each move."""
    X = np.tile(x, (len(moves), 1))
    for row, move in zip(X, moves, strict=True):
        row[list(move)] = list(move.values())
    return X
