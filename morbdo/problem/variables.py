"""The stated variables, sorted into design and random scalars, constants, and the columns of catalogues."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from types import MappingProxyType
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.elements import MAX_ELEMENTS, MAX_VARIABLES, as_items, as_numbers, element_names, is_array
from morbdo.errors import ProblemError
from morbdo.probability.distributions import Distribution
from morbdo.probability.foreign import SciPyDistribution, adopted, is_foreign, joint_parts
from morbdo.problem.design import Catalogue, Design

Scalar = Design | Distribution

FIT_ADVICE = (
    "To make a random variable of measurements, fit a family to them, as in morbdo.LogNormal.fit(values), "
    "since a failure probability depends on the tail beyond the data."
)


@dataclass(frozen=True)
class SampleThresholds:
    """When an array of constants looks like measurements, and so gets a warning."""

    #: It has at least this many values, since fewer show no pattern. Of those, at least this many, or else
    #: half, are distinct: dimensions repeat.
    least_values: int = 8
    #: Von Neumann's ratio > this. It is 2 for independent values, and near 0 for a smooth series.
    von_neumann: float = 1.0
    #: A series is constant if its standard deviation ≤ this times its largest magnitude, as the steps of
    #: ``np.linspace`` are but for round-off.
    constant: float = 1e-6
    #: This share of the mean step is added to each step before its logarithm is taken, to allow for ties.
    least_step: float = 1e-3


_SAMPLES = SampleThresholds()


@dataclass(frozen=True)
class CatalogueColumn:
    """A catalogue's column, as functions read it."""

    variable: str  #: the name of the catalogue
    values: Floats  #: one a row


class Variables:
    """All that a function can read without another function being run.

    Attributes
    ----------
    scalars
        The design variables and random parameters, with each element of an array under a name of its own.
    first
        Stated name → the index of its first element in `scalars`, which is also its column in a point.
    constants
        Name → its values, of which a number has one.
    catalogues, columns
        Name → `Catalogue`, and each name under which a function may read one of their columns.
    unreadable
        The names that their incomplete columns would have → why no function may read those.
    sizes
        Name → size, for all of these that are arrays.
    """

    def __init__(self, stated: Mapping[str, Any]) -> None:
        self.scalars: dict[str, Scalar] = {}
        self.first: dict[str, int] = {}
        self.constants: dict[str, Floats] = {}
        self.sizes: dict[str, int] = {}
        for name, value in stated.items():
            self._add(name, _elements(name, value), stated)
        self._tuples = {name for name, value in stated.items() if isinstance(value, tuple)}
        self.catalogues = {name: value for name, value in stated.items() if isinstance(value, Catalogue)}
        self.columns: dict[str, CatalogueColumn] = {}
        self.unreadable: dict[str, str] = {}
        self._name_columns(stated)
        for name, column in self.columns.items():
            if column.variable in self.sizes:
                self.sizes[name] = self.sizes[column.variable]

    def _add(self, name: str, value: Any, stated: Mapping[str, Any]) -> None:
        """Enter one variable, given as `_elements` returns it."""
        elements = value if isinstance(value, tuple) else (value,)
        if isinstance(value, tuple):
            self.sizes[name] = len(value)
        if isinstance(elements[0], float):
            self.constants[name] = np.array(elements)
            return
        self.first[name] = len(self.scalars)
        for each, element in zip(element_names(name, self.sizes.get(name)), elements, strict=True):
            if each != name and each in stated:
                raise ProblemError(f"{each!r} names a variable and an element of {name!r}. Rename one.")
            self.scalars[each] = element
        if len(self.scalars) > MAX_VARIABLES:
            raise ProblemError(
                f"With {name!r} the problem has more than {MAX_VARIABLES:,} design variables and random "
                "parameters, counting elements. Let elements that vary together share one."
            )

    def _name_columns(self, stated: Mapping[str, Any]) -> None:
        """Column ``area`` of catalogue ``beam`` is ``beam_area``, and also ``area`` if no other has one."""
        owners = Counter(name for each in self.catalogues.values() for name in (*each.columns, *each.faults))
        for variable, catalogue in self.catalogues.items():
            for column, values in catalogue.columns.items():
                in_full = f"{variable}_{column}"
                for name in (column, in_full) if owners[column] == 1 else (in_full,):
                    if name in stated or name in self.columns:
                        raise ProblemError(
                            f"{name!r} names a column of the catalogue {variable!r} and another variable. "
                            "Rename one."
                        )
                    self.columns[name] = CatalogueColumn(variable, values)
            for column, fault in catalogue.faults.items():
                reason = f"the column {column!r} of the catalogue {variable!r}. {fault}"
                self.unreadable |= dict.fromkeys([column, f"{variable}_{column}"], reason)
        for name in (*stated, *self.columns):
            self.unreadable.pop(name, None)

    def like_samples(self) -> list[str]:
        """The array constants that may be measurements, which the user meant as a random variable.

        They are irregular, match no other array in size, and were not given as a tuple, which is the way to
        say that they are constants.
        """
        counts = Counter(self.sizes.values())
        return [
            name
            for name, values in self.constants.items()
            if name not in self._tuples
            and len(values) >= _SAMPLES.least_values
            and counts[len(values)] == 1
            and _is_irregular(values)
        ]

    def look_up(self, points: Floats) -> Floats:
        """`points` (n, scalars), extended by the value of each of `columns` in the row that is picked."""
        parts = [points]
        for column in self.columns.values():
            first = self.first[column.variable]
            rows = points[:, first : first + self.sizes.get(column.variable, 1)]
            parts.append(column.values.take(np.rint(rows).astype(np.intp), mode="clip"))
        return np.hstack(parts) if self.columns else points


