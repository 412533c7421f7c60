"""The values of the names that stand for parameters of distributions.

The transform needs them at every point, before any run is made. So their functions are called directly, and
must be quick.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats, Ints
from morbdo.elements import split_element
from morbdo.errors import ModelError, ProblemError
from morbdo.problem import records
from morbdo.problem.function import Function
from morbdo.problem.graph import FIXED, Layout
from morbdo.problem.variables import Variables

_COMPARED = 3  # points, at which a function must give the same in a batch as one by one


class Parameters:
    """Looks up variables, constants and catalogues' columns, and calls the `functions` of quantities."""

    def __init__(self, inputs: Variables, functions: Sequence[Function]) -> None:
        self._inputs, self._layout, self._sizes = inputs, Layout(inputs, [], inputs.sizes), dict(inputs.sizes)
        self._makers = {name: function for function in functions for name in function.outputs}
        self._known = {*inputs.first, *inputs.constants, *inputs.columns, *self._makers}
        self._batched: dict[Function, bool] = {}

    def _stem(self, name: str) -> str:
        return name if name in self._known else split_element(name)[0]

    def behind(self, name: str, user: str, path: tuple[str, ...] = ()) -> Ints:
        """The columns of a point on which a name depends. `path` has the quantities that led to it."""
        stem, subject = self._stem(name), f"A parameter of {user!r}"
        if stem not in self._known:
            raise ProblemError(
                f"{subject} is {name!r}, which is neither a variable nor a quantity. Give a number without "
                f"quotes, or a name. {checks.suggestion(name, sorted(self._known))}"
            )
        if stem in path:
            raise ProblemError(
                f"{subject} reads {stem!r}, which is part of a coupled system. Give a formula."
            )
        if function := self._makers.get(stem):
            if function.declared_pointwise:
                raise ProblemError(
                    f"{subject} reads {stem!r}, which is a slow function. Give a formula, or let the "
                    "constraint compute the variable from that output and a Normal(0, 1)."
                )
            parts = [self.behind(each, user, (*path, stem)) for each in function.inputs]
            return np.concatenate([np.empty(0, dtype=np.intp), *parts])
        column = self._inputs.columns.get(stem)
        places = self._layout.of(column.variable if column else name)[0]
        return places.column[places.table != FIXED]

    def __call__(self, name: str, points: Floats) -> Floats:
        stem = self._stem(name)
        if stem not in self._makers:
            places = self._layout.of(name)[0]
            if places.table[0] == FIXED:
                return np.tile(places.fixed, (len(points), 1))
            return self._inputs.look_up(points)[:, places.column]
        function = self._makers[stem]
        rows = np.hstack([points[:, :0], *(self(each, points) for each in function.inputs)])
        outputs = self._outputs(function, rows)
        values = outputs[:, function.sized(self._sizes).output_columns[stem]]
        if name == stem:
            return values
        if (index := split_element(name)[1] or 0) >= self._sizes.get(stem, 0):
            raise ProblemError(f"There is no {name!r}, since {stem!r} has no such element.")
        return values[:, [index]]

    def _outputs(self, function: Function, rows: Floats) -> Floats:
        """Shape (points, outputs). The first call learns their sizes, and whether a batch gives the same."""
        if function not in self._batched:
            few = rows[np.linspace(0, len(rows) - 1, _COMPARED).astype(int)]
            singly = [_at(function.sized(self._sizes), row) for row in few]
            sizes = records.unpack(max(singly, key=len), len(function.outputs))[1]
            self._sizes |= {name: size for name, size in zip(function.outputs, sizes, strict=True) if size}
            sized, self._batched[function] = function.sized(self._sizes), False
            with suppress(ModelError):
                batch = sized.read_batch(sized.call(few), len(few), False)
                same = batch is not None and np.allclose(batch, sized.table(singly), atol=0, equal_nan=True)
                self._batched[function] = same
        sized = function.sized(self._sizes)
        batch = sized.read_batch(sized.call(rows), len(rows), False) if self._batched[function] else None
        return sized.table([_at(sized, row) for row in rows], rows) if batch is None else batch


def _at(function: Function, row: Floats) -> Floats:
    with suppress(ModelError):
        return function.at(row)
    return function.at(row, as_batch=True)
