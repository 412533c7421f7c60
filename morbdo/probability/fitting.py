"""Fitting a named family to measurements by maximum likelihood, and saying how far to trust it."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from morbdo.arrays import Floats
from morbdo.errors import ProblemError
from morbdo.notes import warn
from morbdo.tables.header import Wanted
from morbdo.tables.read import InputTable, as_table, beside_caller
from morbdo.text import counted


@dataclass(frozen=True)
class FitThresholds:
    """When measurements are refused, and when a fit gets a warning."""

    #: A fit needs least_values ≤ n ≤ most_values. Two values would fix two parameters, and leave nothing to
    #: say how well.
    least_values: int = 3
    most_values: int = 10_000_000
    #: In β. The data are few for a target if `_tail_error` > this. At β = 3 it is a factor of about three in
    #: the failure probability, and takes 62 values to reach.
    tail_error: float = 0.3
    #: Data that are few even for `least_beta` are few for any run. They get their warning as soon as they are
    #: fitted, in terms of `usual_beta`.
    least_beta: float = 1.0
    usual_beta: float = 3.0
    #: A fit is poor if the p-value of Kolmogorov's test ≤ this. The test is lenient here, because the family
    #: was fitted to the same data.
    p_value: float = 0.01


_THRESHOLDS = FitThresholds()
PREDICTIVE = ("Normal", "LogNormal")  #: the families that have a predictive distribution


def measurements(data: Any, column: str | None, encoding: str | None, family: str) -> Floats:
    """The finite numbers to fit: given as such, or in a column of a data frame, a dict or a table's file."""
    subject = None  # what to call the data, if NaN in them stands for an empty cell
    if column is None and hasattr(data, "to_frame") and hasattr(data, "iloc"):  # a Series, from pandas
        column = str(data.name or "the data")
        data = data.to_frame(column)
    if isinstance(data, str | os.PathLike | Mapping) or hasattr(data, "columns"):
        expected = [] if column is None else [Wanted(str(column))]
        table = as_table(beside_caller(data), "The table", encoding=encoding, expected=expected, sample=True)
        column = _only_numeric_column(table) if column is None else column
        if isinstance(data, str | os.PathLike):
            subject = f"{column!r} in {table.place}"
        elif hasattr(data, "dropna"):
            subject = repr(column)
        data = table.values(column, blanks=True)
    elif column is not None:
        raise ProblemError(f"column={column!r} needs a table: a file's path or a data frame.")
    values = _as_floats(data, family)
    if hasattr(data, "dropna"):  # from pandas
        subject = repr(getattr(data, "name", None) or "the data")
    if subject:
        values = _without_blanks(values, subject)
    for i in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ProblemError(
            f"{family}.fit needs finite numbers, and value {i + 1} is {values[i]}. Leave it out."
        )
    least, most = _THRESHOLDS.least_values, _THRESHOLDS.most_values
    if not least <= len(values) <= most:
        raise ProblemError(
            f"{family}.fit needs from {least} to {most:,} values, not {len(values):,}. With a known mean "
            "and deviation, state those instead."
        )
    if values.min() == values.max():
        raise ProblemError(f"All the values are {values[0]:g}. Give a constant as a plain number.")
    return values


def _only_numeric_column(table: InputTable) -> str:
    numeric = [name for name in table.headers if table.is_numeric(name)]
    if len(numeric) != 1:
        names = ", ".join(map(repr, numeric)) or "none"
        raise ProblemError(
            f"{table.place} has {len(numeric)} columns of numbers ({names}). Name one with column=."
        )
    return numeric[0]


def _as_floats(data: Any, family: str) -> Floats:
    try:
        values = np.ma.compressed(data) if np.ma.isMaskedArray(data) else data
        values = np.array(values if hasattr(values, "__array__") else list(values), dtype=float)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"{family}.fit takes numbers, a data frame or a table's path: {error}.") from None
    if values.size and values.size not in values.shape:
        raise ProblemError(f"{family}.fit takes one column of values, not shape {values.shape}. Pick one.")
    return values.ravel()


def _without_blanks(values: Floats, what: str) -> Floats:
    """Drop the empty cells. A column may end before its table does, but a gap within it gets a warning."""
    filled = np.flatnonzero(~np.isnan(values))
    if len(filled) and (gaps := int(filled[-1]) + 1 - len(filled)):
        warn(f"{what} has {counted(gaps, 'cell')} without a number, left out of the fit.")
    return values[filled]


