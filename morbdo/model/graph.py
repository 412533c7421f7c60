"""The dependency graph of a problem's functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from morbdo.arrays import Bools
from morbdo.model.function import Function
from morbdo.model.responses import Response


@dataclass(frozen=True, eq=False)
class Block:
    """One function, or several that read each other's outputs and so are solved together."""

    functions: tuple[Function, ...]
    serves: Bools  #: which responses depend on it

    @cached_property
    def name(self) -> str:
        return f"the coupling of {', '.join(self.outputs)}" if self.coupled else self.functions[0].name

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        return tuple(name for function in self.functions for name in function.outputs)

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        read = dict.fromkeys(name for function in self.functions for name in function.inputs)
        return tuple(name for name in read if name not in self.outputs)

    @cached_property
    def coupled(self) -> bool:
        return any(name in self.outputs for function in self.functions for name in function.inputs)


class Graph:
    """Functions in an order in which they can run, and what each response depends on.

    Attributes
    ----------
    levels
        Blocks by depth. Those of one level do not read each other, so that they can run together.
    reads
        responses × variables: whether the response depends on the variable.
    """

    def __init__(
        self, functions: Sequence[Function], responses: Sequence[Response], variables: Sequence[str]
    ):
        self.functions = tuple(functions)
        makers = {name: function for function in functions for name in function.outputs}

        def upstream(names: Sequence[str]) -> set[str]:
            found, queue = set(names), list(names)
            while queue:
                name = queue.pop()
                fresh = set(makers[name].inputs) - found if name in makers else set()
                found |= fresh
                queue += fresh
            return found

        needs = [upstream([response.value]) for response in responses]
        self.reads = np.array([[name in need for name in variables] for need in needs], dtype=bool)

        above = {f: {makers[name] for name in upstream(f.inputs) if name in makers} | {f} for f in functions}
        depth: dict[Function, int] = {}
        self.levels: list[list[Block]] = []
        for function in sorted(functions, key=lambda f: len(above[f])):
            if function in depth:
                continue
            members = tuple(f for f in functions if f in above[function] and function in above[f])
            level = max((depth[f] + 1 for f in above[function] if f not in members), default=0)
            depth.update(dict.fromkeys(members, level))
            serves = np.array([any(name in need for f in members for name in f.outputs) for need in needs])
            if level == len(self.levels):
                self.levels.append([])
            self.levels[level].append(Block(members, serves))

    @property
    def blocks(self) -> list[Block]:
        return [block for level in self.levels for block in level]
