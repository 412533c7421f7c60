"""The inverse MPP search: a local maximum of g in the ball ‖u‖ ≤ β, for many rows at once.

That maximum is the performance measure of Tu and Choi (1999). It is taken over the ball, and not only over
its sphere, so that a region of failure inside counts.

The search is a projected gradient ascent. Its first step is that of the advanced mean value method (AMV).
Later steps take their length from the last two gradients (Barzilai and Borwein, 1988). A lower point is never
accepted, so the search cannot cycle as AMV does. A row has converged when its tangent plane promises too
little anywhere in the ball:

    β ‖∇g‖ − ∇g · u  ≤  max(tolerance · ‖∇g‖, relative · (−g), the noise in g)

Rows that do not get there are handed to the methods of `nonsmooth`. Other local maxima are the business of
`explore`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, directions, dots, norms, ratio
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.ball import into_ball
from morbdo.reliability.mpp.nonsmooth import bundle_ascent, direct_search
from morbdo.reliability.mpp.points import ON_SPHERE, MppStatus, Points

#: In β. The screen of ASORA calls a constraint inactive if g < −SCREEN · ‖∇g‖ after one AMV step.
SCREEN = 0.01

#: A textbook step: from the last three unit gradients, newest first and each (n, k), the next direction of u.
Rule = Callable[[Floats, Floats, Floats], Floats]


def amv(new: Floats, old: Floats, older: Floats) -> Floats:
    """The advanced mean value method (Wu, Millwater and Cruse, 1990): follow the gradient."""
    return new


def cmv(new: Floats, old: Floats, older: Floats) -> Floats:
    """Conjugate mean value (Youn, Choi and Park, 2003): follow the sum of three gradients, once there are."""
    return np.where(older.any(axis=1, keepdims=True), new + old + older, new)


def hmv(new: Floats, old: Floats, older: Floats) -> Floats:
    """Hybrid mean value (Youn, Choi and Park, 2003): CMV where the gradients swing to and fro, else AMV."""
    return np.where(dots(new - old, old - older)[:, None] > 0, new, cmv(new, old, older))


RULES: dict[str, Rule | None] = {"safeguarded": None, "amv": amv, "cmv": cmv, "hmv": hmv}


@dataclass(frozen=True)
class _AscentThresholds:
    #: The iterations of a textbook rule. One that has not converged by then is cycling.
    textbook_iterations: int = 50
    #: After this many rejected steps a row has stalled, most likely on a kink.
    rejections: int = 5
    #: Of β. A row with ‖u − u*‖ < merge · β and g ≤ g* would only find the known maximum u* again.
    merge: float = 0.03
    #: A stalled row with g > pole · magnitude is closing in on a pole. A constraint's magnitude is its change
    #: across the design box, and nothing else rises so far within one ball. Without this rule the search
    #: spends its iterations there: see test_an_index_beyond_a_pole_does_not_take_minute_steps.
    pole: float = 3.0
    #: Of β. A row ends when ‖step‖ < shortest · β, which differences can no longer resolve.
    shortest: float = 1e-7
    #: Of β. ‖step‖ ≤ longest · β. Projected on the sphere, so long a step ends within 15° of its heading.
    longest: float = 4.0
    #: The factor on the step length where the last two gradients show no downward curvature.
    growth: float = 4.0
    #: The least and the greatest factor on a rejected step, as is usual in backtracking.
    backtrack: tuple[float, float] = (0.1, 0.5)
    #: In β. The most by which a model's noise may loosen the tolerance: a tenth of the promised accuracy.
    noisiest: float = 1e-3
    #: In β. The finest tolerance on a kink, which is what a bundle of five planes can reach.
    kink_tolerance: float = 1e-6
    #: The tolerance on a kink ≥ kink_noise · the model's precision: the error of a plane from differences.
    kink_noise: float = 100


_THRESHOLDS = _AscentThresholds()


@dataclass(frozen=True)
class Ascent:
    """The settings of the inverse search. Call an instance to run it.

    Attributes
    ----------
    tolerance
        Stop when the tangent plane promises less than this gain, in units of β.
    relative
        A safe row may also stop when the promised gain is less than this fraction of −g.
    rule
        A textbook step, taken without safeguards, in place of the ascent.
    iterations
        The most steps of the ascent for one row, and as many again on a kink.
    persistent
        Whether a row that has not converged by then goes on by direct search, without gradients.
    """

    tolerance: float = 1e-6
    relative: float = 1e-5
    rule: Rule | None = None
    iterations: int = 100
    persistent: bool = True

    def __call__(
        self, model: Model, X: Floats, starts: Points, sign: Floats | None = None, known: Points | None = None
    ) -> Points:
        """Climb from each start to a local maximum of ``sign * g``, which is then the result's `g`.

        `sign`, `known` and the result have a row for each start. A row that comes to its row of `known`, a
        maximum found before, stops there.
        """
        return _Climb(self, model, X, starts, sign).finish(known)

    def screened(self, model: Model, X: Floats, starts: Points, forced: Bools) -> tuple[Points, Bools]:
        """The screen of ASORA: take one AMV step, and search on only where that is not safe, or `forced`.

        Returns a point for each start, and which of them are active in that sense.
        """
        climb = _Climb(self, model, X, starts, None)
        climb.step()
        active = forced | (climb.g >= -SCREEN * climb.slope)
        climb.stop(np.flatnonzero(~active), MppStatus.SCREENED)
        return climb.finish(None), active


class _Climb:
    """The state of one batch of searches. Every array has a row for each start."""

    def __init__(
        self, settings: Ascent, model: Model, X: Floats, starts: Points, sign: Floats | None
    ) -> None:
        self.settings, self.model, self.starts, self.X = settings, model, starts, X[starts.owner]
        count = len(starts)
        self.sign = np.ones(count) if sign is None else sign
        self.beta = starts.beta
        self.u, self.g = self._evaluate(np.arange(count), starts.u.copy())  # the highest point so far
        self.status = np.full(count, MppStatus.RUNNING)
        self.status[~np.isfinite(self.g)] = MppStatus.NO_VALUE
        self.status[self.beta == 0] = MppStatus.AT_MEANS
        self.moved = np.ones(count, dtype=bool)  # since the gradient was last taken
        self.on_sphere = np.zeros(count, dtype=bool)  # with a gradient that points outwards
        self.slope, self.steepest = np.zeros((2, count))  # ‖∇g‖ here, and the greatest on the way
        self.length, self.rejections = np.zeros((2, count))  # the next step is length · heading
        self.heading, self.last_step = np.zeros((2, *self.u.shape))
        self.normals = np.zeros((3, *self.u.shape)) if settings.rule else np.empty(0)

    @property
    def running(self) -> Ints:
        return np.flatnonzero(self.status == MppStatus.RUNNING)

    def stop(self, rows: Ints, status: MppStatus) -> None:
        """End those of `rows` that are still running."""
        self.status[rows[self.status[rows] == MppStatus.RUNNING]] = status

    def finish(self, known: Points | None) -> Points:
        """Step until every row has ended, and give those that have not converged to the nonsmooth methods."""
        for _ in range(_THRESHOLDS.textbook_iterations if self.settings.rule else self.settings.iterations):
            if known is not None:
                rows = self.running
                near = norms(self.u[rows] - known.u[rows]) < _THRESHOLDS.merge * self.beta[rows]
                self.stop(rows[near & (self.g[rows] <= known.g[rows])], MppStatus.KNOWN_MAXIMUM)
            if not len(self.running):
                break
            self.step()
        self._finish_nonsmooth()
        # At a peak inside the ball the gradient vanishes and no longer says how far failure is.
        slope = np.where(self.on_sphere, self.slope, self.steepest) * np.isfinite(self.g)
        return self.starts.but(u=self.u, g=self.g, slope=slope, converged=self.status > 0)

    def step(self) -> None:
        """Try one new point for every running row, and keep it if it is higher."""
        rows, rule = self.running, self.settings.rule
        if self.moved[rows].any():
            self._orient(rows[self.moved[rows]])
            rows = self.running
        if not len(rows):
            return
        u, beta, heading = self.u[rows], self.beta[rows], self.heading[rows]
        length = np.minimum(self.length[rows], ratio(_THRESHOLDS.longest * beta, norms(heading)))
        if rule:
            candidate = beta[:, None] * directions(rule(*self.normals[:, rows]))
        else:
            candidate = into_ball(u + length[:, None] * heading, beta)
        candidate, g = self._evaluate(rows, candidate)

        gain, step = g - self.g[rows], candidate - u
        accepted = self.moved[rows] = (gain > 0) | (rule is not None)
        self.u[rows[accepted]], self.g[rows[accepted]] = candidate[accepted], g[accepted]
        self.last_step[rows] = step
        # A rejected step is shortened to the top of the parabola that has the promised slope and this gain.
        promised = dots(heading, step)
        factor = np.clip(ratio(promised, 2 * (promised - gain)), *_THRESHOLDS.backtrack)
        self.length[rows] = np.where(accepted, length, ratio(norms(step), norms(heading)) * factor)
        self.rejections[rows] += ~accepted

        self.stop(rows[g == np.inf], MppStatus.NO_VALUE)
        self.stop(rows[norms(step) < _THRESHOLDS.shortest * beta], MppStatus.SHORTEST_STEP)
        self.stop(rows[self.rejections[rows] >= _THRESHOLDS.rejections], MppStatus.STALLED)

    def _orient(self, rows: Ints) -> None:
        """Take the gradient at rows that have moved, set their next step, and end the stationary ones."""
        u, beta, g = self.u[rows], self.beta[rows], self.g[rows]
        gradient, noise = self._gradient(rows, u, g)
        slope, radial = norms(gradient), dots(gradient, u)
        was_on_sphere = self.on_sphere[rows]
        on_sphere = self.on_sphere[rows] = (norms(u) > beta * ON_SPHERE) & (radial > 0)
        self.slope[rows], self.steepest[rows] = slope, np.maximum(self.steepest[rows], slope)
        outward = directions(u) * on_sphere[:, None]
        heading = gradient - dots(gradient, outward)[:, None] * outward

        # On the sphere or from the origin, the projection of the full step is AMV's point β ∇g / ‖∇g‖.
        full = np.where(on_sphere, ratio(beta**2, radial), ratio(2 * beta, slope))
        step = self.last_step[rows]
        bending = dots(step, self.heading[rows] - heading)
        grown = _THRESHOLDS.growth * self.length[rows]
        barzilai_borwein = np.where(bending > 0, ratio(dots(step, step), bending), grown)
        self.length[rows] = np.where((on_sphere == was_on_sphere) & step.any(axis=1), barzilai_borwein, full)
        self.heading[rows] = heading
        if self.settings.rule:
            self.normals[:, rows] = [directions(gradient), *self.normals[:2, rows]]

        unit = np.where(on_sphere, slope, self.steepest[rows])  # the change of g that counts as one β
        asked = np.maximum(self.settings.tolerance * unit, -self.settings.relative * g)
        excused = np.minimum(noise, _THRESHOLDS.noisiest * unit)
        self.stop(rows[beta * slope - radial <= np.maximum(asked, excused)], MppStatus.STATIONARY)

    def _finish_nonsmooth(self) -> None:
        """Stalled rows go to the bundle method, and what is still unfinished after that to direct search."""
        high = self.g > _THRESHOLDS.pole * self.model.magnitude[self.starts.constraint]
        pole = (self.rejections >= _THRESHOLDS.rejections) & high
        self.status[pole] = MppStatus.POLE
        # A pair with a pole fails whatever its other rows find.
        undecided = ~np.isin(self.starts.pair_id, self.starts.pair_id[pole])
        kinked = np.flatnonzero(undecided & (self.status == MppStatus.STALLED))
        if len(kinked):
            self._follow_kinks(kinked)
        unfinished = undecided & ((self.status == MppStatus.RUNNING) | (self.status == MppStatus.STALLED))
        if unfinished.any() and self.settings.persistent and not self.settings.rule:
            self._search_directly(np.flatnonzero(unfinished))

    def _follow_kinks(self, rows: Ints) -> None:
        def linearise(some: Ints, u: Floats) -> tuple[Floats, Floats, Floats]:
            u, g = self._evaluate(rows[some], u)
            return u, g, self._gradient(rows[some], u, g)[0]

        noise = _THRESHOLDS.kink_noise * self.model.precision[self.starts.constraint[rows]].max()
        finest = max(self.settings.tolerance, _THRESHOLDS.kink_tolerance)
        tolerance = np.clip(noise, finest, _THRESHOLDS.noisiest)
        found = bundle_ascent(linearise, self.u[rows], self.beta[rows], tolerance, self.settings.iterations)
        self.u[rows], self.g[rows], self.slope[rows], self.status[rows] = found

    def _search_directly(self, rows: Ints) -> None:
        def evaluate(some: Ints, u: Floats) -> tuple[Floats, Floats]:
            return self._evaluate(rows[some], u)

        axes = self.model.problem.axes[self.starts.constraint[rows]]
        least_gain = _THRESHOLDS.noisiest * self.slope[rows]
        found = direct_search(evaluate, self.u[rows], self.g[rows], self.beta[rows], axes, least_gain)
        self.u[rows], self.g[rows], self.status[rows] = found

    def _evaluate(self, rows: Ints, u: Floats) -> tuple[Floats, Floats]:
        """The points that were evaluated, which `evaluated_near` may have moved, and sign · g there."""
        points = self.starts[rows].but(owner=rows, u=u).evaluated_near(self.model, self.X)
        return points.u, self.sign[rows] * points.g

    def _gradient(self, rows: Ints, u: Floats, g: Floats) -> tuple[Floats, Floats]:
        """The gradient of sign · g over u, at points where that has the value `g`, and the noise in g."""
        sign = self.sign[rows]
        gradient, noise = self.model.normal_gradient(self.X[rows], u, self.starts.constraint[rows], sign * g)
        return gradient * sign[:, None], noise