def maximum_likelihood(family: str, values: Floats, positive: bool) -> Any:
    """The frozen SciPy distribution of that family under which `values` are likeliest.

    The values are centred or scaled first, so that their unit does not matter. For a Gumbel or a Weibull
    variable the likelihood equations reduce to one, which is solved to round-off.
    """
    from scipy import special, stats

    if positive and values.min() <= 0:
        raise ProblemError(
            f"A {family} variable is positive, and value {values.argmin() + 1} is {values.min():g}. Fit a "
            "Normal or a Gumbel, or leave out values that stand for missing ones."
        )
    mean, std = values.mean(), values.std()
    if family == "Normal":
        return stats.norm(mean, std)
    if family == "Uniform":
        return stats.uniform(values.min(), np.ptp(values))
    if family == "Gumbel":
        # For centred values x, the scale s solves s + Σ x exp(−x/s) / Σ exp(−x/s) = 0.
        x = values - mean
        scale = _positive_root(lambda s: s + special.softmax(-x / s) @ x, std)
        return stats.gumbel_r(mean - scale * (special.logsumexp(-x / scale) - math.log(len(x))), scale)
    logs = np.log(values / mean)
    if family == "LogNormal":
        return stats.lognorm(logs.std(), scale=mean * math.exp(logs.mean()))
    if family == "Weibull":
        # The shape k solves Σ xᵏ log x / Σ xᵏ − mean(log x) − 1/k = 0.
        shape = _positive_root(
            lambda k: special.softmax(k * logs) @ logs - logs.mean() - 1 / k, 1 / logs.std()
        )
        scale = mean * math.exp((special.logsumexp(shape * logs) - math.log(len(logs))) / shape)
        return stats.weibull_min(shape, scale=scale)
    shape = stats.gamma.fit(values / mean, floc=0)[0]
    return stats.gamma(shape, scale=mean / shape)


def _positive_root(function: Callable[[float], float], guess: float) -> float:
    """The root of a monotonic function of a positive number, within a factor of a million of `guess`."""
    from scipy import optimize

    low, high = np.log(guess) + np.array([-14, 14])
    return math.exp(optimize.brentq(lambda t: function(math.exp(t)), low, high))


def _tail_error(count: int, beta: float) -> float:
    """The standard error, in β, of the value that a fit to `count` measurements puts β deviations out.

    It is √((1 + β²/2) / n), the figure for a normal variable, whose fitted mean and standard deviation have
    the variances σ²/n and σ²/2n.
    """
    return math.sqrt((1 + beta**2 / 2) / count)


def few_for_tail(subject: str, count: int, beta: float, family: str) -> str | None:
    """A remark if a fit to `count` values leaves the quantile at `beta` uncertain by too much."""
    error = _tail_error(count, beta)
    if error <= _THRESHOLDS.tail_error:
        return None
    enough = math.floor(count * (error / _THRESHOLDS.tail_error) ** 2) + 1
    other_way = " Or allow for it: fit with predictive=True." if family.endswith(PREDICTIVE) else ""
    return (
        f"{subject} is fitted to {count:,} values, which are few for the tail that β = {beta:.3g} reaches: "
        f"what the fit puts there may truly lie at β = {max(beta - 2 * error, 0):.1f} to "
        f"{beta + 2 * error:.1f}. Measure more (about {enough:,} in all), or take the scatter from a "
        f"standard or from experience.{other_way}"
    )


def few_for_range(subject: str, count: int, beta: float) -> str | None:
    """`few_for_tail` for a uniform variable, whose fitted ends are the least and the greatest of n values.

    A further value lies beyond each end with probability 1 / (n + 1), which must not exceed Φ(−β).
    """
    pf = NormalDist().cdf(-beta)
    if 1 / (count + 1) <= pf:
        return None
    return (
        f"{subject} is fitted to {count:,} values, which are few for the tail that β = {beta:.3g} reaches: "
        f"one further value in {count + 1:,} would lie beyond each end, and the target is one in "
        f"{1 / pf:,.0f}. State the ends that it cannot pass, as Uniform(lower, upper)."
    )


def remarks(subject: str, values: Floats, distribution: Any, family: str | None) -> list[str]:
    """The remarks on a fit that can be made before a target is known. A predictive one has no `family`."""
    found = [_poor_fit(subject, values, distribution)]
    if family and _tail_error(len(values), _THRESHOLDS.least_beta) > _THRESHOLDS.tail_error:
        found.append(few_for_tail(subject, len(values), _THRESHOLDS.usual_beta, family))
    return list(filter(None, found))


def _poor_fit(subject: str, values: Floats, distribution: Any) -> str | None:
    """A remark if Kolmogorov's test finds the values unlikely to come from the fitted distribution."""
    from scipy import stats

    distinct, counts = np.unique(values, return_counts=True)
    # The empirical distribution is taken halfway up each of its steps, so that ties among rounded values are
    # not held against the family.
    gap = np.abs(distribution.cdf(distinct) - (np.cumsum(counts) - counts / 2) / len(values)).max()
    if stats.kstwobign.sf(gap * math.sqrt(len(values))) > _THRESHOLDS.p_value:
        return None
    return (
        f"{subject} fits the values poorly: the share below some value differs by {100 * gap:.2g} % from "
        "theirs. Try another family, and look for outliers or mixed batches."
    )
