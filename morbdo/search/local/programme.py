"""A smooth nonlinear programme, and the one place where a local solver is chosen and called.

Everything in the package that minimises under constraints with gradients states a `Programme` and calls
`solve_programme`. A solver sees only the programme's callbacks. Scaling, failed evaluations, batching and the
check of the optimality conditions are the caller's business, and so are the same for every solver.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize

from morbdo.arrays import Floats
from morbdo.search.local.asymptotes import moving_asymptotes


@dataclass(frozen=True)
class Conditions:
    """A block of m constraints on n unknowns: ``slack(v) ≥ 0``, or ``slack(v) = 0`` if `equality`."""

    slack: Callable[[Floats], Floats | float]  #: returns shape (m,), or a number if m = 1
    jacobian: Callable[[Floats], Floats]  #: returns shape (m, n), or (n,) if m = 1
    equality: bool = False


@dataclass(frozen=True)
class Programme:
    """Minimise ``objective(v)`` subject to the `conditions` and the `bounds`, from `start`."""

    objective: Callable[[Floats], float]
    gradient: Callable[[Floats], Floats]  #: of the objective, shape (n,)
    start: Floats  #: shape (n,)
    bounds: Floats  #: shape (n, 2): the lower and the upper bound, each infinite where there is none
    conditions: Sequence[Conditions]
    accuracy: float  #: the change in the objective, and the violation, below which the solver may stop
    iterations: int  #: the most that the solver may take
    #: Given for a large programme, which has no equalities: the size of each unknown at v, shape (n,).
    sizes: Callable[[Floats], Floats] | None = None
    #: For a large programme: the share of the objective's size that a step must promise.
    least_gain: float = 0.0


def solve_programme(programme: Programme) -> tuple[Floats, bool]:
    """Return the point at which the solver stops, shape (n,), and whether it claims that to be an optimum.

    A local solver is a function with this same signature, and the programme's size chooses between two.
    A solver must let an exception from a callback pass, since that is how callers stop it early.
    """
    return _slsqp(programme) if programme.sizes is None else _moving_asymptotes(programme)


def _moving_asymptotes(programme: Programme) -> tuple[Floats, bool]:
    assert programme.sizes is not None
    conditions = programme.conditions
    return moving_asymptotes(
        lambda v: np.hstack([programme.objective(v), *(-block.slack(v) for block in conditions)]),
        lambda v: np.vstack([programme.gradient(v), *(-block.jacobian(v) for block in conditions)]),
        programme.sizes,
        programme.start,
        programme.bounds,
        (programme.least_gain, programme.accuracy),
        programme.iterations,
    )


def _slsqp(programme: Programme) -> tuple[Floats, bool]:
    """SciPy's sequential least-squares quadratic programming (Kraft, 1988), whose matrices are dense."""
    result = minimize(
        programme.objective,
        programme.start,
        jac=programme.gradient,
        method="SLSQP",
        bounds=Bounds(*programme.bounds.T),
        constraints=[
            {"type": "eq" if block.equality else "ineq", "fun": block.slack, "jac": block.jacobian}
            for block in programme.conditions
        ],
        options={"ftol": programme.accuracy, "maxiter": programme.iterations},
    )
    return np.array(result.x), bool(result.success)
