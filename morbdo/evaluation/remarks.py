"""What a user should hear about a problem's statement, whenever it is solved or its designs are judged."""

import numpy as np

from morbdo.elements import element_names
from morbdo.evaluation.model import Model
from morbdo.evaluation.summaries import MomentSummary, QuantileSummary
from morbdo.probability.distributions import Uniform
from morbdo.probability.fitting import few_for_range, few_for_tail

_EXAMPLES = {"Std": "morbdo.Std(f)", "Quantile": "morbdo.Quantile(f, 0.95)", "Mean": "morbdo.Mean(f)"}
_ROUGH = 0.01  # the estimated error of a statistic that is worth a remark
_GROSS = 0.2  # an estimate beyond this rests on a few extreme points, and the error may be far greater


def remarks_on(model: Model, beta: float) -> list[str]:
    """For a run at the target `beta`, once its work is done."""
    return [
        *_few_data(model, beta),
        *_statistics_of_one(model),
        *_ambiguities(model),
        *_rough_quadratures(model),
        *_rough_quantiles(model),
    ]


def _few_data(model: Model, beta: float) -> list[str]:
    """For each fitted variable, against the farthest tail that a constraint or a quantile reaches in it."""
    problem, remarks = model.problem, []
    reach = np.append(problem.targets(beta), [getattr(s, "beta", 0.0) for s in problem.statistics])
    for name, first in problem.inputs.first.items():
        elements = [problem.inputs.scalars[each] for each in element_names(name, problem.sizes.get(name))]
        counts = [
            (count, i) for i, element in enumerate(elements) if (count := getattr(element, "fitted_to", 0))
        ]
        if counts:
            count, i = min(counts)
            farthest = reach[problem.graph.reads[:, first + i]].max(initial=0.0)
            few = few_for_range if isinstance(elements[i], Uniform) else few_for_tail
            remarks.append(few(repr(name), count, farthest) if farthest else None)
    return list(filter(None, remarks))


def _statistics_of_one(model: Model) -> list[str]:
    remarks = []
    for function, caller in model.evaluator.callers.items():
        # NumPy takes a mean on its way to the others.
        for kind in sorted(caller.statistics - {"Mean"}) or caller.statistics:
            remarks.append(
                f"{function.name!r} takes a statistic of a single number, which is that number, or zero. A "
                "function gets one value of each variable at a time, not its samples, and an objective is "
                "taken at the means. For the figure under scatter, state the objective as "
                f"{_EXAMPLES[kind]}, where f gives the plain value."
            )
    return remarks


def _ambiguities(model: Model) -> list[str]:
    return [
        f"{function.name!r} gives other values for arrays of shape (size,) than for (size, points), and the "
        "latter are used. If it is written for one point at a time, declare it morbdo.pointwise."
        for function, caller in model.evaluator.callers.items()
        if caller.ambiguous
    ]


def _rough_quadratures(model: Model) -> list[str]:
    return [
        _rough(model, response, summary.error, " of a standard deviation")
        for response, summary in model.summaries.items()
        if isinstance(summary, MomentSummary) and summary.error > _ROUGH
    ]


def _rough_quantiles(model: Model) -> list[str]:
    return [
        f"The objective {model.problem.responses[response].name!r} is a quantile to first order only, and "
        "may be off: its source has no value at the points, some three deviations out, that would correct "
        "it. verify measures it by sampling."
        if np.isnan(summary.error)
        else _rough(model, response, summary.error, "")
        for response, summary in model.summaries.items()
        if isinstance(summary, QuantileSummary) and not summary.error <= _ROUGH
    ]


def _rough(model: Model, response: int, error: float, unit: str) -> str:
    amount = f"some {100 * error:.2g} %{unit} off" if error < _GROSS else "wrong altogether"
    return (
        f"The objective {model.problem.responses[response].name!r} may be {amount}: its source has a kink or "
        "a step within the scatter, is very skewed, or has more interacting variables than the quadrature "
        "follows. verify measures it by sampling."
    )
