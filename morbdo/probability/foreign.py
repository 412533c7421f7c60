"""Distributions from SciPy and from OpenTURNS: continuous, discrete and joint.

OpenTURNS is never imported. Its objects are known by their methods.
"""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from morbdo.arrays import Floats
from morbdo.elements import build_elements
from morbdo.errors import ProblemError
from morbdo.notes import warn
from morbdo.probability.distributions import Dependent, Distribution
from morbdo.probability.moments import Map, checked_moments

#: SciPy's quantiles are compared with its density between these z, and may differ from it by this share.
_TAIL_PROBE, _TAIL_MISMATCH = (4.99, 5.0, 5.01), 0.02
_RAREST = 1e-16  # a discrete variable's tails are cut off at this probability, which is beyond β = 8
MAX_STATES = 256  #: joint states of discrete variables, each of which costs as much as a constraint does
_MOST_VALUES = 100_000  # of a discrete variable
#: In z. OpenTURNS takes a probability, which near 1 has three digits left here. Beyond it, a quantile is
#: continued along its chord from `_REACH` − 1.
_REACH = 7.5


def is_foreign(source: Any) -> bool:
    """Whether `source` looks like a distribution from `scipy.stats` or OpenTURNS."""
    return not isinstance(source, type) and any(
        hasattr(source, m) for m in ("ppf", "iccdf", "computeQuantile")
    )


def adopted(source: Any, name: str) -> Distribution:
    """The variable `name`, which has the foreign distribution `source`."""
    if hasattr(source, "computeQuantile"):
        (only,) = joint_parts(source, (name,))
        return only
    if not _class_names(source) & {"rv_discrete", "DiscreteDistribution"}:
        return SciPyDistribution(source, name)
    if hasattr(origin := getattr(source, "dist", source), "xk"):  # a table of values
        return Discrete(origin.xk + source.support()[0] - origin.xk.min(), origin.pk, "table")
    try:
        lower, upper = source.support()
    except TypeError as error:
        raise ProblemError(f"Give the distribution of {name!r} its parameters: {error}") from None
    if np.isnan(lower):
        raise ProblemError(f"SciPy finds the parameters of the distribution of {name!r} invalid.")
    middle = np.round(source.median())
    values = np.arange(max(lower, middle - _MOST_VALUES), min(upper, middle + _MOST_VALUES) + 1)
    return Discrete(values, source.pmf(values), _scipy_name(source))


def _scipy_name(source: Any) -> str:
    return getattr(getattr(source, "dist", None), "name", type(source).__name__)


class Discrete(Distribution):
    """A variable that takes separate `values`, with these `probabilities`."""

    def __init__(self, values: Floats, probabilities: Floats, family: str) -> None:
        kept = np.argsort(values)[probabilities[np.argsort(values)] > _RAREST]
        self.values, self.probabilities, self._family = (
            values[kept].astype(float),
            probabilities[kept],
            family,
        )
        if len(kept) < 2 or not np.isclose(self.probabilities.sum(), 1, rtol=1e-9, atol=0):
            raise ProblemError(
                f"A discrete variable needs from 2 to {_MOST_VALUES:,} values, which this {family} has not. "
                "State it as a number, or as a continuous variable."
            )
        self.mean = float(self.probabilities @ self.values)
        self.std = float(np.sqrt(self.probabilities @ (self.values - self.mean) ** 2))
        # Each probability is summed from its own tail.
        below, above = self.probabilities.cumsum(), self.probabilities[::-1].cumsum()[::-1]

        def as_normal(lower: Floats, upper: Floats) -> Floats:
            return np.where(lower < upper, 1, -1) * special.ndtri(np.minimum(lower, upper))

        self._steps = as_normal(below[:-1], above[1:])
        #: For each value, the z in the middle of its probability.
        self.normals = as_normal(below - self.probabilities / 2, above - self.probabilities / 2)

    @property
    def family(self) -> str:
        return f"discrete {self._family}"

    def from_normal(self, z: Floats) -> Floats:
        return self.values[np.searchsorted(self._steps, z)]


