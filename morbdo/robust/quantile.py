"""`Quantile`: an objective that is a quantile of its source, computed by inverse FORM.

To first order, the quantile of g at the level Φ(β) is the performance measure max{g(u) : ‖u‖ ≤ β}. So it is
treated as SORA treats a constraint: within a cycle it is taken at its last most probable points (MPPs), and
between cycles those are searched for again.

First order is exact if g is a monotone function of one linear combination of u, as a product of lognormals
is. A few probes test that. Where it does not hold, `morbdo.robust.correction` corrects the value.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo import checks
from morbdo.arrays import Floats, Ints, directions, norms, ratio
from morbdo.errors import ModelError, ProblemError
from morbdo.evaluation.evaluator import Evaluator
from morbdo.evaluation.model import Model
from morbdo.problem.space import Space
from morbdo.problem.statistics import Estimate, Statistic
from morbdo.reliability.mpp.ball import axis_ends
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import OTHER_MPP, SAME_POINT, Points, interpolate
from morbdo.robust.correction import CORRECTION, Correction, TailSample, find_correction
from morbdo.robust.estimator import CHANGED, Z_95, Estimator, tested_designs
from morbdo.robust.quadrature import Quadrature

_SMALLEST_TAIL = 1e-15  # the least that a level can state, since 1 minus much less rounds to 1


@dataclass(frozen=True)
class QuantileSettings:
    """The thresholds of the MPP search for a quantile, and of the test of first order."""

    #: In β: the tolerance of the search. It is not relaxed far from zero, since an objective has no limit.
    tolerance: float = 1e-6
    #: The most designs, those where first order is worst, that decide whether a correction is worth its cost.
    deciding_designs: int = 3
    #: The most directions in which the tangent plane at an MPP is probed, both ways.
    tangent_directions: int = 4
    #: The normal is probed out to the distance r with Φ(−r) = `negligible_tail` × Φ(−β). What lies beyond
    #: moves the quantile by at most about a hundredth of a standard deviation.
    negligible_tail: float = 0.01


_SETTINGS = QuantileSettings()
_ASCENT = Ascent(tolerance=_SETTINGS.tolerance, relative=0.0)


@dataclass(frozen=True)
class Quantile(Statistic):
    """The value that `source` stays below with the probability `level`.

    ``Quantile("tip", 0.95)`` is a deflection that one structure in twenty exceeds. To raise a low value, as
    of a strength, state ``Maximize(Quantile("strength", 0.05))``.
    """

    level: float

    def __post_init__(self) -> None:
        super().__post_init__()
        level = checks.number(self.level, "The level of Quantile")
        if not _SMALLEST_TAIL <= level <= 1 - _SMALLEST_TAIL:
            meant = f" For {level:g} %, give {level / 100:g}." if 1 < level < 100 else ""
            raise ProblemError(
                f"The level of Quantile is a probability between 0 and 1, not {level:g}.{meant}"
            )

    @property
    def beta(self) -> float:
        """How far the level lies from the median, in standard normal deviations."""
        return abs(float(special.ndtri(self.level)))

    @property
    def side(self) -> float:
        """1 for the upper tail, −1 for the lower."""
        return 1.0 if self.level >= 0.5 else -1.0

    @property
    def lower_tail(self) -> bool:
        return self.side < 0

    @property
    def tail_index(self) -> float:
        return self.beta

    @property
    def label(self) -> str:
        return f"{100 * self.level:.10g} % quantile"

    def of_samples(self, values: Floats) -> Estimate:
        """The interval lies between two order statistics, and is unbounded where the samples run out."""
        margin = Z_95 * np.sqrt(self.level * (1 - self.level) / len(values)) + 1 / len(values)
        levels = self.level + np.array([0, -margin, margin])
        found = np.quantile(values, np.clip(levels, 0, 1))
        value, low, high = np.where(levels < 0, -np.inf, np.where(levels > 1, np.inf, found)).tolist()
        return value, low, high

    def estimator(self, evaluator: Evaluator, response: int, sign: float) -> "QuantileEstimator":
        return QuantileEstimator(evaluator, response, sign * self.side, self.beta)


class QuantileEstimator(Estimator):
    """Takes the highest value of the response at a design's shifted points, plus any correction.

    The response is the source, negated for a level below one half, so the quantile is always an upper one.
    Until the first `update` the only point is u = 0. `error` is a share of the quantile, or of the standard
    deviation if that is larger. It is NaN if first order is not exact and its error could not be measured.
    """

    def __init__(self, evaluator: Evaluator, response: int, sign: float, beta: float) -> None:
        super().__init__(evaluator, response, sign)
        space = evaluator.problem.space
        if discrete := [space.random_names[axis] for axis in space.transform.discrete if self._axes[axis]]:
            raise ProblemError(
                f"A Quantile cannot depend on the discrete variable {discrete[0]!r}. Minimise a further "
                "design variable instead, and hold the source below it by a Constraint with "
                "pf = 1 − the level."
            )
        self._beta = beta
        self._shifts: _QuantileShifts | None = None
        self._correction: Correction | None = None

    def place(self, X: Floats) -> tuple[Ints, Floats]:
        """The shifted points, followed by the correction's quadrature points if there is a correction."""
        if self._shifts is None:
            owner, u = np.arange(len(X)), np.zeros((len(X), len(self._axes)))
        else:
            shifted = self._shifts.at(X)
            owner, u = shifted.owner, shifted.u
        if self._correction is None:
            return owner, u
        node_owner, nodes = self._at_every_design(self._correction.rule.points, len(X))
        return np.append(owner, node_owner), np.vstack([u, nodes])

    def reduce(self, owner: Ints, u: Floats, values: Floats, designs: int) -> Floats:
        """max g + (quantile of p − max p) over the shifted points, for the correction's polynomial p."""
        if self._correction is None:
            return self._sign * _highest(owner, values, designs)
        rule, tail = self._correction.rule, self._correction.tail
        # Each design's last points are the quadrature's.
        last = np.cumsum(np.bincount(owner))[:, None] + np.arange(-len(rule.points), 0)
        nodes = np.argsort(owner, kind="stable")[last]
        shifted = np.setdiff1d(np.arange(len(owner)), nodes)
        at_nodes, owner = np.nan_to_num(values[nodes]), owner[shifted]
        predicted = rule.predict(at_nodes, u[shifted][:, self._axes])[owner, np.arange(len(owner))]
        change = tail.quantiles(rule, at_nodes) - _highest(owner, predicted, designs)
        # The nodes may lie beyond β, where the model need not work. Such a design stays at first order.
        change[np.isnan(values[nodes]).any(axis=1)] = 0
        return self._sign * (_highest(owner, values[shifted], designs) + change)

    def update(self, model: Model, X: Floats, accumulate: bool) -> float:
        if not self._axes.any():
            return 0.0
        model, tested = model.without_statistics(), tested_designs(model, X)
        if self._beta:
            return self._update_shifts(model, X, tested, accumulate)
        return self._update_median(model, X[tested])

    def remark(self, name: str) -> str | None:
        if not np.isnan(self.error):
            return super().remark(name)
        return (
            f"The objective {name!r} is a quantile to first order only, and may be off: its source has no "
            "value at the points, some three deviations out, that would correct it. verify measures it by "
            "sampling."
        )

    def _origins(self, designs: int, beta: float) -> Points:
        """u = 0 at each design, in a ball of radius `beta`."""
        points = Points.origins(np.full((designs, 1), beta), len(self._axes))
        return points.but(constraint=np.full(designs, self._response))

    def _update_shifts(self, model: Model, X: Floats, tested: Ints, accumulate: bool) -> float:
        """Search for the MPP of each design, and probe the `tested` designs for higher local MPPs.

        Returns the largest rise of the first-order quantile beyond its noise, in β, and at least `CHANGED` if
        the correction has changed or a point without a value has been found.
        """
        held = self._origins(len(X), self._beta) if self._shifts is None else self._shifts.at(X)
        held = held.evaluated(model, X)
        before = _highest_defined(held)
        found = _ASCENT(model, X, before)
        probes = _opposite_and_axis_probes(model, X, found[np.isin(found.owner, tested)])
        higher = _highest_defined(probes)
        higher = higher[higher.g > found.g[higher.owner]]
        mpps = Points.join(found, _ASCENT(model, X, higher)).worst() if len(higher) else found

        # An old point far from the new MPP stays, or the optimiser would swing between the two. A probe
        # without a value is added, so that the optimiser moves the design away from where the model fails.
        apart = held.distance_to(mpps) > (SAME_POINT if accumulate else OTHER_MPP)
        undefined = probes[np.isinf(probes.g) & ~np.isin(probes.owner, held.owner[np.isinf(held.g)])].worst()
        points = Points.join(mpps, held[apart & held.u.any(axis=1)], undefined).distinct(within=SAME_POINT)
        self._shifts = _QuantileShifts(model.space, X.copy(), points)
        normals, evaluated = directions(mpps.u[tested]), Points.join(mpps, probes)
        corrected = self._update_correction(model, X, mpps[tested], normals, evaluated)

        known = np.isfinite(mpps.g) & np.isfinite(before.g)
        noise = model.precision[self._response] * model.magnitude[self._response]
        moved = ratio(mpps.g[known] - before.g[known] - noise, mpps.slope[known])
        return float(moved.max(initial=CHANGED if corrected or len(undefined) else 0.0))

    def _update_median(self, model: Model, X: Floats) -> float:
        """The MPP of a median is the origin, so it needs no shift. It may still need a correction."""
        # The radius is 1 because `Points` takes a radius of 0 to stand for the means.
        origins = self._origins(len(X), 1.0).evaluated(model, X)
        gradient = np.nan_to_num(model.normal_gradient(X, origins.u, origins.constraint, origins.g)[0])
        mpps = origins.but(slope=norms(gradient))
        return CHANGED if self._update_correction(model, X, mpps, directions(gradient), origins) else 0.0

    def _update_correction(
        self, model: Model, X: Floats, mpps: Points, normals: Floats, probes: Points
    ) -> bool:
        """Test first order at the MPPs, and adopt or refine a correction. Returns whether that has changed.

        Without a correction, only the designs at which first order is worst are examined. With one, all are.
        """
        defined = np.isfinite(mpps.g)
        mpps, normals, self.error = mpps[defined], normals[defined], 0.0
        if not len(mpps):
            return False
        before = self._correction
        if before is None:
            departures = _departures_from_first_order(model, self._beta, X, mpps, normals, probes)
            count = min(_SETTINGS.deciding_designs, np.count_nonzero(departures > CORRECTION.tolerance))
            if count:
                self._examine(X, mpps[np.argsort(-departures)[:count]])
        if self._correction is not None:
            self._examine(X, mpps)
        return self._correction != before

    def _examine(self, X: Floats, mpps: Points) -> None:
        """Estimate the error at the designs of these MPPs, and take a correction if it pays or is in use."""
        axes, found = int(self._axes.sum()), None
        start = self._correction or Correction(Quadrature(axes), TailSample(axes, self._beta))
        with suppress(ModelError):  # the model need not work beyond β
            found = find_correction(start, lambda u: self._sample(X[mpps.owner], u), mpps.u[:, self._axes])
        if found is None:
            self.error = np.nan
        elif self._correction is not None or found.worthwhile:
            self._correction, self.error = found.correction, found.error
        else:
            self.error = found.first_order_error


