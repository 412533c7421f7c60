"""Calibration: moving each constraint's working β until its sampled failure probability meets the target.

It is a fixed-point iteration. If a constraint has the first-order index β₁ and the sampled index
βₛ = −Φ⁻¹(pf), its next working target is β₁ + gain · (β − βₛ). Every constraint with a target is sampled,
since one that is slack to first order may be the one that fails. Every round uses the same random numbers,
which lets the iteration settle.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, ratio
from morbdo.evaluation.model import Model
from morbdo.optimize.outcome import Examination
from morbdo.reliability.planes import Planes
from morbdo.reliability.sampling import subset
from morbdo.reliability.sampling.events import Effort, Estimates
from morbdo.reliability.system import System
from morbdo.reliability.verification import Sampler
from morbdo.text import listing


@dataclass(frozen=True)
class CalibrationSettings:
    """The thresholds of calibration. β is a constraint's stated target."""

    #: A design is on target if no pf > (1 + tolerance) Φ(−β), and no binding one < (1 − tolerance) Φ(−β).
    tolerance: float = 0.08
    #: A finely sampled pf is judged as it is if its c.o.v. ≤ this, and any other by the top of its interval.
    precise_cov: float = 0.05
    #: A pf gives the usual correction only if its c.o.v. < this.
    usable_cov: float = 0.3
    #: In β. A constraint is not corrected if βₛ ≥ β + near and β₁ ≥ its working target + near.
    near: float = 1.5
    #: In β. With |β − βₛ| above this, first order is no guide to how far g must move.
    far_off: float = 1.0
    #: A measured gain is believed only between these.
    gains: tuple[float, float] = (0.2, 50.0)
    #: A limit is moved if its working target would be below least_fraction · β, or above β + most_rise.
    least_fraction: float = 1 / 3
    most_rise: float = 2.0
    #: In β. In any case a working target stays between floor and β + ceiling.
    floor: float = 0.05
    ceiling: float = 5.0


CALIBRATION = CalibrationSettings()

#: The sampling at a design that proposes new targets. A probability below 0.7 of its target needs its
#: correction only roughly, and one below a hundredth of it needs none.
FINE = Effort(cov=0.012, budget=400_000, negligible=0.7, patience=3_000, remote=0.01, relaxed=0.05)
#: The sampling at a design that is only checked.
_COARSE = Effort(cov=0.03, budget=100_000, negligible=0.7, remote=0.01)
#: The sampling of one member of a system. It can be rough, since the system is sampled as a whole too.
_MEMBER = Effort(cov=0.05, budget=100_000, negligible=0.01, remote=0.01)


