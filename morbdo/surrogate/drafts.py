"""A rough front, which only has to say where to run next: a few cycles, and no repair."""

import copy

import numpy as np

from morbdo.arrays import Floats
from morbdo.model.model import Model
from morbdo.optimize.anchors import along_front
from morbdo.optimize.assessment import screen, shift
from morbdo.optimize.cycle import first_state
from morbdo.optimize.history import Ledger
from morbdo.optimize.methods import ASORA
from morbdo.optimize.search.settings import Evolution, Gradient, Search
from morbdo.optimize.setting import Outcome, Setting
from morbdo.optimize.targets import Targets
from morbdo.reliability.certify import certify, share_branches

_CYCLES = 4
_SETTLED = 0.02  # β: a movement of the shifts that changes nothing about where to run
_PILOTS = 3
_TRACING = Gradient(points=36)  # whose cycles carry a third of that
_EVOLVING = Evolution(pop_size=32, generations=40, polish=True)


def draft_front(
    model: Model, targets: Targets, last: Outcome | None, extra: Floats, rng: np.random.Generator
) -> Outcome:
    """About a dozen designs, from the `last` ones and some `extra`. They may miss their target a little."""
    model = copy.copy(model)  # a search may narrow its box
    search: Search = _TRACING if model.space.continuous.all() else _EVOLVING
    setting = Setting(model, ASORA(), search, rng, Ledger(model, {}), lambda text: None)
    seeds = np.vstack([extra, *([] if last is None else [_between(model, last, rng)])])
    state = first_state(setting, targets, last, seeds if len(seeds) else None)
    for _ in range(_CYCLES):
        X = state.optimise()
        screened = screen(state, X)
        shift(state, screened, accumulate=False)
        if screened.movement(model, _SETTLED) <= _SETTLED and not state.search.promote():
            break
    F = model.F(X)
    order = np.lexsort(F.T[::-1])[: len(X) if state.search.feasible else 0]
    X, F, worst = X[order], F[order], state.certificate.worst
    if len(X):
        pilots = along_front(model, X, _PILOTS)
        worst = share_branches(model, X, certify(model, X, state.betas(X), state.shifted.points(X), pilots))
    return Outcome(
        X=X, F=F, worst=worst, targets=targets, shifts=state.shifts, converged=False, repaired=0, dropped=0,
        closest=state.visited[-1], notes=(),
    )  # fmt: skip


def _between(model: Model, last: Outcome, rng: np.random.Generator) -> Floats:
    """The ends of a front, and a design on the way from each other one to its nearest.

    So each draft has other designs than the one before, and the runs come to cover the whole front.
    """
    if len(last.X) < 3 or last.F.shape[1] == 1 or not model.space.continuous.all():
        return last.X
    unit = model.space.unit(last.X)
    near = np.argsort(((unit[:, None] - unit) ** 2).sum(axis=2), axis=1)[
        np.arange(len(unit)), rng.integers(1, 3, len(unit))
    ]
    share = rng.uniform(0, 0.5, (len(unit), 1))
    share[last.F.argmin(axis=0)] = 0
    return last.X + share * (last.X[near] - last.X)
