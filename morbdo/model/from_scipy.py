"""Distributions from `scipy.stats` as random parameters."""

from typing import Any

import numpy as np
from scipy import special

from morbdo.arrays import Floats
from morbdo.errors import ProblemError
from morbdo.model.distributions import Distribution
from morbdo.model.elements import spread


class SciPyDistribution(Distribution):
    """A continuous `scipy.stats` distribution, frozen or new-style."""

    def __init__(self, source: Any, name: str) -> None:
        kinds = {kind.__name__ for kind in type(getattr(source, "dist", source)).__mro__}
        if kinds & {"rv_discrete", "DiscreteDistribution"}:
            raise ProblemError(f"Variable {name!r} is discrete. Random parameters must be continuous.")
        self.source, frozen = source, hasattr(source, "ppf")
        self._below, self._above = (source.ppf, source.isf) if frozen else (source.icdf, source.iccdf)
        try:
            mean, std = source.mean(), source.std() if frozen else source.standard_deviation()
        except TypeError as error:
            raise ProblemError(f"Give the distribution of {name!r} its parameters: {error}") from None
        if np.ndim(mean):
            raise ProblemError(
                f"The distribution of {name!r} has array parameters. Give a list of scalar distributions."
            )
        if not np.isfinite(mean):
            raise ProblemError(
                f"The distribution of {name!r} has no finite mean, at which objectives are taken. "
                "Check its parameters, or truncate it."
            )
        self.has_variance = bool(np.isfinite(std))
        self.mean = float(mean)
        self.std = float(std if self.has_variance else np.ptp(self.from_normal(np.array([-0.5, 0.5]))))
        self._upper_limit = float(source.support()[1])

    @staticmethod
    def accepts(source: Any) -> bool:
        """Whether `source` looks like a distribution from `scipy.stats`."""
        return not isinstance(source, type) and (hasattr(source, "ppf") or hasattr(source, "iccdf"))

    @staticmethod
    def separated(source: Any, name: str) -> Any:
        """A list with one distribution an element, if `source` is frozen with array parameters."""
        positional = {f"parameter {i + 1}": value for i, value in enumerate(getattr(source, "args", ()))}

        def one(**values: Any) -> Any:
            return source.dist(*[values.pop(key) for key in positional], **values)

        parameters = {**positional, **getattr(source, "kwds", {})}
        return spread(f"the distribution of {name!r}", None, parameters, one) or source

    def from_normal(self, z: Floats) -> Floats:
        # Each half from its own tail: ppf(Φ(z)) is infinite from z = 8.3.
        z = np.asarray(z, dtype=float)
        tail, values = special.ndtr(-np.abs(z)), np.empty(z.shape)
        for half, inverse in ((z > 0, self._above), (z <= 0, self._below)):
            if half.any():
                values[half] = inverse(tail[half])
        return values

    @property
    def upper_limit(self) -> float:
        return self._upper_limit