class Calibration:
    """The state of one front's calibration.

    Attributes
    ----------
    model
        The model without offsets, which is the one sampled.
    stated
        Each constraint's target. Shape (m,).
    gains
        For each constraint, the change of its working β that moves its sampled index by one. Shape (m,).
    offsets
        For each response, what the cycles add to it. Where first order is so wrong that the working β would
        be near zero or far beyond the target, the limit is moved instead.
    """

    def __init__(self, model: Model, stated: Floats, seed: int) -> None:
        self.model, self.stated, self._seed = model, stated, seed
        self.gains, self.offsets = np.ones(len(stated)), np.zeros(len(model.offsets))

    def examine(
        self, X: Floats, found: Examination, planes: Planes, system: System | None, fine: bool
    ) -> Floats:
        """Sample and judge the designs X, and enter the results in their rows of `found`.

        The members of a `system` are judged together, and every other constraint by itself. Returns the
        sampled index of each design's system, shape (n,): NaN without one, or without a usable estimate.
        """
        alone = np.ones(len(self.stated), dtype=bool) if system is None else ~system.members
        goals, sampled = special.ndtr(-self.stated), np.full(len(X), np.nan)
        with self.model.monitor.stage("designs", len(X)) as stage:
            for place, x in enumerate(X):
                sampler = Sampler(
                    self.model, x, found.index[place], planes.of(np.array([place])), goals, self._seed
                )
                estimates = self._sample_constraints(sampler, found, place, alone, fine)
                if system is not None:
                    sampled[place] = _sample_system(sampler, found, place, system, estimates, fine)
                stage.advance()
        return sampled

    def _sample_constraints(
        self, sampler: Sampler, found: Examination, place: int, alone: Bools, fine: bool
    ) -> Estimates:
        """Sample every constraint of one design and record its bias; judge and correct those held `alone`."""
        has_target, estimates = self.stated > 0, Estimates.exact(np.zeros(len(self.stated)))
        for chosen, effort in ((alone, FINE if fine else _COARSE), (~alone, _MEMBER)):
            constraints = np.flatnonzero(chosen & has_target)
            estimates[constraints] = sampler.each(sampler.events(constraints), effort)
        found.pf[place] = np.where(has_target, estimates.pf, np.nan)
        found.bias[place] = self._bias(sampler, found, place, estimates)
        judged = alone & has_target
        found.record(
            place, *_errors(estimates[judged], sampler.goals[judged], found.binding[place, judged], fine)
        )
        corrected = judged & np.isfinite(found.bias[place])
        found.working[place, corrected] = (self.stated + found.bias[place])[corrected]
        return estimates

    def _bias(self, sampler: Sampler, found: Examination, place: int, estimates: Estimates) -> Floats:
        """β₁ + gain · (β − βₛ) − β for each constraint of one design; NaN for one that gets no correction."""
        stated, working, binding = self.stated, found.working[place], found.binding[place]
        short = stated + special.ndtri(estimates.pf)  # β − βₛ, which is −∞ where no sample failed
        index = np.where(np.isfinite(found.index[place]), found.index[place], working)
        near = (short > -CALIBRATION.near) | (index < working + CALIBRATION.near)
        usable = (stated > 0) & near & (estimates.cov < CALIBRATION.usable_cov) & np.isfinite(short)
        moves = np.where(usable, self.gains * np.nan_to_num(short, posinf=0, neginf=0), np.nan)
        far_too_risky, far_too_safe = short > CALIBRATION.far_off, binding & ~(short > -CALIBRATION.far_off)
        for j in np.flatnonzero(far_too_risky | far_too_safe):
            moves[j] = self._far_move(sampler, int(j), found.slope[place, j], short[j])
        return np.asarray(index + moves - stated)

    def _far_move(self, sampler: Sampler, constraint: int, slope: float, short: float) -> float:
        """The change of index for a constraint that is far off its target.

        Subset simulation gives the value q that g exceeds with the target probability, and the rise of q for
        each unit of β. The change is q / ‖∇g‖, and that rise over ‖∇g‖ becomes the constraint's gain. Where
        either is not to be believed, the change is `short`, clipped to [−far_off, 2 far_off].
        """
        if slope > 0 and not self.model.discontinuous[constraint]:
            rng = np.random.default_rng([self._seed, constraint])
            quantile, rise = subset.quantile(sampler.events(np.array([constraint])), rng)
            if np.isfinite(quantile) and CALIBRATION.gains[0] < rise / slope < CALIBRATION.gains[1]:
                self.gains[constraint] = rise / slope
                return quantile / slope
        return float(np.clip(short, -CALIBRATION.far_off, 2 * CALIBRATION.far_off))

    def move_limits(self, found: Examination) -> bool:
        """Bring the working targets of `found` into range, by moving limits if need be. True if one moved.

        Adding c to a constraint stands for c / ‖∇g‖ of its working β. The offset c is the one that
        minimises Σ (bias − c / ‖∇g‖)² over the designs.
        """
        stated, working = self.stated, found.working
        measured = np.isfinite(found.bias) & (found.slope > 0) & ~self.model.discontinuous[: len(stated)]
        unusual = (found.bias < (CALIBRATION.least_fraction - 1) * stated) | (
            found.bias > CALIBRATION.most_rise
        )
        moved = (measured & unusual).any(axis=0)
        per_unit = ratio(measured & moved, found.slope)
        change = ratio((np.nan_to_num(found.bias) * per_unit).sum(axis=0), (per_unit**2).sum(axis=0))
        self.offsets[: len(stated)] += change
        working -= change * per_unit
        working[:] = np.where(
            stated > 0, np.clip(working, CALIBRATION.floor, stated + CALIBRATION.ceiling), 0.0
        )
        return bool(moved.any())

    def notes(self) -> list[str]:
        """A warning if a limit was moved."""
        moved = np.flatnonzero(self.offsets)
        if not len(moved):
            return []
        names = [self.model.problem.responses[j].name for j in moved]
        return [
            "First order is so far off that calibration moved a limit, as well as its working β. G and the "
            f"first-order figures include these offsets: {listing(names, self.offsets[moved], 5)}."
        ]


def _sample_system(
    sampler: Sampler, found: Examination, place: int, system: System, estimates: Estimates, fine: bool
) -> float:
    """Sample and judge the system of one design. Returns its sampled index, or NaN if that is not usable."""
    members = system.constraints
    goal = sampler.goals[members[:1]]
    whole = sampler.union(system, estimates[members], FINE if fine else _COARSE, float(goal[0]), np.nan)
    found.record(place, *_errors(whole, goal, found.binding[place, members].any(keepdims=True), fine))
    usable = whole.cov[0] < CALIBRATION.usable_cov and whole.pf[0] < 0.5
    return -float(special.ndtri(whole.pf[0])) if usable else np.nan


def _errors(estimates: Estimates, goals: Floats, binding: Bools, fine: bool) -> tuple[float, float]:
    """The deficit, max(pf / goal − 1), and the surplus, max(1 − pf / goal) where it binds, in tolerances.

    An estimate that is not both fine and precise counts for the deficit at the top of its 95 % interval.
    """
    highest = np.where((estimates.cov <= CALIBRATION.precise_cov) & fine, estimates.pf, estimates.high)
    above, below = highest / goals - 1, np.where(binding, 1 - np.nan_to_num(estimates.pf) / goals, 0.0)
    return float(above.max(initial=0)) / CALIBRATION.tolerance, float(
        below.max(initial=0)
    ) / CALIBRATION.tolerance