def joint_states(variables: Iterable[Discrete]) -> tuple[Floats, Floats, float]:
    """The `MAX_STATES` likeliest joint states of independent variables, in falling order of probability.

    Returns their normals (states, variables), their probabilities, and the probability of all the others.
    """
    z, p, beyond = np.empty((1, 0)), np.ones(1), 0.0
    for own in variables:
        joint = np.outer(p, own.probabilities)
        order = np.argsort(-joint, axis=None, kind="stable")
        old, new = np.unravel_index(order[:MAX_STATES], joint.shape)
        z, p = np.column_stack([z[old], own.normals[new]]), joint[old, new]
        beyond += joint.ravel()[order[MAX_STATES:]].sum()
    return z, p, beyond


def _class_names(source: Any) -> set[str]:
    """Those of a SciPy distribution's classes, by which its kind is told without importing `scipy.stats`."""
    return {kind.__name__ for kind in type(getattr(source, "dist", source)).__mro__}


def joint_parts(source: Any, names: tuple[str, ...]) -> list[Distribution]:
    """The variables of an OpenTURNS distribution, each conditional on those before it."""
    if not hasattr(source, "computeConditionalQuantile"):
        raise ProblemError(
            f"The entry {names} of the variables must be an OpenTURNS distribution. State others one "
            "by one, and join them with correlation=."
        )
    if source.getDimension() != len(names):
        raise ProblemError(
            f"The distribution of {', '.join(names)} has {source.getDimension()} dimensions. Give it as many "
            "names, in a tuple."
        )
    if len(names) == 1 and source.isDiscrete():
        return [
            Discrete(np.ravel(source.getSupport()), np.array(source.getProbabilities()), source.getName())
        ]
    if not source.isContinuous():
        raise ProblemError(f"The distribution of {', '.join(names)} is partly discrete. State those apart.")
    return [OpenTurnsPart(source.getMarginal(list(range(i + 1))), names[:i]) for i in range(len(names))]


@dataclass(eq=False, repr=False)
class OpenTurnsPart(Dependent):
    """The last variable of an OpenTURNS distribution, whose other variables are its `parents`."""

    source: Any
    parents: tuple[str, ...] = ()
    step = 5e-3  # its quantiles are found by iteration, and are noisy far out

    def __post_init__(self) -> None:
        self._own = self.source.getMarginal(len(self.parents))
        self.mean, self.std = self._own.getMean()[0], self._own.getStandardDeviation()[0]

    @property
    def family(self) -> str:
        return f"OpenTURNS {self._own.getName()}"

    @property
    def upper_limit(self) -> float:
        ends = self._own.getRange()
        return float(ends.getUpperBound()[0] if ends.getFiniteUpperBound()[0] else np.inf)

    @property
    def parameters(self) -> str:
        joined = f", joined to {', '.join(self.parents)}" if self.parents else ""
        copula = f" by {self.source.getCopula().getName()}" if self.parents else ""
        return f"mean {self.mean:.6g}, std {self.std:.6g}{joined}{copula}"

    def from_normal(self, z: Floats) -> Floats:
        return self._continued(lambda p: self._own.computeQuantile(p), z)

    def given(self, z: Floats, values: Mapping[str, Floats]) -> Floats:
        before = np.hstack([values[name] for name in self.parents])
        return self._continued(lambda p: self.source.computeConditionalQuantile(p, before), z)

    def _continued(self, quantile: Any, z: Floats) -> Floats:
        def at(normals: Floats) -> Floats:
            return np.reshape(quantile(special.ndtr(normals).ravel()), normals.shape) if z.size else z

        within = np.clip(z, -_REACH, _REACH)
        x = at(within)
        if (within != z).any():
            x = np.minimum(x + (x - at(within - np.sign(z))) * np.abs(z - within), self.upper_limit)
        return x


