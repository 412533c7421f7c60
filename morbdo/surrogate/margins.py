"""Holding designs back from their limits, by the doubt that remains or the error that was measured."""

from dataclasses import replace

import numpy as np

from morbdo.arrays import Floats
from morbdo.model.model import Model
from morbdo.optimize.targets import Targets
from morbdo.surrogate.rounds import Finding
from morbdo.surrogate.survey import Survey
from morbdo.surrogate.trials import Doubts

_SAFETY = 1.5  # times the largest error measured, since a few runs do not find the largest there is


def _greatest(model: Model, doubts: Doubts, sizes: Floats) -> Floats:
    margins = np.zeros(len(model.problem.responses))
    np.maximum.at(margins, doubts.trials.response, sizes)
    return margins[model.constraints]


def for_doubt(survey: Survey) -> Floats:
    """Per constraint: by how much any design could miss its target unawares, in β."""
    return _greatest(survey.surrogate.model, survey.doubts, survey.doubts.shortfall())


def for_errors(model: Model, findings: list[Finding]) -> Floats:
    """Per constraint: the margin that the errors of some rounds call for, in β."""
    each = [_greatest(model, f.errors, np.maximum(f.errors.above, f.errors.below)) for f in findings]
    return _SAFETY * np.max([np.zeros(len(model.constraints)), *each], axis=0)


def held_back(survey: Survey, targets: Targets, margins: Floats) -> tuple[Model, Targets, Floats]:
    """A model and targets that keep `margins`, and those that apply: none to a formula or an equality.

    A constraint's target is raised. One that is taken at the means has none, so its value is.
    """
    model, stated = survey.surrogate.model, targets.stated
    margins = margins * survey.surrogate.modelled[model.constraints] * ~model.problem.equalities
    at_means, offsets = survey.limits[survey.limits.nominal], np.zeros(len(model.problem.responses))
    np.maximum.at(offsets, at_means.response, margins[at_means.response] * at_means.unit)
    return model.offset_by(offsets), replace(targets, stated=stated + margins * (stated > 0)), margins
