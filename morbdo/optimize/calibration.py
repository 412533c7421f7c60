"""Calibration: moving each constraint's working β until its sampled failure probability meets the target.

Every constraint with a target is sampled, since one that is slack to first order may be the one that fails.
Every round uses the same random numbers, which lets the iteration settle.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, ratio
from morbdo.evaluation.model import Model
from morbdo.optimize.findings import Findings
from morbdo.reliability.planes import Planes
from morbdo.reliability.sampling import subset
from morbdo.reliability.sampling.events import Effort, Estimates
from morbdo.reliability.system import System
from morbdo.reliability.verification import Sampler
from morbdo.text import listing

#: Of the target probability: by how much a calibrated design may be off it.
ALLOWED = 0.08
# A probability below 0.7 of its target needs its correction only roughly, and one below a hundredth none.
_FINE = Effort(cov=0.012, budget=400_000, negligible=0.7, patience=3_000, remote=0.01, relaxed=0.05)
_COARSE = Effort(cov=0.03, budget=100_000, negligible=0.7, remote=0.01)
_MEASURED = 0.05  # a coefficient of variation: with more, a probability counts at the top of its interval
_ROUGH = 0.3  # a coefficient of variation: with more, a probability gives no correction
_FAR_OFF = 1.0  # in β: first order that is this wrong is no guide to how far g must move
_NEAR = 1.5  # in β: a constraint with more room, by first order and by its samples, keeps its working β
_GAINS = (0.2, 50.0)  # the scatter of g against its gradient: beyond these, one of them is not to be believed
_USUAL = (1 / 3, 2.0)  # a working β from this share of the target to this much above it needs no offset
_POSSIBLE = (0.05, 5.0)  # the least working β, and the most above the target


@dataclass
class Calibration:
    """The state of one front's calibration.

    Attributes
    ----------
    model
        The true model, which is the one sampled.
    stated
        Each constraint's target.
    gains
        For each constraint, the change of its working β that moves its sampled index by one.
    offsets
        For each response, what the cycles add to it. Where first order is so wrong that the working β would
        be below zero or far beyond the target, the limit is moved instead.
    """

    model: Model
    stated: Floats
    seed: int

    def __post_init__(self) -> None:
        self.gains, self.offsets = np.ones(len(self.stated)), np.zeros(len(self.model.offsets))

    def sampler(self, x: Floats, found: Findings, place: int, planes: Planes) -> Sampler:
        own = planes.of(np.array([place]))
        return Sampler(self.model, x, found.index[place], own, special.ndtr(-self.stated), self.seed)

    def measure(self, sampler: Sampler, found: Findings, place: int, alone: Bools, fine: bool) -> Estimates:
        """Sample every constraint of a design and note its bias; judge and correct those held `alone`."""
        effort, estimates = _FINE if fine else _COARSE, Estimates.exact(np.zeros(len(self.stated)))
        # A member of a system is measured again with the system, so roughly will do.
        for chosen, its_effort in (
            (alone, effort),
            (~alone, replace(_COARSE, cov=_MEASURED, negligible=0.01)),
        ):
            constraints = np.flatnonzero(chosen & (self.stated > 0))
            estimates[constraints] = sampler.each(sampler.events(constraints), its_effort)
        found.pf[place] = np.where(self.stated > 0, estimates.pf, np.nan)
        found.bias[place] = self._bias(sampler, found, place, estimates)
        judged = alone & (self.stated > 0)
        found.note(
            place, *errors(estimates[judged], sampler.goals[judged], found.binding[place, judged], fine)
        )
        corrected = judged & np.isfinite(found.bias[place])
        found.working[place, corrected] = (self.stated + found.bias[place])[corrected]
        return estimates

    def measure_system(
        self, sampler: Sampler, found: Findings, place: int, system: System, parts: Estimates, fine: bool
    ) -> float:
        """Sample and judge the system of a design, and return its index; NaN if no sample fails."""
        members = system.constraints
        goal = sampler.goals[members[:1]]
        union = sampler.union(system, parts[members], _FINE if fine else _COARSE, float(goal[0]), np.nan)
        found.note(place, *errors(union, goal, found.binding[place, members].any(keepdims=True), fine))
        return -float(special.ndtri(union.pf[0])) if union.cov[0] < _ROUGH and union.pf[0] < 0.5 else np.nan

    def _bias(self, sampler: Sampler, found: Findings, place: int, estimates: Estimates) -> Floats:
        """For each constraint, the first-order index at which it would be on target, less that target."""
        stated, working, binding = self.stated, found.working[place], found.binding[place]
        short = stated + special.ndtri(estimates.pf)  # in β; −∞ where no sample failed
        index = np.where(np.isfinite(found.index[place]), found.index[place], working)
        near = (short > -_NEAR) | (index < working + _NEAR)
        known = (stated > 0) & near & (estimates.cov < _ROUGH) & np.isfinite(short)
        moves = np.where(known, self.gains * np.nan_to_num(short, posinf=0, neginf=0), np.nan)
        for j in np.flatnonzero((short > _FAR_OFF) | (binding & ~(short > -_FAR_OFF))):
            moves[j] = self._far_move(sampler, int(j), found.slope[place, j], short[j])
        return np.asarray(index + moves - stated)

    def _far_move(self, sampler: Sampler, constraint: int, slope: float, short: float) -> float:
        """The change of index that takes the constraint's sampled quantile to zero."""
        if slope > 0 and not self.model.discontinuous[constraint]:
            rng = np.random.default_rng([self.seed, constraint])
            margin, deviation = subset.quantile(sampler.events(np.array([constraint])), rng)
            if np.isfinite(margin) and _GAINS[0] < deviation / slope < _GAINS[1]:
                self.gains[constraint] = deviation / slope
                return margin / slope
        return float(np.clip(short, -_FAR_OFF, 2 * _FAR_OFF))

    def rebase(self, found: Findings) -> bool:
        """Bring the working β of `found` into range, by moving limits where need be. True if one moved."""
        stated, working = self.stated, found.working
        telling = np.isfinite(found.bias) & (found.slope > 0) & ~self.model.discontinuous[: len(stated)]
        unusual = (found.bias < (_USUAL[0] - 1) * stated) | (found.bias > _USUAL[1])
        moved = (telling & unusual).any(axis=0)
        # The offset that leaves the least sum of squared biases
        per_unit = ratio(telling & moved, found.slope)
        change = ratio((np.nan_to_num(found.bias) * per_unit).sum(axis=0), (per_unit**2).sum(axis=0))
        self.offsets[: len(stated)] += change
        working -= change * per_unit
        working[:] = np.where(stated > 0, np.clip(working, _POSSIBLE[0], stated + _POSSIBLE[1]), 0.0)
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


def errors(estimates: Estimates, goals: Floats, binding: Bools, fine: bool) -> tuple[float, float]:
    """By how many times the tolerance the worst probability is above its goal, and a binding one below it.

    A coarse measurement passes only what is within the tolerance even if it is two standard errors low.
    """
    highest = np.where((estimates.cov <= _MEASURED) & fine, estimates.pf, estimates.high)
    above, below = highest / goals - 1, (1 - np.nan_to_num(estimates.pf) / goals) * binding
    return float(above.max(initial=0)) / ALLOWED, float(below.max(initial=0)) / ALLOWED