class SciPyDistribution(Distribution):
    """A continuous `scipy.stats` distribution, frozen or new-style, for the variable `name`.

    SciPy's mean and deviation are checked against its quantiles, and those against its density. Where it has
    no finite variance, `std` is the distance from z = −½ to ½, which serves as a scale.
    """

    def __init__(self, source: Any, name: str) -> None:
        kinds = _class_names(source)
        self.source, frozen = source, hasattr(source, "ppf")
        if "Mixture" in kinds:
            # Its plain inverse rests on its parts' cdf, which can be a quadrature that misses the peak.
            self._lower_quantile, self._upper_quantile = (
                partial(_at_logarithm, inverse) for inverse in (source.ilogcdf, source.ilogccdf)
            )
            mean, std = _mixed_moments(
                [SciPyDistribution(part, name) for part in source.components], source.weights
            )
        else:
            self._lower_quantile, self._upper_quantile = (
                (source.ppf, source.isf) if frozen else (source.icdf, source.iccdf)
            )
            mean, std = self._moments(name, frozen)
        if not np.isfinite(mean):
            raise ProblemError(
                f"The distribution of {name!r} has no finite mean, at which objectives are taken. "
                "Check its parameters, or truncate it."
            )
        self.has_variance = bool(np.isfinite(std))
        self.mean = float(mean)
        self.std = float(std if self.has_variance else np.ptp(self.from_normal(np.array([-0.5, 0.5]))))
        self._upper_limit = float(source.support()[1])

    def _moments(self, name: str, frozen: bool) -> Floats:
        """The mean and the deviation, checked. Warns if the quantiles cannot be trusted either."""
        source, above, inexact = self.source, "logsf" if frozen else "logccdf", []
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            try:
                moments = np.array([source.mean(), source.std() if frozen else source.standard_deviation()])
            except TypeError as error:
                raise ProblemError(f"Give the distribution of {name!r} its parameters: {error}") from None
            if moments.ndim > 1:
                raise ProblemError(
                    f"The distribution of {name!r} has array parameters. Give a list of scalar distributions."
                )
            if all(hasattr(source, method) for method in ("pdf", "logcdf", above)):  # a lookalike may not
                tails = source.logcdf, getattr(source, above)
                moments = checked_moments(moments, self.from_normal, tails, source.support())
                inexact = [tail for tail, side in (("lower", -1), ("upper", 1)) if self._is_inexact(side)]
        if inexact:
            warn(
                f"SciPy's quantiles of {name!r} disagree with its density far out in the "
                f"{' and the '.join(inexact)} tail, so an index above 4 may be wrong. If one of morbdo's "
                "own distributions fits, state the variable by that."
            )
        return moments

    def _is_inexact(self, side: int) -> bool:
        """Whether f(x) dx = φ(z) dz fails in a tail. One that has run into the support's end cannot tell."""
        kinds = type(getattr(self.source, "dist", None)).__mro__
        if [kind.__name__ for kind in kinds if "_pdf" in vars(kind)] == ["rv_continuous"]:
            return False  # it states no density, and SciPy's differences of the cdf are noise out there
        z = side * np.array([*_TAIL_PROBE, 0])
        try:
            x = self.from_normal(z)
        except (ArithmeticError, RuntimeError, ValueError):
            return False  # a search that goes so far gets the error itself
        share = self.source.pdf(x[1]) * (x[2] - x[0]) / np.diff(special.ndtr(-np.abs(z[[2, 0]])))[0]
        at_end = np.abs(x[1] - self.source.support()).min() < _TAIL_MISMATCH * abs(x[1] - x[3])
        return bool(abs(abs(share) - 1) > _TAIL_MISMATCH and not at_end)

    @property
    def family(self) -> str:
        return _scipy_name(self.source)

    @staticmethod
    def separated(source: Any, name: str) -> Any:
        """One distribution an element if `source` is frozen with array parameters, and otherwise itself."""
        positional = {f"parameter {i + 1}": value for i, value in enumerate(getattr(source, "args", ()))}

        def one(**values: Any) -> Any:
            return source.dist(*[values.pop(key) for key in positional], **values)

        parameters = {**positional, **getattr(source, "kwds", {})}
        return build_elements(f"the distribution of {name!r}", None, parameters, one) or source

    def from_normal(self, z: Floats) -> Floats:
        # Each half is inverted from its own tail, because Φ(z) rounds to 1 from z = 8.3.
        z = np.asarray(z, dtype=float)
        tail, values = special.ndtr(-np.abs(z)), np.empty(z.shape)
        for half, inverse in ((z > 0, self._upper_quantile), (z <= 0, self._lower_quantile)):
            if half.any():
                values[half] = inverse(tail[half])
        return values

    @property
    def upper_limit(self) -> float:
        return self._upper_limit


def _at_logarithm(function: Map, p: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return function(np.log(p))


def _mixed_moments(parts: list[SciPyDistribution], weights: Floats) -> Floats:
    """The mean and the deviation of a mixture, by the law of total variance."""
    means = np.array([part.mean for part in parts])
    variances = np.array([part.std**2 if part.has_variance else np.inf for part in parts])
    mean = weights @ means
    return np.array([mean, np.sqrt(weights @ (variances + (means - mean) ** 2))])
