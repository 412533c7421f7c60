"""Turning a pymoo problem into a reliability problem."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.errors import ProblemError
from morbdo.model.design import Design
from morbdo.model.pointwise import pointwise
from morbdo.model.problem import ReliabilityProblem

Scatter = float | Iterable[float | None] | Mapping[str, float] | None


def from_pymoo(problem: Any, *, std: Scatter = None, cov: Scatter = None) -> ReliabilityProblem:
    """Add normal scatter to the variables of a pymoo problem.

    The variables are named x1, x2, …, the objectives f1, f2, … and the constraints g1, g2, …. The
    bounds apply to the means, so the problem is also evaluated a few deviations outside them.

    Parameters
    ----------
    problem
        A ``pymoo.core.problem.Problem`` with finite bounds and no equality constraints.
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
    scatter = zip(_each(std, names, "std"), _each(cov, names, "cov"), strict=True)
    variables = {
        name: Design(lower, upper, std=s or None, cov=c or None, integer=problem.vtype is int)
        for name, lower, upper, (s, c) in zip(names, problem.xl, problem.xu, scatter, strict=True)
    }

    def evaluate(**values: Floats) -> tuple[Floats, ...]:
        X = np.column_stack([values[name] for name in names])
        F, G = problem.evaluate(X, return_values_of=["F", "G"])
        return (*F.T, *G.T)

    return ReliabilityProblem(
        variables,
        {name: name for name in objectives},
        {name: name for name in constraints},
        quantities={(*objectives, *constraints): pointwise(evaluate) if problem.elementwise else evaluate},
    )


def _check(problem: Any) -> None:
    from pymoo.core.problem import Problem

    if not isinstance(problem, Problem):
        raise ProblemError(f"from_pymoo takes a pymoo Problem, such as get_problem('osy'), not {problem!r}.")
    if problem.n_eq_constr:
        raise ProblemError(
            "This pymoo problem has equality constraints, and one cannot hold with any probability once "
            "its variables scatter. Use it to eliminate a variable, or widen it into two inequalities."
        )
    if getattr(problem, "vars", None) is not None:
        raise ProblemError(
            "This pymoo problem states its variables with vars=. State it as a ReliabilityProblem instead, "
            "with Design(integer=True) or Design(choices=[…]) for the discrete ones."
        )
    if problem.xl is None or problem.xu is None or not np.isfinite([problem.xl, problem.xu]).all():
        raise ProblemError("This pymoo problem needs finite bounds, xl and xu, on every variable.")


def _each(scatter: Scatter, names: list[str], what: str) -> list[Any]:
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
