"""Running pointwise functions. This runner works through them in turn; `morbdo.execution` has others."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from morbdo.arrays import Floats
from morbdo.model.function import Function

Job = tuple[Function, Floats]  #: a function and its inputs, one row a point


class Runner:
    """Evaluates pointwise functions, and keeps count of every evaluation made."""

    def __init__(self) -> None:
        #: function name → points at which it ran
        self.calls: Counter[str] = Counter()

    def knows(self, function: Function) -> bool:
        """Whether `function` is known to be pointwise, so that it need not be probed."""
        return function.declared_pointwise

    def run(self, jobs: Sequence[Job]) -> list[Floats]:
        """Each job's outputs, one row a point. No job depends on another."""
        results = []
        for function, rows in jobs:
            self.calls[function.name] += len(rows)
            results.append(np.array([function.at(row) for row in rows]))
        return results
