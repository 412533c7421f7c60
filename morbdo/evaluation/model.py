"""`Model`: a problem under evaluation. The algorithms get all their values and gradients from it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from morbdo.arrays import Bools, Floats, Ints
from morbdo.evaluation.chain_rule import ChainRule
from morbdo.evaluation.derivative_check import check_derivatives
from morbdo.evaluation.derivatives import DerivativeProvider, FiniteDifferences, variable_sizes
from morbdo.evaluation.evaluator import Evaluator
from morbdo.evaluation.precision import (
    DOUBLE_PRECISION,
    common_within_arrays,
    in_decades,
    measure_precision,
    precision_near,
)
from morbdo.evaluation.runner import Runner
from morbdo.problem.function import Function
from morbdo.problem.problem import ReliabilityProblem
from morbdo.problem.space import Space


@dataclass(frozen=True)
class StartupSettings:
    """Where a model evaluates its functions first, to learn their sizes, magnitudes and noise."""

    #: The most sets of three points that are tried, until all responses have values at two points of a set.
    attempts: int = 4
    #: How far the first set lies from the centre in each design variable, as shares of its working range.
    #: They are near it, since a model is likeliest to work there. Later sets lie anywhere in the box.
    distances: tuple[float, ...] = (0.02, 0.06, 0.1)
    #: The range of the random factors on those distances, so that no two variables move alike.
    jitter: tuple[float, float] = (0.7, 1.0)


_STARTUP = StartupSettings()
#: `Model.at_zero` spends a gradient only where |g| ≤ this × its relative tolerance × the magnitude of g.
_POSSIBLY_ZERO = 100
_INDEX_MAGNITUDE = 10.0  # of a response that is a reliability index


class Model:
    """Evaluates one problem for the length of a run.

    A *response* is an index into ``problem.responses``: the constraints, and then the objectives with the
    sign that is minimised. A *point* holds a value of every design variable and random parameter. Each method
    takes many points and responses in one call, so that they can be vectorised or run in parallel. A response
    is NaN where the model fails.

    Making a model evaluates every function at a few points, so that a broken one fails at once.

    Parameters
    ----------
    centre
        The design near which those points lie; the problem's start by default.
    objectives
        False if only constraints will be asked for.
    probes
        The points to evaluate first, in place of three near `centre`.

    Attributes
    ----------
    problem
        The problem with the sizes of its outputs learnt, and each element of an array a response of its own.
    constraints, objectives
        The responses of each kind.
    precision
        Per response: its relative noise, as stated or as measured by `morbdo.evaluation.precision`.
    element_labels
        An array's name → the labels of its elements, for results.
    offsets
        Per response: a constant that is added to it. A positive one makes a constraint stricter.
    derivatives
        The provider of all gradients.
    differentiated
        Per response: whether it depends on a function whose own derivatives are used.
    estimators
        Response → its `StatisticEstimator`, for each objective that is a statistic. Such a response depends
        only on the design variables of a point.
    risks, events
        Response → its `RiskEstimator`, of which the same holds; and by name, the events that those follow.
    """

    def __init__(
        self,
        problem: ReliabilityProblem,
        runner: Runner | None = None,
        centre: Floats | None = None,
        objectives: bool = True,
        probes: Floats | None = None,
    ) -> None:
        self.space, self._runner = problem.space, runner or Runner()
        self.budget, self.monitor = self._runner.budget, self._runner.monitor
        self.evaluator = Evaluator(problem.with_sizes({}), self._runner)
        centre = self.space.start() if centre is None else centre
        points, values, spanned = self._first_values(centre, objectives, probes)

        self.problem = problem = self.evaluator.problem
        count = len(problem.responses)
        self.constraints = np.arange(len(problem.constraints))
        self.objectives = np.arange(count - len(problem.objectives), count)
        self.precision = np.full(count, max(problem.precision or 0, DOUBLE_PRECISION))
        self.offsets = np.zeros(count)
        self.derivatives: DerivativeProvider = FiniteDifferences(problem.graph.reads.shape)
        self.differentiated = np.zeros(count, dtype=bool)
        self.estimators = self._new_estimators() if objectives else {}
        self.risks: dict[int, RiskEstimator] = {}
        self.events: dict[str | None, Any] = {}
        for system, gate in problem.graph.systems.items():
            gate.check_size(problem.responses[system].name)
        self.element_labels = problem.element_labels()
        # These two are changed in place, so that the copies which `offset_by` makes share what is learnt.
        self._magnitude = np.ones(count)
        self._discontinuous = np.zeros(count, dtype=bool)
        if values.size:
            self._measure(points, values, spanned)
        if problem.graph.jacobians and self._runner.runs_all(list(problem.graph.jacobians)):
            self.derivatives = chain_rule = ChainRule(self.evaluator)
            self.differentiated = chain_rule.chained
            best = points[np.isfinite(values).sum(axis=1).argmax()]
            check_derivatives(self.evaluator, chain_rule.derivatives, best, self.precision[: values.shape[1]])
        stated = zip(self.objectives.tolist(), problem.risks, strict=True)
        self.risks = {
            response: risk.estimator(self, response) for response, risk in stated if risk and objectives
        }
        self._inherit_precision()

    @property
    def calls(self) -> dict[str, int]:
        """Function name → points evaluated so far."""
        graph = self.problem.graph
        names = [function.counted_as for function in (*graph.functions, *graph.jacobians.values())]
        return {name: self._runner.calls[name] for name in names}

    @property
    def large(self) -> bool:
        """Whether the methods for many variables are used; see `ReliabilityProblem.large`."""
        return self.problem.large(any(map(self.is_pointwise, self.problem.graph.functions)))

    def differentiated_by(self, function: Function) -> set[str]:
        """The inputs by which a function has given derivatives; all of them, until it has been asked."""
        if not isinstance(self.derivatives, ChainRule) or function not in self.problem.graph.jacobians:
            return set()
        return self.derivatives.derivatives.given.get(function, set(function.inputs))

    def is_pointwise(self, function: Function) -> bool:
        """Whether a function is declared to take one point at a time, or has been found to."""
        return function in self.evaluator.callers and self.evaluator.callers[function].pointwise

    @property
    def magnitude(self) -> Floats:
        """Per response: roughly how much it changes across the working box. Positive, and read-only."""
        magnitude = self._magnitude.copy() if self.risks else self._magnitude
        for response, risk in self.risks.items():
            magnitude[response] = _INDEX_MAGNITUDE if risk.in_beta else magnitude[response]
        return _read_only_view(magnitude)

    def limit_magnitude(self, responses: Ints, most: Floats) -> None:
        """Lower the magnitudes of some responses, once a search has found them smaller where it matters."""
        self._magnitude[responses] = np.minimum(self._magnitude[responses], most)

    @property
    def discontinuous(self) -> Bools:
        """Per response: whether a jump has been found in it, anywhere in this run. Read-only."""
        return _read_only_view(self._discontinuous)

    def mark_discontinuous(self, responses: Ints) -> None:
        """Record that these responses jump, so that later searches do not rely on their gradients alone."""
        self._discontinuous[responses] = True

    def values(self, points: Floats, responses: Ints) -> Floats:
        """``responses[i]`` at ``points[i]``, for each i."""
        return self.entries(points, np.arange(len(points)), responses)

    def entries(self, points: Floats, rows: Ints, responses: Ints) -> Floats:
        """``responses[i]`` at ``points[rows[i]]``, for each i."""
        evaluate = self._entries_with_statistics if self.estimators else self.evaluator
        if not self.risks:
            return evaluate(points, rows, responses) + self.offsets[responses]
        values, plain = np.empty(len(rows)), ~self.is_risk(responses)
        values[plain] = evaluate(points, rows[plain], responses[plain])
        for response, risk in self.risks.items():
            if len(own := np.flatnonzero(responses == response)):
                values[own] = risk.values(points[rows[own]][:, self.space.design_columns])
        return values + self.offsets[responses]

    def table(self, points: Floats, responses: Ints, remember: bool = True) -> Floats:
        """Each response at every point, shape (points, responses). Random samples need not be remembered."""
        responses = np.asarray(responses, dtype=np.intp)
        if (estimated := [*self.estimators, *self.risks]) and np.isin(responses, estimated).any():
            rows = np.repeat(np.arange(len(points)), len(responses))
            return self.entries(points, rows, np.tile(responses, len(points))).reshape(-1, len(responses))
        values = self.evaluator.table(points, responses, remember)
        values += self.offsets[responses]
        return values

    def F(self, X: Floats) -> Floats:
        """The objectives at the means, or their statistics, signed for minimising: (designs, objectives)."""
        return self.table(self.space.means(X), self.objectives)

    def sources(self, points: Floats, remember: bool = False) -> Floats:
        """Each objective with the user's sign, or the source of a statistic: shape (points, objectives)."""
        negated = self.problem.graph.upper.fixed[self.objectives] == np.inf
        return self.evaluator.table(points, self.objectives, remember) * np.where(negated, -1.0, 1.0)

    def update_statistics(self, X: Floats, accumulate: bool = False) -> float:
        """Adapt every statistic to the designs X. Returns the most that any has moved, in β.

        See `StatisticEstimator.update`. Between two such calls, the objectives are fixed functions.
        """
        if not len(X):
            return 0.0
        moves = [estimator.update(self, X, accumulate) for estimator in self.estimators.values()]
        return max([0.0, *moves, *(risk.update(X) for risk in self.risks.values())])

    def objectives_at(self, X: Floats) -> Floats:
        """As `F`, but with the user's signs, and with the statistics first adapted to these very designs."""
        self.update_statistics(X)
        return self.as_stated(X, self.F(X))

    def as_stated(self, X: Floats, F: Floats) -> Floats:
        """The objectives F of the designs X with the user's signs, and a probability for its index."""
        F = F * np.where(self.problem.maximized, -1.0, 1.0) + 0.0
        for column, response in enumerate(self.objectives.tolist()):
            if response in self.risks and self.risks[response].in_beta:
                F[:, column] = ndtr(-self.risks[response].events[0].at_anchors(X))
        return F

    @property
    def first_objective(self) -> int:
        """The responses before this one are the constraints, and the parts of systems and risks."""
        return int(self.objectives[0])

    def is_risk(self, responses: Ints) -> Bools:
        """Which of these responses are taken from the indices of events, and not from a function."""
        return np.isin(responses, list(self.risks))

    def is_system(self, responses: Ints) -> Bools:
        """Which of these responses are systems, or are summed over discrete states as a system is."""
        return np.isin(responses, list(self.problem.graph.systems))

    def _new_estimators(self) -> dict[int, "StatisticEstimator"]:
        stated = zip(self.objectives.tolist(), self.problem.statistics, self.problem.maximized, strict=True)
        return {
            response: statistic.estimator(self.evaluator, response, -1.0 if maximized else 1.0)
            for response, statistic, maximized in stated
            if statistic is not None
        }

    def _entries_with_statistics(self, points: Floats, rows: Ints, responses: Ints) -> Floats:
        """`entries` without the offsets. The points of all the estimators join the others in one batch."""
        plain = ~np.isin(responses, list(self.estimators))
        batch, asked, pending = [points], [responses[plain]], []
        for response, estimator in self.estimators.items():
            if len(own := np.flatnonzero(responses == response)):
                X = points[rows[own]][:, self.space.design_columns]
                owner, u = estimator.place(X)
                batch.append(self.space.points(X[owner], u))
                asked.append(np.full(len(owner), response))
                pending.append((estimator, own, owner, u))
        joined = np.vstack(batch)
        joined_rows = np.append(rows[plain], np.arange(len(points), len(joined)))
        values = self.evaluator(joined, joined_rows, np.concatenate(asked))

        result, parts = np.empty(len(rows)), np.split(values, np.cumsum([len(part) for part in asked])[:-1])
        result[plain] = parts[0]
        for (estimator, own, owner, u), part in zip(pending, parts[1:], strict=True):
            result[own] = estimator.reduce(owner, u, part, len(own))
        return result

    def normal_gradient(self, X: Floats, u: Floats, responses: Ints, values: Floats) -> tuple[Floats, Floats]:
        """The gradient over u of ``responses[i]`` at T(u[i]; X[i]), where its value is ``values[i]``.

        Returns the gradients, shape (n, axes), and the absolute noise of the values, shape (n,).
        """
        points = self.space.points(X, u)
        gradient = self.random_gradient(points, responses, values)
        noise = self.precision[responses] * self._change_over_sizes(points, responses, gradient)
        return self.space.normal_gradient(X, u, gradient), noise

    def random_gradient(self, points: Floats, responses: Ints, values: Floats) -> Floats:
        """The gradient by the random variables themselves: shape (n, variables), with zeros for the rest."""
        random = np.zeros(points.shape[1], dtype=bool)
        random[self.space.random_columns], random[self.space.stepped] = True, False
        return self.gradient(points, responses, values, random)

    def design_gradient(
        self, X: Floats, u: Floats, nominal: Bools, responses: Ints, values: Floats
    ) -> Floats:
        """The gradient over the design variables, each in units of its range: shape (n, design variables).

        Row i is that of ``responses[i]`` at T(u[i]; X[i]) with u held, or at the means if ``nominal[i]``.
        """
        points = self.space.points(X, u, nominal)
        gradient = self.gradient(points, responses, values, self.space.design_inputs())
        return self.space.design_gradient(X, u, nominal, gradient)

    def at_zero(self, points: Floats, responses: Ints, values: Floats, within: float) -> Bools:
        """Whether each value is zero, but for noise or a relative change `within` of the design variables.

        The test is |g| ≤ max(within, ε) Σ |s ∂g/∂x|, over the design variables x with their sizes s.
        """
        tolerance = np.maximum(within, self.precision[responses])
        close = np.abs(values) <= _POSSIBLY_ZERO * tolerance * self.magnitude[responses]
        points, responses, values = points[close], responses[close], values[close]
        gradient = self.gradient(points, responses, values, self.space.design_inputs())
        change = self._change_over_sizes(points, responses, gradient)
        close[close] = np.abs(values) <= tolerance[close] * change
        return close

    def gradient(self, points: Floats, responses: Ints, values: Floats, columns: Bools) -> Floats:
        """The gradients in some `columns`, shape (n, variables). They are zero where a value is NaN or ±∞."""
        wanted = self.problem.graph.reads[responses] & columns & np.isfinite(values)[:, None]
        statistic = np.isin(responses, list(self.estimators)) & self.differentiated[responses]
        indirect = statistic | self.is_risk(responses)
        gradients = self.derivatives.gradients(self, points, responses, values, wanted & ~indirect[:, None])
        for response, risk in self.risks.items():
            if len(own := np.flatnonzero((responses == response) & np.isfinite(values))):
                X = points[np.ix_(own, self.space.design_columns)]
                gradients[np.ix_(own, self.space.design_columns)] = risk.gradients(X)
        for row in np.flatnonzero(statistic & wanted.any(axis=1)):
            gradients[row, self.space.design_columns] = self._statistic_gradient(points[row], responses[row])
        return gradients

    def _statistic_gradient(self, point: Floats, response: int) -> Floats:
        """Over the design variables: the statistic is differenced on the tangent planes of its source."""
        space, estimator, source = self.space, self.estimators[response], self.without_statistics()
        X, precision = point[None, space.design_columns], self.precision[[response]]
        owner, u = estimator.place(X)
        responses = np.full(len(u), response)
        values = self.evaluator(space.points(X[owner], u), np.arange(len(u)), responses)
        slopes = source.design_gradient(X[owner], u, np.zeros(len(u), dtype=bool), responses, values)
        steps = np.sqrt(precision) * variable_sizes(space, point[None], precision)[0, space.design_columns]
        moved = np.vstack([values + (slopes * steps / space.span).T, values])
        owners = np.repeat(np.arange(len(moved)), len(u))
        found = estimator.reduce(owners, np.tile(u, (len(moved), 1)), moved.ravel(), len(moved))
        return np.nan_to_num((found[:-1] - found[-1]) / steps)

    def _change_over_sizes(self, points: Floats, responses: Ints, gradient: Floats) -> Floats:
        """Σ |s ∂g/∂x|: how much each response changes if every variable x changes by its own size s."""
        return np.abs(gradient * variable_sizes(self.space, points, self.precision[responses])).sum(axis=1)

    def without_statistics(self) -> "Model":
        """A model that shares this one's evaluations and counts, with statistics' sources in their place."""
        model = copy.copy(self)
        model.estimators, model.risks = {}, {}
        return model

    def with_members(self) -> "Model":
        """The same without offsets, and with the members of systems among its `constraints`."""
        model = self.without_statistics()
        model.constraints, model.offsets = np.arange(self.first_objective), np.zeros(len(self.offsets))
        return model

    def offset_by(self, offsets: Floats) -> "Model":
        """A model that shares this one's evaluations and counts, with responses higher by `offsets`."""
        model = copy.copy(self)
        model.offsets = self.offsets + offsets
        return model

    def focus(self, centre: Floats, lower: Floats, upper: Floats) -> None:
        """Take a new working box, and measure magnitudes and noise again, near the design `centre`."""
        self.problem = copy.copy(self.problem)
        self.space = self.problem.space = self.space.focused(lower, upper)
        self._measure(*self._first_values(centre, True, None))

    def finds_more_noise(self, X: Floats) -> bool:
        """Measure the noise near the designs X, unless it is stated. Returns whether any precision rose."""
        before, is_constraint = self.precision.copy(), np.arange(len(self.precision)) < self.first_objective
        for design in X if self.problem.precision is None else ():
            plain = self.magnitude * ~np.isin(np.arange(len(before)), self.problem.graph.stated_systems)
            found = precision_near(
                self.evaluator.table, self.space, design, plain, self.precision, is_constraint
            )
            self.precision[:] = common_within_arrays(found, self.problem.graph.stated, self.large)
        self._inherit_precision()
        return bool((self.precision > before).any())

    def _inherit_precision(self) -> None:
        """A system is as noisy as its members, and a risk as its constraints: their kinks are no noise."""
        for system, gate in self.problem.graph.systems.items():
            self.precision[system] = self.precision[gate.all_leaves].max()
        for response, risk in self.risks.items():
            behind = [response, *(j for event in risk.events for j in event.constraints)]
            self.precision[response] = self.precision[behind].max()

    def _first_values(
        self, centre: Floats, objectives: bool, given: Floats | None
    ) -> tuple[Floats, Floats, float]:
        """Evaluate the responses at the `given` points or near `centre`, and elsewhere if they fail there.

        Returns the last points tried, the responses there, and the share of the working box that they span.
        """
        for attempt in range(_STARTUP.attempts):
            points = _startup_points(self.space, centre, attempt) if attempt or given is None else given
            values = self.evaluator.probe(points, objectives)
            if np.isfinite(values).all(axis=1).sum() >= 2:
                break
        # A reference such as "stress[7]" can be checked only once the size of its array is known.
        problem = self.evaluator.problem
        for response in compress(problem.responses, np.isfinite(values).sum(axis=0)):
            for name in (response.value, response.upper, response.lower):
                problem.graph.layout.check_element(name)
        return points, values, 1.0 if attempt else max(_STARTUP.distances)

    def _measure(self, points: Floats, values: Floats, spanned: float) -> None:
        """Set each response's magnitude and precision from the results of `_first_values`."""
        used = np.arange(values.shape[1])
        is_constraint = used < self.first_objective
        change = np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values)) * (1 / spanned)
        size = np.nan_to_num(np.fmax.reduce(np.abs(values)))
        # A constraint that is flat here changes by at least its value on the way to its limit.
        change = np.fmax(change, np.where(is_constraint, np.fmin.reduce(np.abs(values)), 0.0))
        self._magnitude[used] = np.where(change > 0, change, np.where(size > 0, size, 1.0))
        if self.problem.precision is None:
            plain = np.where(np.isin(used, self.problem.graph.stated_systems), np.nan, values)
            measured = measure_precision(self.evaluator.table, self.space, points, plain, is_constraint)
            self.precision[used] = common_within_arrays(measured, self.problem.graph.stated[used], self.large)
        self._inherit_precision()
        for response, estimator in self.estimators.items():
            if not estimator.sized_like_source:
                self._measure_statistic(response, points[:, self.space.design_columns], size[response])

    def _measure_statistic(self, response: int, X: Floats, source_size: float) -> None:
        """Measure a statistic that is of another size than its source, such as a standard deviation.

        It has the absolute noise of its source, so its relative noise is larger by the ratio of the sizes.
        """
        size = np.nan_to_num(np.abs(self.table(self.space.means(X), np.array([response])))).max()
        if size > 0:
            self._magnitude[response] = size
            if self.precision[response] > DOUBLE_PRECISION:
                self.precision[response] = in_decades(self.precision[response] * max(source_size / size, 1))