@dataclass(frozen=True)
class _QuantileShifts:
    """A quantile's shifted points at some designs, the anchors. Other designs interpolate between them."""

    space: Space
    anchors: Floats
    points: Points

    def at(self, X: Floats) -> Points:
        return interpolate(self.space.unit(self.anchors), self.points, self.space.unit(X))


def _departures_from_first_order(
    model: Model, beta: float, X: Floats, mpps: Points, normals: Floats, probes: Points
) -> Floats:
    """At each MPP u*, how far g is from a rising function of n·u, where n is the unit normal there.

    For such a function, g(a) ≤ g(b) whenever n·a ≤ n·b. That is tested between u* and points far along ±n,
    between u* and points in its tangent plane, and among the evaluated `probes` of the same design. Returns
    the largest breach as a share of max(|g(u*)|, ‖∇g‖), shape (MPPs,).
    """
    axes = model.problem.axes[mpps.constraint[0]]
    count = min(_SETTINGS.tangent_directions, int(axes.sum()) - 1)
    random = np.random.default_rng(0).standard_normal((count, len(axes))) * axes
    tangents = directions(random - (normals @ random.T)[..., None] * normals[:, None])
    across = tangents * np.sqrt(axes.sum() + 1)  # about the length of a random u
    # Where there is no slope, any line will do.
    line = np.where(normals.any(axis=1, keepdims=True), normals, axes / np.sqrt(axes.sum()))
    far = -special.ndtri(_SETTINGS.negligible_tail * special.ndtr(-beta)) * line[:, None]
    u = np.concatenate([-far, far, mpps.u[:, None] + across, mpps.u[:, None] - across], axis=1)
    tried = mpps[np.repeat(np.arange(len(mpps)), u.shape[1])].but(u=np.concatenate(u))
    try:
        rises = tried.evaluated(model, X).g.reshape(len(mpps), -1) - mpps.g[:, None]
    except ModelError:  # the model need not work beyond β
        return np.full(len(mpps), np.inf)
    rises[np.isinf(rises)] = 0
    breach = np.column_stack([rises[:, 0], -rises[:, 1], np.abs(rises[:, 2:])]).max(axis=1)
    for row, owner in enumerate(mpps.owner):
        own = probes[(probes.owner == owner) & np.isfinite(probes.g)]
        along = own.u @ normals[row]
        behind = along[:, None] <= along + SAME_POINT
        breach[row] = (own.g[:, None] - own.g)[behind].max(initial=breach[row])
    return np.where(breach > 0, ratio(breach, np.maximum(np.abs(mpps.g), mpps.slope), np.inf), 0.0)


def _opposite_and_axis_probes(model: Model, X: Floats, mpps: Points) -> Points:
    """The response at the point opposite each MPP, and at both ends of every axis of its sphere."""
    return Points.join(mpps.but(u=-mpps.u), axis_ends(model, mpps)).evaluated(model, X)


def _highest_defined(points: Points) -> Points:
    """Each design's highest point, where a point without a value counts as the lowest."""
    return points.but(g=np.where(np.isinf(points.g), -np.inf, points.g)).worst()


def _highest(owner: Ints, values: Floats, designs: int) -> Floats:
    """The greatest of each design's values, or NaN if any of them is NaN."""
    highest = np.full(designs, -np.inf)
    with np.errstate(invalid="ignore"):
        np.maximum.at(highest, owner, values)
    return highest
