"""Variables that are conditional on others, in the order in which Rosenblatt's transform must find them."""

from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import groupby
from typing import Protocol

import numpy as np

from morbdo.arrays import Bools, Floats, Ints
from morbdo.elements import split_element
from morbdo.errors import ProblemError
from morbdo.probability.distributions import Conditional, Dependent, DesignVariable, Distribution
from morbdo.text import listing


class NamedValues(Protocol):
    """What a name in a problem stands for."""

    def behind(self, name: str, user: str) -> Ints:
        """The columns of a point on which it depends. `user` is the variable that asks, for a message."""

    def __call__(self, name: str, points: Floats) -> Floats:
        """Its values, shape (n, size), with a size of one for a number."""


@dataclass(frozen=True, eq=False)
class _Link:
    """Elements of one stated variable that share a conditional distribution."""

    name: str
    distribution: Dependent
    elements: Ints  #: their places in the array
    size: int  #: of the whole array
    columns: Ints
    axes: Ints
    parents: Ints  #: the columns that its parameters read


class Conditions:
    """The conditional variables among these, as `links`, of which each reads only those before it.

    A design variable whose scatter is a name is conditional on that, and on its own mean.
    """

    def __init__(
        self, variables: Mapping[str, DesignVariable | Distribution], random_columns: Ints, named: NamedValues
    ) -> None:
        self._named, self._names, self._axes = named, tuple(variables), len(random_columns)
        stems, scalars = [split_element(name)[0] for name in variables], list(variables.values())
        links = []
        for (stem, _), run in groupby(range(len(stems)), lambda column: (stems[column], id(scalars[column]))):
            columns = np.array(list(run))
            if not (variable := scalars[columns[0]]).parents:
                continue
            parents = np.concatenate([named.behind(name, stem) for name in variable.parents])
            if not isinstance(variable, Distribution):
                parents = parents[np.array(stems)[parents] != stem]
                variable = Conditional(variable.distribution, mean=stem, std=variable.std, cov=variable.cov)
            assert isinstance(variable, Dependent)
            elements, axes = columns - stems.index(stem), np.searchsorted(random_columns, columns)
            links.append(_Link(stem, variable, elements, stems.count(stem), columns, axes, parents))
        self.links = _in_order(links)
        #: (variables,): whether another variable is conditional on it.
        self.is_parent: Bools = np.zeros(len(variables), dtype=bool)
        for link in links:
            self.is_parent[link.parents] = True

    def with_parents(self, read: Bools) -> Bools:
        """Some sets of columns, shape (m, variables), each with all that its variables are conditional on."""
        behind = read.copy() if self.links else read
        for link in reversed(self.links):
            behind[np.ix_(behind[:, link.columns].any(axis=1), link.parents)] = True
        return behind

    def after(self, columns: Ints) -> Ints:
        """The columns that are conditional on any of these, at first hand or through others."""
        after = np.empty(0, dtype=np.intp)
        for link in self.links:
            if np.isin(link.parents, np.append(columns, after)).any():
                after = np.append(after, link.columns)
        return after

    def fill(self, points: Floats, z: Floats | None) -> Floats:
        """Enter the conditional variables in `points`: at their normals z (n, random), or their means."""
        with np.errstate(all="ignore"):
            for link in self.links if len(points) else ():
                own, values = link.distribution, self._values(link, points)
                points[:, link.columns] = (
                    own.moments(values)[0] if z is None else own.given(z[:, link.axes], values)
                )
        return points

    def deviations(self, means: Floats) -> Floats:
        """Their standard deviations at these points, shape (n, random), with zeros for other variables."""
        found = np.zeros((len(means), self._axes))
        for link in self.links if len(means) else ():
            found[:, link.axes] = link.distribution.moments(self._values(link, means))[1]
        return found

    def check(self, points: Floats) -> None:
        """Refuse a parameter that is impossible at any of these points."""
        for link in (link for link in self.links if isinstance(link.distribution, Conditional)):
            shape, own = (len(points), len(link.columns)), link.distribution
            mean, std = (np.broadcast_to(x, shape) for x in own.moments(self._values(link, points)))
            least = 0 if isinstance(own, Conditional) and own.kind.positive else -np.inf
            for what, values, good in (("mean", mean, mean > least), ("standard deviation", std, std >= 0)):
                if len(wrong := np.argwhere(~(good & np.isfinite(values)))):
                    row, element = wrong[0]
                    read = np.unique(link.parents if len(link.parents) else link.columns)
                    where = listing([self._names[column] for column in read], points[row, read], 5)
                    raise ProblemError(
                        f"The {what} of {link.name!r}, a {own.family}, is {values[row, element]:.4g} "
                        f"at {where}. Narrow the bounds, or keep the parameter within its range, as with "
                        "np.maximum."
                    )

    def _values(self, link: _Link, points: Floats) -> dict[str, Floats]:
        values = {name: self._named(name, points) for name in link.distribution.parents}
        for name, value in values.items():
            if value.shape[1] not in (1, link.size):
                raise ProblemError(
                    f"The parameter {name!r} has {value.shape[1]:,} elements, and {link.name!r} has "
                    f"{link.size:,}. Give one number, or state the variable with size={value.shape[1]}."
                )
        return {
            name: value[:, link.elements] if value.shape[1] > 1 else value for name, value in values.items()
        }


def _in_order(links: list[_Link]) -> list[_Link]:
    owner = {column: link for link in links for column in link.columns.tolist()}
    needs = {link: [owner[column] for column in link.parents.tolist() if column in owner] for link in links}
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = " → ".join(link.name for link in error.args[1])
        raise ProblemError(
            f"These variables depend on each other in a circle: {circle}. State one of them "
            "by numbers, and the others given it."
        ) from None
