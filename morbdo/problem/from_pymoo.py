"""Turning a pymoo problem into a reliability problem."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.errors import ProblemError
from morbdo.probability.distributions import Normal
from morbdo.problem.design import Design
from morbdo.problem.function import pointwise
from morbdo.problem.problem import ReliabilityProblem
from morbdo.problem.responses import Constraint

Scatter = float | Iterable[float | None] | Mapping[str, float] | None


def from_pymoo(problem: Any, *, std: Scatter = None, cov: Scatter = None) -> ReliabilityProblem:
    """Add normal scatter to the variables of a pymoo problem.

    The variables are named x1, x2, …, the objectives f1, f2, …, the constraints g1, g2, … and the equalities,
    which hold at the means, h1, h2, …. The bounds apply to the means, so the problem is also evaluated a few
    deviations outside them. A variable with equal bounds is a constant, unless it is given scatter of its
    own.

    Parameters
    ----------
    problem
        A ``pymoo.core.problem.Problem`` with finite bounds. An integer or boolean ``vtype`` gives whole
        numbers.
    std, cov
        Standard deviation or coefficient of variation: one number for all variables, one for each, or a
        dict by name. A variable with zero, None or no entry is deterministic.
    """
    _check(problem)
    if std is None and cov is None:
        raise ProblemError("from_pymoo needs std= or cov=: without scatter no design can fail.")
    names = [f"x{i + 1}" for i in range(problem.n_var)]
    objectives = [f"f{i + 1}" for i in range(problem.n_obj)]
    constraints = [f"g{i + 1}" for i in range(problem.n_ieq_constr)]
    equalities = [f"h{i + 1}" for i in range(problem.n_eq_constr)]
    variables = _variables(problem, names, std, cov)

    def evaluate(**values: Floats) -> tuple[Floats, ...]:
        X = np.column_stack([values[name] for name in names])
        F, G, H = problem.evaluate(X, return_values_of=["F", "G", "H"])
        return (*F.T, *G.T, *H.T)

    outputs = (*objectives, *constraints, *equalities)
    return ReliabilityProblem(
        variables,
        {name: name for name in objectives},
        {**{name: name for name in constraints}, **{name: Constraint(name, equals=0) for name in equalities}},
        quantities={outputs: pointwise(evaluate) if problem.elementwise else evaluate},
    )


def _variables(problem: Any, names: list[str], std: Scatter, cov: Scatter) -> dict[str, Any]:
    """A `Design` for each variable or, where its bounds are equal, a constant or a random parameter."""
    kind = _kind(problem)
    whole, variables = kind in "biu", dict[str, Any]()
    stds, covs = _per_variable(std, names, "std"), _per_variable(cov, names, "cov")
    for name, lower, upper, s, c in zip(names, *_bounds(problem, kind), stds, covs, strict=True):
        if whole and math.ceil(lower) == math.floor(upper):
            lower = upper = math.ceil(lower)
        if lower != upper:
            variables[name] = Design(lower, upper, std=s or None, cov=c or None, integer=whole)
        elif (s and np.iterable(std)) or (c and lower and np.iterable(cov)):  # scatter of its own
            variables[name] = Normal(lower, s or None, cov=c or None)
        else:
            variables[name] = float(lower)
    return variables


def _kind(problem: Any) -> str:
    """NumPy's letter for the kind of the variables."""
    try:
        kind = np.dtype(problem.vtype).kind
    except TypeError:
        kind = "O"
    if kind not in "biuf":
        raise ProblemError(
            f"This pymoo problem has vtype={problem.vtype!r}, and from_pymoo takes real, whole or boolean "
            "variables. State it as a ReliabilityProblem instead."
        )
    return kind


def _bounds(problem: Any, kind: str) -> tuple[list[float], list[float]]:
    """The lower and the upper bounds. Boolean variables need not state any."""
    defaults = (0.0, 1.0) if kind == "b" else (np.nan, np.nan)
    bounds = [
        own if given is None else given for given, own in zip((problem.xl, problem.xu), defaults, strict=True)
    ]
    lower, upper = (np.broadcast_to(np.asarray(bound, dtype=float), problem.n_var) for bound in bounds)
    if not np.isfinite([lower, upper]).all():
        raise ProblemError("This pymoo problem needs finite bounds, xl and xu, on every variable.")
    return lower.tolist(), upper.tolist()


def _check(problem: Any) -> None:
    from pymoo.core.problem import Problem

    if not isinstance(problem, Problem):
        raise ProblemError(f"from_pymoo takes a pymoo Problem, such as get_problem('osy'), not {problem!r}.")
    if getattr(problem, "vars", None) is not None:
        raise ProblemError(
            "This pymoo problem states its variables with vars=. State it as a ReliabilityProblem instead, "
            "with Design(integer=True) or Design(choices=[…]) for the discrete ones."
        )


def _per_variable(scatter: Scatter, names: list[str], what: str) -> list[Any]:
    """The argument `what` as one entry for each variable, None where it gives none."""
    if isinstance(scatter, Mapping):
        for name in scatter:
            if name not in names:
                raise ProblemError(
                    f"{what} names {name!r}, which is no variable. {checks.suggestion(name, names)}"
                )
        return [scatter.get(name) for name in names]
    if isinstance(scatter, str) or not np.iterable(scatter):
        return [None if scatter is None else checks.number(scatter, what)] * len(names)
    values = list(scatter)
    if len(values) != len(names):
        raise ProblemError(f"{what} has {len(values)} values, but the problem has {len(names)} variables.")
    return values
