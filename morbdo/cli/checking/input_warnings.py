"""Input warnings: statements that are allowed, but are more often a mistake than meant.

Examples are a percentage given as a standard deviation, a reliability given as β, and a limit in other units
than its value. ``check`` and ``run`` give these warnings.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
from scipy.special import ndtr

from morbdo.cli.checking.screening import Screening
from morbdo.display.text import number
from morbdo.elements import split_element
from morbdo.errors import BudgetError, ModelError, ProblemError
from morbdo.evaluation.budget import Budget
from morbdo.evaluation.model import Model
from morbdo.evaluation.runner import Runner
from morbdo.probability.distributions import Family
from morbdo.problem.design import Design
from morbdo.problem.graph import POINTS
from morbdo.problem.problem import ReliabilityProblem
from morbdo.problem.responses import Constraint
from morbdo.results.fronts import Front

_USUAL_COV = 0.01, 0.5  # the range of most coefficients of variation
_TINY_COV = 2e-3  # a deviation in that range is taken for a cov if it is below this share of its mean
_TINY_TOLERANCE = 1e-4  # the same for a design variable, since dimensions are made to finer tolerances
_LIKE_RELIABILITY = 0.9  # a β from this up to 1 looks like a reliability
_LIKE_PF = 0.1  # a β up to this looks like a failure probability
_FAR = 20  # the factor by which a value stays from its limit at every design, from which units are suspect
_CLEAR = 10  # in deviations: a constraint nearer than this to its limit may come to bind through its scatter
_QUICK = 1.0  # seconds that ``run`` may spend on a screening


def in_statement(problem: ReliabilityProblem, betas: Sequence[float]) -> list[str]:
    """The warnings on scatter and targets, which take no evaluation."""
    arrays: dict[str, str] = {}
    for name, variable in problem.inputs.scalars.items():
        if remark := _scatter(name, variable):
            arrays.setdefault(split_element(name)[0], remark)
    remarks = [*arrays.values(), _target("The target", max(betas), "--pf ")]
    for name, stated in problem.stated.constraints.items():
        if isinstance(stated, Constraint) and stated.beta:
            remarks.append(_target(f"For {name!r}, the target", stated.beta, "pf="))
    return list(filter(None, remarks))


def _scatter(name: str, variable: object) -> str | None:
    if isinstance(variable, Design) and variable.random and not variable.parents:
        mean, tiny = max(abs(variable.lower), abs(variable.upper)), _TINY_TOLERANCE
        std = float(variable.std or mean * float(variable.cov or 0.0))
        least = min(abs(variable.lower), abs(variable.upper)) * (variable.lower * variable.upper > 0)
    elif isinstance(variable, Family) and variable.mean and not variable.fitted_to:
        mean = least = abs(variable.mean)
        std, tiny = variable.std, _TINY_COV
    else:
        return None
    if std > mean:
        return (
            f"{name!r} has a coefficient of variation of {std / mean:.3g}, that is {100 * std / mean:,.0f} "
            "%. cov= takes a fraction, such as 0.05 for 5 %, and the mean comes before the deviation."
        )
    if _USUAL_COV[0] <= std <= _USUAL_COV[1] and std <= tiny * least and not getattr(variable, "cov", None):
        return (
            f"{name!r} has a standard deviation of {std:g}, which is only {100 * std / least:.2g} % of its "
            f"mean. If {100 * std:g} % is meant, write cov={std:g}."
        )
    return None


def _target(subject: str, beta: float, option: str) -> str | None:
    if not (_LIKE_RELIABILITY <= beta < 1 or 0 < beta <= _LIKE_PF):
        return None
    kind, pf = ("reliability", 1 - beta) if beta > _LIKE_PF else ("failure probability", beta)
    return (
        f"{subject} β = {beta:g} is an index, and lets {100 * ndtr(-beta):.0f} % fail. For a {kind} "
        f"of {beta:g}, give {option}{pf:.6g}."
    )


def in_screening(screening: Screening) -> list[str]:
    """Constraints that stay far from their limits. Each suspect costs a run or two, at corners of the box."""
    problem = screening.model.problem
    remarks = [
        _far_in_box(screening, name, constraint)
        for name, constraint in zip(problem.stated.constraints, screening.worst, strict=True)
        if screening.g[constraint] > 0 or not screening.index[constraint] < _CLEAR
    ]
    return list(filter(None, remarks))


def _far_in_box(screening: Screening, name: str, constraint: int) -> str | None:
    g, problem = screening.g[constraint], screening.model.problem
    if problem.equalities[constraint] or not np.isfinite(g):
        return None
    found = _limit(problem, constraint) or _added_variable(screening, constraint)
    if found is None:
        return _unmoved(screening, name, constraint)
    limit, side = found
    if _is_far(limit + side * g, limit):
        nearest = screening.at_corner(constraint, worst=g < 0)
        if _is_far(limit + side * nearest, limit) and nearest * g > 0:
            return _far_remark(name, limit + side * nearest, limit, "within the bounds")
    return None


def _unmoved(screening: Screening, name: str, constraint: int) -> str | None:
    """Where the limit is hidden in a function: a safe constraint that the design hardly changes."""
    g, space = screening.g[constraint], screening.model.space
    change = np.abs(screening.slopes[constraint, space.design_columns]) @ space.span
    if not (0 < _FAR * change < -g and _FAR * abs(screening.at_corner(constraint, worst=True) - g) < -g):
        return None
    return (
        f"{name!r} never comes near its limit: it stays at about {number(g, 3)}, against 0, whatever the "
        "design. Check that its terms are in the same units."
    )


def in_fronts(problem: ReliabilityProblem, fronts: Iterable[Front]) -> list[str]:
    """Constraints that are far from a stated limit at every design found. This takes no evaluation."""
    found = [front for front in fronts if len(front.X)]
    if not found:
        return []
    highest, at_means = np.vstack([front.G for front in found]).max(axis=0), found[0].G.max(axis=0)
    arrays, remarks = np.array([split_element(name)[0] for name in found[0].constraints]), []
    firsts = np.unique(problem.groups, return_index=True)[1]
    for name, constraint in zip(problem.stated.constraints, firsts, strict=True):
        limit, side = _limit(problem, constraint) or (0.0, 1.0)
        own = arrays == name
        # G holds a random limit's scatter too, so the value is read off the least reliable front.
        if limit and own.any() and highest[own].max() < -abs(limit) / 2:
            nearest = limit + side * at_means[own].max()
            if _is_far(nearest, limit):
                remarks.append(_far_remark(name, nearest, limit, "at the designs found"))
    return remarks


def before_run(problem: ReliabilityProblem) -> list[str] | None:
    """`in_screening` if the model is so quick that a screening costs nothing, and otherwise None."""
    if not any(function.declared_pointwise for function in problem.graph.functions):
        with suppress(BudgetError, ModelError, ProblemError):  # the run itself reports a model that fails
            return in_screening(
                Screening.of(Model(problem, Runner(Budget(max_time=_QUICK)), objectives=False))
            )
    return None


def _limit(problem: ReliabilityProblem, constraint: int) -> tuple[float, float] | None:
    """A one-sided limit that is a number or a random parameter's mean, and 1 or −1 for upper or lower."""
    graph, response = problem.graph, problem.responses[constraint]
    if response.upper is not None and response.lower is not None:
        return None
    term, side = (graph.upper, 1.0) if response.lower is None else (graph.lower, -1.0)
    limit, column = float(term.fixed[constraint]), term.column[constraint]
    if term.table[constraint] == POINTS and column < len(problem.space.names):
        limit = getattr(problem.inputs.scalars[problem.space.names[column]], "mean", np.nan)
    return (limit, side) if limit and np.isfinite(limit) else None


def _added_variable(screening: Screening, constraint: int) -> tuple[float, float] | None:
    """The same for a random parameter that is added or subtracted as it is, as in ``stress - fy``."""
    unit = np.isclose(np.abs(screening.slopes[constraint]), 1, rtol=1e-6)
    unit[screening.model.space.design_columns] = False
    if unit.sum() != 1 or not screening.point[unit][0]:
        return None
    return float(screening.point[unit][0]), -float(np.sign(screening.slopes[constraint, unit][0]))


def _is_far(value: float, limit: float) -> bool:
    return bool(_FAR * abs(value) < abs(limit) or value / limit > _FAR)


def _far_remark(name: str, value: float, limit: float, where: str) -> str:
    return (
        f"{name!r} never comes near its limit of {number(limit, 4)}: the nearest {where} is about "
        f"{number(value, 3)}. Check that both are in the same units."
    )
