"""The options of the user's own pymoo algorithm: each is honoured or refused."""

import copy
from typing import Any

import numpy as np
from pymoo.core.population import Population
from pymoo.operators.sampling.rnd import FloatRandomSampling
from pymoo.termination.default import DefaultTermination
from pymoo.termination.max_gen import MaximumGenerationTermination

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.errors import ProblemError
from morbdo.model.space import Space


def check_options(algorithm: Any) -> None:
    """Refuse what could have no effect, since every cycle runs a fresh copy of the algorithm."""
    name = type(algorithm).__name__
    if algorithm.is_initialized:
        raise ProblemError(
            f"This {name} has been run already. Give a new one, with its designs as sampling=."
        )
    if not isinstance(algorithm.termination, DefaultTermination | None):
        raise ProblemError(
            f"{name}'s own termination cannot apply, since it is restarted in every cycle. Leave it out, and "
            "give Evolution(generations=), max_calls= or max_time=."
        )
    if algorithm.save_history or algorithm.archive is not None:
        raise ProblemError(
            f"{name} is copied for every cycle, so its history or archive would be lost. Give it a callback "
            "that keeps what you need, or read front.history."
        )


def fresh_copy(algorithm: Any, generations: int) -> Any:
    """A copy that reports to the user's own callback."""
    copied = copy.deepcopy(algorithm, {id(algorithm.callback): algorithm.callback})
    copied.termination = MaximumGenerationTermination(generations + 1)  # RVEA paces itself by it
    return copied


def sampled(algorithm: Any, problem: Any, space: Space, count: int, rng: np.random.Generator) -> Floats:
    """The first designs that the algorithm's ``sampling=`` states; none if that is pymoo's default."""
    sampling, size = algorithm.initialization.sampling, len(space.span)
    if sampling is None or type(sampling) is FloatRandomSampling:
        return np.empty((0, size))
    if callable(sampling):
        return space.snap(sampling(problem, count, random_state=rng).get("X"))
    what = f"The sampling of {type(algorithm).__name__}"
    try:
        X = np.atleast_2d(
            np.array(sampling.get("X") if isinstance(sampling, Population) else sampling, float)
        )
    except (TypeError, ValueError):
        raise ProblemError(f"{what} must be an array of designs, not {sampling!r:.60}.") from None
    if X.shape[1:] != (size,):
        raise ProblemError(
            f"{what} has shape {X.shape}, but needs a column for each of {size} design variables."
        )
    inside = ((space.lower <= X) & (space.upper >= X)).all(axis=1)
    if not inside.all():
        design = checks.listing(space.design_names, X[inside.argmin()], 5)
        raise ProblemError(f"{what} has a design outside the bounds: {design}. Move it, or widen them.")
    return space.snap(X)
