"""Redundant and series systems as constraints: how they are stated, and the fault tree that they become."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats, Ints
from morbdo.errors import ProblemError


@dataclass(frozen=True, init=False)
class Parallel:
    """A constraint that fails when all of its members fail, or at least `failures` of them.

    Parameters
    ----------
    members
        Each is a function or a quantity's name that is safe at or below zero, a `Constraint` without a
        target, a list of those, or another system. Each element of an array is a member.
    failures
        How many members must fail for the system to fail; by default all.
    beta, pf
        The system's own target, in place of the run's.
    """

    members: tuple[Any, ...]
    failures: int | None
    beta: float | None

    def __init__(
        self, *members: Any, failures: int | None = None, beta: float | None = None, pf: float | None = None
    ) -> None:
        flat = tuple(each for m in members for each in (m if isinstance(m, list | tuple) else [m]))
        if not flat:
            raise ProblemError(f"{type(self).__name__} needs at least one member.")
        if any(getattr(each, "beta", None) is not None and not callable(each) for each in flat):
            raise ProblemError(
                f"A member of {type(self).__name__} has no target of its own. Give beta or pf to the "
                "outermost system, or state the member as a constraint as well."
            )
        if any(getattr(each, "equals", None) is not None and not callable(each) for each in flat):
            raise ProblemError(f"An equality cannot be a member of {type(self).__name__}.")
        failures = None if failures is None else checks.whole(failures, "failures", 1)
        vars(self).update(members=flat, failures=failures, beta=checks.target(beta, pf))


class Series(Parallel):
    """A constraint that fails when any of its members fails. See `Parallel` for the parameters."""

    def __init__(self, *members: Any, beta: float | None = None, pf: float | None = None) -> None:
        super().__init__(*members, failures=1, beta=beta, pf=pf)


@dataclass(frozen=True)
class Gate:
    """A node of a fault tree, which fails when at least `failures` of its leaves and gates do; None for all.

    A leaf is a number: of a member as it was stated, of a response, or of a tangent plane.
    """

    leaves: tuple[int, ...]
    gates: tuple["Gate", ...] = ()
    failures: int | None = 1

    @property
    def size(self) -> int:
        return len(self.leaves) + len(self.gates)

    @property
    def needed(self) -> int:
        return self.failures or self.size

    @property
    def is_union(self) -> bool:
        """Whether it fails as soon as any leaf of the whole tree does."""
        return self.needed == 1 and all(gate.is_union for gate in self.gates)

    @cached_property
    def all_leaves(self) -> Ints:
        """Those of the whole tree, in rising order."""
        return np.unique(np.concatenate([self.leaves, *(gate.all_leaves for gate in self.gates)])).astype(
            np.intp
        )

    def margin(self, column: Callable[[Ints], Floats]) -> Floats:
        """The limit state of the gate, above zero where it fails: an order statistic of its members' values.

        `column` gives the values of some leaves, shape (..., leaves). A NaN among them counts as a failure,
        and is the result where that decides.
        """
        parts = [
            column(np.array(self.leaves, dtype=np.intp)),
            *(g.margin(column)[..., None] for g in self.gates),
        ]
        return np.sort(np.concatenate(parts, axis=-1), axis=-1)[..., -min(self.needed, self.size)]

    def expanded(self, leaves_of: Callable[[int], Sequence[int]], as_one: bool = False) -> "Gate":
        """The tree with other leaves for each. With `as_one` they are one member, which any fails."""
        new = [tuple(leaves_of(leaf)) for leaf in self.leaves]
        unions = [Gate(each) for each in new if as_one and len(each) > 1]
        leaves = tuple(leaf for each in new if not as_one or len(each) == 1 for leaf in each)
        return Gate(
            leaves, (*(gate.expanded(leaves_of, as_one) for gate in self.gates), *unions), self.failures
        )

    def check_size(self, name: str) -> None:
        """Refuse a system that needs more failures than it has members, once their sizes are known."""
        if self.needed > self.size:
            raise ProblemError(
                f"The system {name!r} fails when {self.needed:,} members do, but has only {self.size:,}. "
                "Lower failures=."
            )
        for gate in self.gates:
            gate.check_size(name)
