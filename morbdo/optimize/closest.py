"""When no design meets the target: the one that comes closest."""

import numpy as np

from morbdo.arrays import Floats
from morbdo.model.model import Model
from morbdo.optimize.methods import RIA
from morbdo.optimize.search.slsqp.batch import minimise
from morbdo.optimize.search.slsqp.tasks import Solution, Task
from morbdo.optimize.shifted import ShiftedProblem
from morbdo.optimize.shifts import Shifts
from morbdo.optimize.targets import Targets

_ACCURACY = 1e-5  # in β; the result is shown to four digits


def most_reliable(model: Model, targets: Targets, starts: Floats) -> Solution:
    """Minimise the greatest shortfall in β, from each start.

    Shifts taken at designs far from feasible say little about which is closest, so this works on the
    reliability index itself.
    """
    shifted = ShiftedProblem.in_run(model, Shifts.none(model.problem), RIA(), targets)
    tasks = [Task(start, accuracy=_ACCURACY) for start in np.unique(starts, axis=0)]
    return min(minimise(shifted, tasks), key=lambda solution: solution.violation)
