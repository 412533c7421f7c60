"""How reliability enters the optimisation: SORA, ASORA, and the double loops PMA and RIA.

All four run the same cycle. They differ in whether a constraint is screened before its MPP search (`assess`),
whether its MPP is held while the optimiser moves the design (`locate`), and what is then bounded (`limits`).
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from morbdo import checks
from morbdo.arrays import Bools, Floats, ratio
from morbdo.errors import ProblemError
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.forward import roots
from morbdo.reliability.mpp.inverse import RULES, Ascent
from morbdo.reliability.mpp.points import Points


@dataclass(frozen=True)
class MethodSettings:
    """The thresholds that the methods share."""

    #: Anchors for each objective after the first, by default. Neighbouring MPPs then differ by a few degrees.
    anchors: int = 12
    #: Of the cycle's tolerance. An MPP search in a cycle is this fine, so that what it leaves undone does not
    #: keep the shifts moving.
    search_tolerance: float = 0.3
    #: Of a safe constraint's margin. Its shift need be no more exact than this.
    relative_tolerance: float = 1e-2
    #: In β. RIA takes g for flat where |index| ≥ `endless`, and then tells the optimiser ± `flat_index`.
    endless: float = 1e15
    flat_index: float = 1e3


METHOD = MethodSettings()


@dataclass(frozen=True, kw_only=True)
class Method:
    """The settings that the methods share.

    Parameters
    ----------
    anchors
        Designs along the front at which each constraint's shift is held; by default 12 for each objective
        after the first.
    mpp
        The inverse MPP search in the cycles: ``"safeguarded"``, or the textbook ``"amv"``, ``"cmv"`` or
        ``"hmv"``, which can cycle or stop short. Certification always uses the safeguarded one.
    """

    anchors: int | None = None
    mpp: str = "safeguarded"
    #: Whether the MPP is searched for anew at every design that the optimiser tries.
    nested: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.anchors is not None:
            checks.whole(self.anchors, "anchors", 1, checks.MAX_POPULATION)
        if not isinstance(self.mpp, str) or self.mpp.lower() not in RULES:
            raise ProblemError(f"There is no MPP search {self.mpp!r}. {checks.suggestion(self.mpp, RULES)}")

    def anchor_count(self, model: Model) -> int:
        """At how many designs of a front the shifts are held."""
        return self.anchors or METHOD.anchors * max(1, len(model.objectives) - 1)

    @property
    def ascent(self) -> Ascent:
        """The inverse MPP search. In a double loop it is finer, since its error is the optimiser's noise."""
        return Ascent(tolerance=1e-9 if self.nested else 1e-6, rule=RULES[self.mpp.lower()])

    def _in_cycle(self, tolerance: float) -> Ascent:
        """The search in a cycle: no finer than its `tolerance` calls for, as the next one goes on from it."""
        if self.nested:
            return self.ascent
        return replace(
            self.ascent, tolerance=METHOD.search_tolerance * tolerance, relative=METHOD.relative_tolerance
        )

    def assess(
        self, model: Model, X: Floats, starts: Points, binding: Bools, tolerance: float
    ) -> tuple[Points, Bools]:
        """Search for the worst points at the anchors X from the k `starts`, to about `tolerance` in β.

        `binding`, shape (k,), marks the starts at which the optimiser left g at its limit. Returns a point
        for each start, and whether it is active, shape (k,). Only the active ones get a new shift.
        """
        return self._in_cycle(tolerance)(model, X, starts), np.ones(len(starts), dtype=bool)

    def locate(self, model: Model, X: Floats, points: Points, targets: Floats) -> Points:
        """Where the optimiser evaluates the constraints: a point for each of the k `points` held for them.

        `targets`, shape (k,), has the β of each.
        """
        return points

    def limits(self, model: Model, points: Points, targets: Floats) -> tuple[Floats, Floats]:
        """At each evaluated point, what the optimiser must keep ≤ 0, and its derivative with respect to g."""
        return points.g, np.ones(len(points))


@dataclass(frozen=True, kw_only=True)
class SORA(Method):
    """Sequential optimisation and reliability assessment (Du and Chen, 2004).

    After each optimisation every constraint gets an MPP search and a new shift. See `Method` for the
    settings.
    """


@dataclass(frozen=True, kw_only=True)
class ASORA(Method):
    """Augmented SORA (doi:10.1007/978-3-319-67988-4_3), the default.

    One step screens each constraint at each anchor; only one that is not safe there gets an MPP search
    and a new shift. ``ASORA(anchors=1)`` is the published form, with one shift for a whole front. See
    `Method` for the settings.
    """

    def assess(
        self, model: Model, X: Floats, starts: Points, binding: Bools, tolerance: float
    ) -> tuple[Points, Bools]:
        return self._in_cycle(tolerance).screened(model, X, starts, binding)


@dataclass(frozen=True, kw_only=True)
class PMA(Method):
    """The performance measure double loop (Tu and Choi, 1999): an inverse search at every design tried.

    A reference, at several times the cost of the decoupled methods. See `Method` for the settings.
    """

    nested: ClassVar[bool] = True

    def locate(self, model: Model, X: Floats, points: Points, targets: Floats) -> Points:
        return self.ascent(model, X, points.rescaled(targets))


@dataclass(frozen=True, kw_only=True)
class RIA(Method):
    """The reliability index double loop: a forward search at every design tried.

    A reference, and the dearest method. See `Method` for the settings.
    """

    nested: ClassVar[bool] = True

    def locate(self, model: Model, X: Floats, points: Points, targets: Floats) -> Points:
        """The nearest point of g = 0, sought out to two beyond the target."""
        random = targets > 0
        found, _ = roots(model, X, points[random], targets[random] + 2, self.ascent)
        order = np.concatenate([np.flatnonzero(random), np.flatnonzero(~random)])
        # A root comes with g signed so that it rises outwards; its slope keeps that sign for `limits`.
        outward = np.where(found.but(u=0 * found.u).evaluated(model, X).g > 0, -1.0, 1.0)
        return Points.join(found.but(slope=outward * found.slope), points[~random])[np.argsort(order)]

    def limits(self, model: Model, points: Points, targets: Floats) -> tuple[Floats, Floats]:
        """β_target − β in place of g, for every constraint that has a target and a value."""
        slope, radius = np.abs(points.slope), np.sign(points.slope) * np.linalg.norm(points.u, axis=1)
        # A finite index is not capped, however great: it would be flat, although its gradient says it is not.
        index = radius - points.but(slope=slope).violation
        index = np.where(np.abs(index) < METHOD.endless, index, np.sign(index) * METHOD.flat_index)
        unit = model.magnitude[points.constraint] / 100  # any constant puts β on the scale of g
        random = (targets > 0) & np.isfinite(points.g)
        return np.where(random, (targets - index) * unit, points.g), np.where(random, ratio(unit, slope), 1.0)


METHODS: dict[str, type[Method]] = {"asora": ASORA, "sora": SORA, "pma": PMA, "ria": RIA}


def as_method(method: Any) -> Method:
    """The settings object that a name, or the object itself, stands for."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method.lower() in METHODS:
        return METHODS[method.lower()]()
    raise ProblemError(f"There is no method {method!r}. {checks.suggestion(method, METHODS)}")