def one_by_one(stated: Mapping[Any, Any]) -> Mapping[str, Any]:
    """The stated variables, with an entry for each of those that share a joint distribution."""
    entries = [
        entry
        for key, value in stated.items()
        for entry in (
            zip(key, joint_parts(value, key), strict=True) if isinstance(key, tuple) else [(key, value)]
        )
    ]
    for name, count in Counter(name for name, _ in entries).items():
        if count > 1:
            raise ProblemError(f"{name!r} names two variables. Rename one.")
    return MappingProxyType(dict(entries))


def _is_irregular(values: Floats) -> bool:
    """Whether values scatter as independent samples do, rather than repeat or run smoothly as geometry does.

    The test is von Neumann's (1941) ratio, the mean square of successive differences over the variance.
    Sorted samples run smoothly too, so a monotonic series is judged by the logarithms of its steps.
    """
    # Without this test, test_geometry_is_not_taken_for_samples fails; without the case of monotonic series,
    # test_raw_samples_as_a_variable_say_what_to_do does.
    if len(np.unique(values)) < min(len(values) / 2, _SAMPLES.least_values):
        return False
    steps = np.diff(values)
    monotonic = (steps >= 0).all() or (steps <= 0).all()
    series = np.log(np.abs(steps) + _SAMPLES.least_step * np.abs(steps).mean()) if monotonic else values
    varies = series.std() > _SAMPLES.constant * np.abs(series).max()
    return bool(varies and (np.diff(series) ** 2).mean() > _SAMPLES.von_neumann * series.var())


def _elements(name: str, value: Any) -> Scalar | float | tuple[Scalar | float, ...]:
    """A stated variable, checked: a scalar variable or a constant, or a tuple of those for an array."""
    if isinstance(value, Catalogue):
        return value.row_number() if value.size is None else (value.row_number(),) * value.size
    if is_foreign(value) and not is_array(value):
        value = SciPyDistribution.separated(value, name)
    if not is_array(value):
        scalar = _scalar(name, value)
        return getattr(scalar, "elements", ()) or scalar
    if isinstance(value, tuple) and len(value) == 2 and all(isinstance(item, Real) for item in value):
        raise ProblemError(
            f"Variable {name!r} is the pair {value}. For bounds it must be a Design(lower, upper), for "
            "scatter a distribution such as Normal(mean, std), and for two constants a list."
        )
    items = as_items(value, f"Variable {name!r}", MAX_ELEMENTS)
    if not any(isinstance(item, Design | Distribution) or is_foreign(item) for item in items):
        return as_numbers(items, f"The constant {name!r}")
    elements = tuple(_scalar(f"{name}[{i}]", item) for i, item in enumerate(items))
    if len({isinstance(e, Design) for e in elements}) > 1 or any(getattr(e, "size", 1) for e in elements):
        raise ProblemError(
            f"The elements of {name!r} must be all scalar Designs, all scalar distributions or all numbers."
        )
    return elements


def _scalar(name: str, value: Any) -> Scalar | float:
    """A `Design` or a `Distribution`, which may still have elements, or else a constant."""
    if isinstance(value, Design | Distribution):
        return value
    if is_foreign(value):
        return adopted(value, name)
    if isinstance(value, Real) or getattr(value, "shape", None) == ():
        return checks.number(value, f"The constant {name!r}")
    if any(word in type(value).__name__.lower() for word in ("kde", "kerneldensity", "ecdf")):
        raise ProblemError(f"Variable {name!r} is a density estimated from samples. {FIT_ADVICE}")
    raise ProblemError(
        f"Variable {name!r} must be a Design(lower, upper), a distribution such as Normal(mean, std), "
        f"a Catalogue, or a number or an array of numbers, not {value!r:.80}."
    )
