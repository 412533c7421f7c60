"""Finding one front."""

import numpy as np

from morbdo.arrays import Floats
from morbdo.optimize.assessment import screen, shift
from morbdo.optimize.cycle import first_state
from morbdo.optimize.setting import Outcome, Setting
from morbdo.optimize.shifts import Targets, along_front
from morbdo.reliability.certify import certify, share_mpps

_CYCLES = 4
_SETTLED = 0.02  # β: a movement of the shifts that changes nothing about where to run
_PILOTS = 3


def coarse_front(
    setting: Setting, targets: Targets, neighbour: Outcome | None, start: Floats | None
) -> Outcome:
    """The anchors after a few cycles, without repair. They may miss their target a little."""
    model = setting.model
    state = first_state(setting, targets, neighbour, start)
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
        worst = share_mpps(model, X, certify(model, X, state.betas(X), state.shifted.points(X), pilots))
    return Outcome(
        X=X, F=F, worst=worst, targets=targets, shifts=state.shifts, converged=False, repaired=0, dropped=0,
        closest=state.visited[-1], notes=(),
    )  # fmt: skip
