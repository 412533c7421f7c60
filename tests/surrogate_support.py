"""Problems for the tests of surrogates."""

import numpy as np

import morbdo
from morbdo import Constraint, Design, Normal, pointwise


def bar(model=lambda a, P: P / a, **changes):
    """The lightest bar for which the slow `model` stays below 10: a = 13, with β = (10 a − 100) / 10."""
    parts = {
        "variables": {"a": Design(5, 40), "P": Normal(100, 10)},
        "objectives": {"area": "a"},
        "constraints": {"yielding": Constraint("stress", upper=10)},
        "quantities": {"stress": pointwise(model)},
    }
    return morbdo.ReliabilityProblem(**{**parts, **changes})


def hard(a, P):
    """A model that takes more than a dozen runs to learn."""
    return P / a + 0.5 * np.sin(a) + (P / 130) ** 4 - 1
