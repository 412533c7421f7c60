"""Meeting a target that the cycle cannot take as it stands: a system's, or one on sampled probabilities.

Each round examines the front, gives the constraints new working targets along it, and solves again from
there. The targets change slowly along a front, so they are found at its anchors. Every other design is
checked, and one that is off becomes an anchor. Only designs that were shown to be safe are returned.
"""

from dataclasses import dataclass, replace

import numpy as np

from morbdo.arrays import Floats, Ints
from morbdo.errors import BudgetError
from morbdo.optimize.calibration import Calibration
from morbdo.optimize.capped import cause, find_front_within_caps
from morbdo.optimize.cost import front_size
from morbdo.optimize.findings import Findings, Shown
from morbdo.optimize.review import Examined
from morbdo.optimize.setting import Outcome, Setting
from morbdo.optimize.shifts import Targets, along_front
from morbdo.optimize.system import SystemTarget, rivalry_notes
from morbdo.reliability.certify import worst_points
from morbdo.reliability.planes import Planes
from morbdo.reliability.system import SYSTEM, system_of
from morbdo.reliability.worst_planes import worst_planes

_ROUNDS = 8  # two to four are usual
_EXCLUSIONS = 12  # further rounds for wholly discrete designs, each ruling out those found to miss
_ANCHOR_ROUNDS = 2  # in which calibration samples no other design while an anchor is off
_STRICT_ROUNDS, _STRICT = 4, 0.5  # in so many a single calibrated design gets this share of the tolerance
_BEARABLE = 3.0  # times the tolerance
_RETREATS = 2  # times that new targets which nothing meets are halved
_FIRST_PARTS = (4.0, 1.5)  # of a cap the first solution gets a quarter; if that finds none, most of the rest
_LATER_PARTS = 2.0  # each later one gets half of what is left


def meet_target(
    setting: Setting,
    targets: Targets,
    neighbour: Outcome | None = None,
    start: Floats | None = None,
    *,
    system: bool,
    calibrate: bool,
    seed: int,
) -> Outcome:
    """`find_front_within_caps` with the options ``system=`` and ``calibrate=``."""
    model, stated = setting.model, targets.stated
    members = system_of(model.problem).members & (stated > 0) & system
    if not (members.any() or (calibrate and stated.any())):
        return find_front_within_caps(setting, targets, neighbour, start)
    rounds = _Rounds(
        setting,
        SystemTarget(system_of(model.problem, float(stated[members].max()))) if members.any() else None,
        Calibration(model, stated, seed) if calibrate else None,
    )
    for parts in _FIRST_PARTS:
        with model.budget.within_share(of=parts):
            first = find_front_within_caps(setting, targets, neighbour, start)
        if len(first.X) or first.stopped in ("", "interrupt"):
            break
    return rounds.run(first)


