"""The stated variables, taken apart into scalars: those of the space, constants, and catalogues' columns."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.elements import MAX_ELEMENTS, MAX_VARIABLES, as_items, as_numbers, element_names, is_array
from morbdo.errors import ProblemError
from morbdo.probability.distributions import Distribution, SciPyDistribution
from morbdo.problem.design import Catalogue, Design

Scalar = Design | Distribution

_LEAST_SAMPLES = 8  # fewer numbers do not show whether they are samples

FIT_ADVICE = (
    "To make a random variable of measurements, fit a family to them, as in morbdo.LogNormal.fit(values), "
    "since a failure probability depends on the tail beyond the data."
)


@dataclass(frozen=True)
class Column:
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
        Stated name → the place of its first element in `scalars`.
    constants
        Name → its values: one for a number.
    columns
        Each name under which a column of a catalogue is read.
    sizes
        Name → size, for all of these that are arrays.
    """

    def __init__(self, stated: Mapping[str, Any]) -> None:
        self.scalars: dict[str, Scalar] = {}
        self.first: dict[str, int] = {}
        self.constants: dict[str, Floats] = {}
        self.sizes: dict[str, int] = {}
        for name, value in stated.items():
            self._add(name, _understood(name, value), stated)
        self._tuples = {name for name, value in stated.items() if isinstance(value, tuple)}
        self.catalogues = {name: value for name, value in stated.items() if isinstance(value, Catalogue)}
        self.columns = self._name_columns(stated)
        for name, column in self.columns.items():
            if column.variable in self.sizes:
                self.sizes[name] = self.sizes[column.variable]

    def _add(self, name: str, value: Any, stated: Mapping[str, Any]) -> None:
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

    def _name_columns(self, stated: Mapping[str, Any]) -> dict[str, Column]:
        """Every column is named after its catalogue, and goes by its own name too where it alone has that."""
        owners = Counter(column for catalogue in self.catalogues.values() for column in catalogue.columns)
        columns: dict[str, Column] = {}
        for variable, catalogue in self.catalogues.items():
            for column, values in catalogue.columns.items():
                for name in [column] * (owners[column] == 1) + [f"{variable}_{column}"]:
                    if name in stated or name in columns:
                        raise ProblemError(
                            f"{name!r} names a column of the catalogue {variable!r} and another variable. "
                            "Rename one."
                        )
                    columns[name] = Column(variable, values)
        return columns

    def like_samples(self) -> list[str]:
        """The array constants that match no other array in size, and scatter as independent samples do."""
        counts = Counter(self.sizes.values())
        return [
            name
            for name, values in self.constants.items()
            if name not in self._tuples
            and len(values) >= _LEAST_SAMPLES
            and counts[len(values)] == 1
            and _scattered(values)
        ]

    def look_up(self, points: Floats) -> Floats:
        """`points`, followed by each of `columns` in the rows that they pick."""
        parts = [points]
        for column in self.columns.values():
            first = self.first[column.variable]
            rows = points[:, first : first + self.sizes.get(column.variable, 1)]
            parts.append(column.values.take(np.rint(rows).astype(np.intp), mode="clip"))
        return np.hstack(parts) if self.columns else points


def _scattered(values: Floats) -> bool:
    """Whether values are varied, and in no order or else merely sorted. Geometry repeats or runs smoothly."""
    if len(np.unique(values)) < min(len(values) / 2, _LEAST_SAMPLES):
        return False
    steps = np.diff(values)
    monotonic = (steps >= 0).all() or (steps <= 0).all()
    series = np.log(np.abs(steps) + 1e-3 * np.abs(steps).mean()) if monotonic else values
    # Von Neumann's ratio, which is 2 for independent values and near 0 for a smooth series.
    return bool(series.std() > 1e-6 * np.abs(series).max() and (np.diff(series) ** 2).mean() > series.var())


def _understood(name: str, value: Any) -> Scalar | float | tuple[Scalar | float, ...]:
    """A stated variable as a scalar, or as the tuple of its elements."""
    if isinstance(value, Catalogue):
        return value.row_number() if value.size is None else (value.row_number(),) * value.size
    if SciPyDistribution.accepts(value) and not is_array(value):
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
    if not any(isinstance(item, Design | Distribution) or SciPyDistribution.accepts(item) for item in items):
        return as_numbers(items, f"The constant {name!r}")
    elements = tuple(_scalar(f"{name}[{i}]", item) for i, item in enumerate(items))
    if len({isinstance(e, Design) for e in elements}) > 1 or any(getattr(e, "size", 1) for e in elements):
        raise ProblemError(
            f"The elements of {name!r} must be all scalar Designs, all scalar distributions or all numbers."
        )
    return elements


def _scalar(name: str, value: Any) -> Scalar | float:
    if isinstance(value, Design | Distribution):
        return value
    if SciPyDistribution.accepts(value):
        return SciPyDistribution(value, name)
    if isinstance(value, Real) or getattr(value, "shape", None) == ():
        return checks.number(value, f"The constant {name!r}")
    if any(word in type(value).__name__.lower() for word in ("kde", "kerneldensity", "ecdf")):
        raise ProblemError(f"Variable {name!r} is a density estimated from samples. {FIT_ADVICE}")
    raise ProblemError(
        f"Variable {name!r} must be a Design(lower, upper), a distribution such as Normal(mean, std), "
        f"a Catalogue, or a number or an array of numbers, not {value!r:.80}."
    )
