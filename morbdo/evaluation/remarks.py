"""Remarks on how a problem is stated, which every function that evaluates it passes on to the user."""

from functools import partial

import numpy as np

from morbdo.elements import element_names
from morbdo.evaluation.model import Model
from morbdo.probability.distributions import Distribution, Extreme, Uniform
from morbdo.probability.fitting import few_for_range, few_for_tail

_EXAMPLES = {"Std": "morbdo.Std(f)", "Quantile": "morbdo.Quantile(f, 0.95)", "Mean": "morbdo.Mean(f)"}


def remarks_on(model: Model, beta: float) -> list[str]:
    """The remarks for a run at the target `beta`. Some rest on what the run has seen, so ask at its end."""
    return [
        *_fitted_to_few_data(model, beta),
        *_statistics_of_single_numbers(model),
        *_ambiguous_functions(model),
        *_inaccurate_statistics(model),
    ]


def _fitted_to_few_data(model: Model, beta: float) -> list[str]:
    """Each fitted variable with too few data for the farthest tail that a constraint or objective reaches."""
    problem, remarks = model.problem, []
    of_objectives = [0.0 if statistic is None else statistic.tail_index for statistic in problem.statistics]
    indices = np.zeros(len(problem.responses))
    indices[model.constraints], indices[model.objectives] = problem.targets(beta), of_objectives
    behind = model.space.transform.columns_behind(problem.graph.reads)
    for name, first in problem.inputs.first.items():
        elements = [problem.inputs.scalars[each] for each in element_names(name, problem.sizes.get(name))]
        fitted = [
            (e.fitted_to, i, e) for i, e in enumerate(elements) if isinstance(e, Distribution) and e.fitted_to
        ]
        if fitted:
            count, i, element = min(fitted)
            farthest = indices[behind[:, first + i]].max(initial=0.0)
            if farthest and (tail := element.fitted_tail(farthest)):
                single = element.base if isinstance(element, Extreme) else element
                ranged = isinstance(single, Uniform)
                few = few_for_range if ranged else partial(few_for_tail, family=element.family)
                extreme = f"A single value of {name!r}, before its {element.family.split()[0]} is taken,"
                remarks.append(few(repr(name) if single is element else extreme, count, tail))
    return list(filter(None, remarks))


def _statistics_of_single_numbers(model: Model) -> list[str]:
    """Each function that calls the likes of ``np.std`` on an argument, as if that held samples."""
    remarks = []
    for function, caller in model.evaluator.callers.items():
        # NumPy takes a mean on its way to the other statistics.
        for kind in sorted(caller.statistics - {"Mean"}) or caller.statistics:
            remarks.append(
                f"{function.name!r} takes a statistic of a single number, which is that number, or zero. A "
                "function gets one value of each variable at a time, not its samples, and an objective is "
                "taken at the means. For the figure under scatter, state the objective as "
                f"{_EXAMPLES[kind]}, where f gives the plain value."
            )
    return remarks


def _ambiguous_functions(model: Model) -> list[str]:
    """Each function that accepts both a batch and a single point, and gives them different values."""
    return [
        f"{function.name!r} gives other values for arrays of shape (size,) than for (size, points), and the "
        "latter are used. If it is written for one point at a time, declare it morbdo.pointwise."
        for function, caller in model.evaluator.callers.items()
        if caller.ambiguous
    ]


def _inaccurate_statistics(model: Model) -> list[str]:
    """What the estimator of each objective that is a statistic has to say of its error."""
    responses = model.problem.responses
    remarks = [estimator.remark(responses[response].name) for response, estimator in model.estimators.items()]
    remarks += [event.remark(repr(name) if name else "any failure") for name, event in model.events.items()]
    return list(filter(None, remarks))