@dataclass
class _Rounds:
    """`setting` has the model that the cycles see, with calibration's offsets."""

    setting: Setting
    system: SystemTarget | None
    calibration: Calibration | None

    def run(self, outcome: Outcome) -> Examined:
        kept, last, settled, stopped = self._iterate(outcome)
        model, system, middle = self.setting.model, self.system, kept.outcome
        if not system or not len(middle.X):
            return self._conclude(kept, last, settled, stopped, [])
        doubts = [] if self.calibration else system.doubts(model, middle)
        try:
            with self.setting.ledger.phase("certification", following=True):
                rivals = [] if stopped else system.rivals(model, kept, self._planes)
            doubts += rivalry_notes(model, rivals)
            for objective in rivals:  # a single design gains the ends of its front, at least
                if len(middle.X) == 1 and not stopped:
                    end, *_, stopped = replace(self, system=replace(system, alone=objective))._iterate(middle)
                    kept = kept.joined(model, end, front_size(self.setting.search))
        except (BudgetError, KeyboardInterrupt) as error:
            stopped = cause(model, error)
        return self._conclude(kept, last, settled, stopped, doubts)

    def _iterate(self, outcome: Outcome) -> tuple[Shown, Findings | None, bool, str]:
        """The safe designs, the last findings, whether the rounds settled, and what stopped them."""
        model = self.setting.model
        kept, found, settled, stopped = Shown.nothing(model, outcome), None, False, outcome.stopped
        isolating = _EXCLUSIONS * (self.calibration is None and not model.space.continuous.any())
        try:
            if self.calibration and not len(outcome.X) and not stopped:
                outcome = self._from_closest(outcome)
                stopped = outcome.stopped
            for number in range(_ROUNDS + isolating):
                if not len(outcome.X) or stopped == "interrupt":
                    break
                found, anchors = self._examine_front(outcome, number)
                offsets = self.calibration.notes() if self.calibration else []
                shown = Shown.of(replace(outcome, notes=(*outcome.notes, *offsets)), found)
                before, kept = kept, kept.joined(model, shown, front_size(self.setting.search))
                settled = self._settled(outcome, found, number)
                if settled and not stopped and model.space.continuous.all():
                    kept = shown  # the earlier designs could only make its spacing uneven
                safe = len(shown.outcome.X) == len(outcome.X)
                settled |= safe and self._bearable(found) and not kept.improves_on(model, before)
                # Where a cap has cut the search short, go on while it leaves as much as has been spent.
                settled &= not stopped or model.budget.left < model.budget.spent
                if settled or number == _ROUNDS + isolating - 1:
                    break
                outcome = self._solve(outcome, found[anchors], number < isolating)
                stopped = outcome.stopped
        except (BudgetError, KeyboardInterrupt) as error:
            stopped = cause(model, error)
        return kept, found, settled, stopped

    def _from_closest(self, empty: Outcome) -> Outcome:
        """Where first order admits no design, sample the closest: first order may be what is wrong."""
        model, X, stated = self.setting.model, empty.closest[None], empty.targets.stated
        with self.setting.ledger.phase("sampling", following=True):
            closest = replace(empty, X=X, F=model.F(X), worst=worst_points(model, X, stated[None]))
        if not np.isfinite(closest.worst.g).all() or not np.isfinite(closest.F).all():
            return empty
        found, _ = self._examine_front(closest, 0)
        return self._solve(closest, found, False) if found.unsafe[0] <= 1 else empty

    def _examine_front(self, outcome: Outcome, number: int) -> tuple[Findings, Ints]:
        """What is found of the designs, and which of the findings give new targets."""
        setting, model, X = self.setting, self.setting.model, outcome.X
        setting.tell("calibrating by sampling" if self.calibration else "sharing out the system's target")
        with setting.ledger.phase("sampling" if self.calibration else "certification", following=True):
            planes = self._planes(outcome)
            found = self._examine(outcome, planes, along_front(model, X, setting.method.anchor_count(model)))
            if self.calibration and number < _ANCHOR_ROUNDS and found.error.max() > 1:
                return found, np.arange(len(found.rows))
            others = self._examine(outcome, planes, np.setdiff1d(np.arange(len(X)), found.rows), fine=False)
            found = Findings.join(found, self._examine(outcome, planes, others.rows[others.error > 1]))
        return Findings.join(found, others[others.error <= 1]), np.arange(len(found.rows))

    def _planes(self, outcome: Outcome) -> Planes:
        model = self.setting.model
        if self.system and not self.calibration:
            planes = self.system.planes(model, outcome)
        else:
            planes = worst_planes(model, outcome.X, outcome.worst)
        return planes.at_limits(model, outcome.X, outcome.targets.stated.max()).distinct()

    def _examine(self, outcome: Outcome, planes: Planes, rows: Ints, fine: bool = True) -> Findings:
        """Judge some designs. If `fine`, precisely enough to give them new targets, and do so."""
        model, system, X, planes = self.setting.model, self.system, outcome.X[rows], planes.of(rows)
        found = Findings.begin(model, outcome, rows, planes)
        judged = found.beta_system
        if system:
            found.beta_system[:] = system.system.indices(planes, len(X), SYSTEM.fine_lines)
        if self.calibration:
            judged = self._sample(self.calibration, X, found, planes, fine)
        elif system:
            system.judge(found, outcome)
        if system and fine and len(rows):
            system.share_out(model, outcome, found, planes, judged)
        return found

    def _sample(
        self, calibration: Calibration, X: Floats, found: Findings, planes: Planes, fine: bool
    ) -> Floats:
        """Judge each design by sampling, and return the index of each one's system."""
        members = self.system.system.members if self.system else np.zeros(len(calibration.stated), dtype=bool)
        sampled = np.full(len(X), np.nan)
        with self.setting.model.monitor.stage("designs", len(X)) as stage:
            for place, x in enumerate(X):
                sampler = calibration.sampler(x, found, place, planes)
                parts = calibration.measure(sampler, found, place, ~members, fine)
                if self.system:
                    system = self.system.system
                    sampled[place] = calibration.measure_system(sampler, found, place, system, parts, fine)
                stage.advance()
        return sampled

    def _settled(self, outcome: Outcome, found: Findings, number: int) -> bool:
        """Whether every design is on target, or as near as it can be."""
        if len(found.rows) < len(outcome.X):
            return False
        if not self.setting.model.space.continuous.any():
            # Nothing can take up slack; but calibration may lower a working β, which admits other designs.
            return bool(found.unsafe.max() <= 1 and (number > 0 or not self.calibration))
        strict = self.calibration is not None and number < _STRICT_ROUNDS and len(outcome.X) == 1
        return bool(found.error.max() <= (_STRICT if strict else 1))

    def _bearable(self, found: Findings) -> bool:
        """Whether the slack that is left may be of a kind that no working targets take up: that of discrete
        choices, or of interpolation where a system's shares change abruptly along a front."""
        interpolated = len(found.rows) > 1 and not self.calibration and found.wasteful.max() <= _BEARABLE
        return bool(interpolated or not self.setting.model.space.continuous.all())

    def _solve(self, outcome: Outcome, found: Findings, isolated: bool) -> Outcome:
        """Solve for the new targets; or, where nothing meets them, for some nearer the old ones."""
        old, calibration = outcome.targets, self.calibration
        if calibration and calibration.rebase(found):
            old = Targets(old.stated)
            self.setting = replace(self.setting, model=calibration.model.offset_by(calibration.offsets))
        elif len(outcome.X) == len(found.rows) and self.setting.model.space.continuous.all():
            old = Targets(old.stated)
        # Starting where they are expected to end, the designs have their own targets from the first.
        space, seeds = self.setting.model.space, outcome.X.copy()
        moved = np.clip(space.corner + found.anchors * space.lengths, space.lower, space.upper)
        seeds[found.rows] += (moved - seeds[found.rows]) * (found.anchors != space.unit(seeds[found.rows]))
        outcome, working, before = replace(outcome, X=seeds), found.working, outcome.targets.at(found.anchors)
        for _ in range(_RETREATS + 1):
            with self.setting.model.budget.within_share(of=_LATER_PARTS):
                targets = Targets(
                    old.stated, found.anchors, working, ~self.setting.model.space.continuous, isolated
                )
                new = find_front_within_caps(self.setting, targets.after(old), outcome)
            if len(new.X) or new.stopped or isolated:
                break
            working = (working + before) / 2
        return new

    def _conclude(
        self, kept: Shown, last: Findings | None, settled: bool, stopped: str, doubts: list[str]
    ) -> Examined:
        outcome, message = kept.outcome, ""
        if len(outcome.X) and not settled and not stopped:
            note = (
                "The working targets did not settle. Every design returned was checked "
                f"{'by sampling' if self.calibration else 'as a system'} and meets its target, but some are "
                "safer than they need be, and better ones may exist."
            )
            outcome = replace(outcome, notes=(*outcome.notes, note))
        elif last is not None and not len(outcome.X) and not stopped:
            message = self._why_none(last)
        converged = outcome.converged and settled and not stopped and not doubts
        outcome = replace(outcome, converged=converged, stopped=stopped, notes=(*outcome.notes, *doubts))
        return Examined.of(
            outcome,
            system_target=self.system.system.target if self.system else 0.0,
            sampled=kept.found.pf if self.calibration else None,
            beta_system=kept.found.beta_system if self.system else None,
            message=message,
        )

    def _why_none(self, last: Findings) -> str:
        """Name what the safest design that was examined last reaches."""
        place, remedy = last.unsafe.argmin(), "Lower the target, widen the bounds or reduce the scatter."
        if self.system and not self.calibration:
            return (
                f"No design found meets β = {self.system.system.target:g} as a system, "
                "though some do for each "
                f"constraint alone. The last one tried reaches β = {last.beta_system[place]:.4g}. {remedy}"
            )
        j = np.nan_to_num(last.pf[place]).argmax()
        name = self.setting.model.problem.responses[j].name
        return (
            f"No design found meets its target by sampling{' as a system' * bool(self.system)}, though some "
            f"do to first order. At the last one tried, {name!r} fails with a probability of "
            f"{last.pf[place, j]:.2e}. {remedy}"
        )
