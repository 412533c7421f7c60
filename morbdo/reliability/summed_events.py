"""An event that depends on discrete random variables, which are summed over and not searched.

In each joint state k of those variables the event has planes of its own, and an index βₖ. Then

    pf = Σ pₖ Φ(−βₖ) + the probability of the states that are left out.
"""

import copy
from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo.arrays import Floats, Ints, directions
from morbdo.errors import ProblemError
from morbdo.evaluation.model import Model
from morbdo.probability.foreign import MAX_STATES, joint_states
from morbdo.reliability.held_events import Anchor, EventDrivers, HeldEvent, IndexFunction
from morbdo.reliability.mpp.points import Points
from morbdo.text import listing, shortened

_LEFT_OUT = 0.01  # of the target probability: what the states that count as failures may hold together
#: In β. Where a state surely fails, the sum is flat. The index falls by this times asinh of that state's, so
#: that an optimiser still sees which way leads out.
_LEAN = 1e-4


@dataclass(frozen=True)
class _Sum:
    """The index of the sum, as a function of the indices of all the states' planes."""

    parts: list[IndexFunction]
    splits: Ints  #: where the planes of the second and later states begin
    probabilities: Floats
    left_out: float
    centres: Floats

    def __call__(self, index: Floats) -> tuple[float, Floats]:
        found = [part(own) for part, own in zip(self.parts, np.split(index, self.splits), strict=True)]
        each, logs = np.array([beta for beta, _ in found]), np.log(self.probabilities)
        with np.errstate(divide="ignore"):
            fails = special.logsumexp([np.log(self.left_out), *(logs + special.log_ndtr(-each))])
        holds = special.logsumexp(logs + special.log_ndtr(each))
        beta = float(-special.ndtri_exp(fails) if fails < holds else special.ndtri_exp(holds))
        rates, worst = np.exp(np.minimum(logs + (beta**2 - each**2) / 2, 0)), min(each.min(), 0.0)
        rates[each.argmin()] += _LEAN / np.hypot(1, worst) * (worst < 0)
        shares = [rate * own for rate, (_, own) in zip(rates, found, strict=True)]
        return beta + _LEAN * np.arcsinh(worst), np.concatenate(shares)


class SummedEvent(HeldEvent):
    """Follows the event in each state that matters, and joins their planes in its own anchors."""

    def __init__(self, model: Model, constraints: Ints) -> None:
        super().__init__(model, constraints)
        discrete = model.space.transform.discrete
        axes = np.asarray(model.problem.axes[constraints].any(axis=0))
        self._axes = [axis for axis in discrete if axes[axis]]
        self._normals, self._probabilities, self._beyond = joint_states(discrete[axis] for axis in self._axes)
        self._states: list[HeldEvent] = []

    def aim(self, beta: float, strict: bool = True) -> None:
        allowed = _LEFT_OUT * special.ndtr(-beta)
        if strict and self._beyond > allowed:
            names = shortened([self.model.space.random_names[axis] for axis in self._axes])
            raise ProblemError(
                f"More than {MAX_STATES} joint states of {names} matter at β = {beta:.3g}. State a variable "
                "with many values as a continuous one, or several that only add up as their sum."
            )
        count = max(1, int((self._beyond + self._probabilities[::-1].cumsum() > allowed).sum()))
        if count > len(self._states):
            self._states = [HeldEvent(self._in_state(z), self.constraints) for z in self._normals[:count]]
            self.anchors = []

    def _in_state(self, z: Floats) -> Model:
        """The model with the discrete variables held at the normals z, so that nothing depends on them."""
        model = copy.copy(self.model)
        model.space, model.problem = copy.copy(model.space), copy.copy(model.problem)
        model.space.transform = model.space.transform.holding(dict(zip(self._axes, z, strict=True)))
        model.problem.space, model.problem.axes = model.space, model.problem.axes.copy()
        model.problem.axes[:, self._axes] = False
        return model

    def update(self, X: Floats, explore_all: bool = False) -> float:
        before = self.index(X)[0] if self.anchors else np.full(len(X), np.inf)
        for state in self._states:
            state.update(X, explore_all)
        self.anchors = [self._joined(each) for each in zip(*(s.anchors for s in self._states), strict=True)]
        movement = self._movement(X, before)
        return min(state._settled(movement) for state in self._states)

    def _joined(self, parts: tuple[Anchor, ...]) -> Anchor:
        """One anchor from those of the states, whose points get their state's place in u."""

        def placed(u: Floats, state: int) -> Floats:
            u = u.copy()
            u[:, self._axes] = self._normals[state]
            return u

        x, p = parts[0].x, self._probabilities[: len(parts)]
        points = Points.join(*(a.points.but(u=placed(a.points.u, k)) for k, a in enumerate(parts)))
        firsts = np.cumsum([0, *(len(a.index) for a in parts[:-1])])
        logs = np.log(p) + special.log_ndtr([-a.function(a.index)[0] for a in parts])
        order = np.argsort(-logs, kind="stable")
        # A state that fails at its origin is sampled there.
        centres = [
            placed(parts[k].function.centres * (logs[k] < np.log(p[k] / 2)), k)
            for k in order[logs[order] > logs.max() + np.log(_LEFT_OUT**2)]
        ]
        left_out = self._beyond + self._probabilities[len(parts) :].sum()
        function = _Sum([a.function for a in parts], firsts[1:], p, left_out, np.vstack(centres))
        index, cut = np.concatenate([a.index for a in parts]), firsts[order[0]] + parts[order[0]].cut
        self._indices[x.tobytes()] = function(index)[0]
        normals, rough = np.vstack([a.normals for a in parts]), any(a.rough for a in parts)
        return Anchor(x, points, points, normals, index, function, cut, rough, self._bias(x))

    def likeliest(self, x: Floats) -> str:
        anchor, space = self.at(x), self.model.space
        values = space.points(x[None], anchor.points.u[anchor.cut[:1]])[0, space.random_columns[self._axes]]
        state = listing([space.random_names[axis] for axis in self._axes], values, len(values))
        return f"{super().likeliest(x)} with {state}"

    def drivers(self, x: Floats) -> EventDrivers:
        """The importance is that of the likeliest failure, in which the discrete variables have a share."""
        likeliest = self.at(x).function.centres[0]
        own = directions(self.model.space.transform.in_marginal_normals(x[None], likeliest[None])[0]) ** 2
        return super().drivers(x)._replace(importance=own, u=likeliest)

    def remark(self, subject: str) -> str | None:
        return next(filter(None, (state.remark(subject) for state in self._states)), None)