class StatisticEstimator(ABC):
    """Computes, during one run, an objective that depends on scatter. Its `Statistic` makes it.

    The objective at a design is a function of one response, the statistic's source, at several points in u.
    The estimator owns the choice of those points, and changes it only in `update`. So within a cycle the
    objective is a deterministic function of the design, which an optimiser can difference.
    """

    #: False if the magnitude and noise of the source do not carry over, as to a standard deviation.
    sized_like_source = True

    @abstractmethod
    def place(self, X: Floats) -> tuple[Ints, Floats]:
        """The points for the designs X: the row in X of each, shape (n,), and its u, shape (n, axes)."""

    @abstractmethod
    def reduce(self, owner: Ints, u: Floats, values: Floats, designs: int) -> Floats:
        """The objective, signed for minimising, from the response's `values` at those points: (designs,)."""

    @abstractmethod
    def update(self, model: Model, X: Floats, accumulate: bool) -> float:
        """Adapt the points to the designs X, and return how far that has moved the objective, in β.

        The cycle asks to `accumulate` when it oscillates. Shifted points are then kept beside the new ones.
        """

    @abstractmethod
    def remark(self, name: str) -> str | None:
        """A warning if the objective, which has this name, was not accurate at the last `update`."""


class RiskEstimator(ABC):
    """Computes, during one run, a response that is a formula of the reliability indices of some `events`.

    Like a statistic, it is a fixed function of the design between two calls of `update`.
    """

    events: Sequence[Any]
    in_beta: bool  #: whether the response is minus an index

    @abstractmethod
    def values(self, X: Floats) -> Floats:
        """The response at each design, shape (designs,)."""

    @abstractmethod
    def gradients(self, X: Floats) -> Floats:
        """Its gradient by the design variables in their own units, shape (designs, design variables)."""

    @abstractmethod
    def update(self, X: Floats, explore_all: bool = False) -> float:
        """Take the events' planes at the designs X, and return how far that has moved an index."""

    @abstractmethod
    def by_deviation(self, x: Floats) -> Floats:
        """The response's derivative by each random variable's standard deviation, at an anchor."""

    @abstractmethod
    def sampled(self, x: Floats, effort: Any, seed: int) -> Floats:
        """The figure as it was stated, by sampling at one design, and the ends of its 95 % interval."""


def _startup_points(space: Space, centre: Floats, attempt: int) -> Floats:
    """Three points that differ in every variable: near `centre` at attempt 0, later anywhere in the box."""
    rng, count, size = np.random.default_rng(attempt), len(_STARTUP.distances), len(space.span)
    if attempt:
        X = space.sample(count, rng)
    else:
        inward = np.where(space.unit(centre) > 0.5, -1, 1)
        distances = rng.permuted(np.tile(np.array(_STARTUP.distances)[:, None], size), axis=0)
        moves = distances * rng.uniform(*_STARTUP.jitter, (count, size))
        X = space.snap(centre + inward * moves * space.lengths)
    return space.points(X, rng.uniform(-1, 1, (count, len(space.random_names))))


def _read_only_view(array: NDArray[Any]) -> NDArray[Any]:
    view = array.view()
    view.flags.writeable = False
    return view
