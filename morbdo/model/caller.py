"""Calling a function on a batch, after finding out whether it can take one."""

import numpy as np

from morbdo.arrays import Floats
from morbdo.errors import ModelError
from morbdo.model.function import Crash, Function
from morbdo.model.runner import Runner


class Caller:
    """Passes arrays to a function for as long as that gives what single points give.

    ``np.max([a, b])`` takes arrays without complaint and returns the wrong thing, but only a batch in
    which its inputs vary shows it. So a batch is compared with single points whenever it varies in an
    input that no earlier comparison covered. That is once for most functions.
    """

    def __init__(self, function: Function, runner: Runner) -> None:
        self.function, self._runner = function, runner
        self.pointwise = runner.knows(function)
        self._unchecked = np.ones(len(function.inputs), dtype=bool)
        self._takes_scalars: bool | None = None
        self._batches = 0
        self._singles: dict[bytes, Floats] = {}  # those of the latest batch, by their inputs

    def batch(self, rows: Floats) -> Floats | None:
        """The outputs for `rows`, or None if the function has to be run point by point."""
        if self.pointwise:
            return None
        self._batches, self._singles = self._batches + 1, {}
        try:
            self._runner.calls[self.function.name] += len(rows)
            values = self.function.over(rows)
        except ModelError:
            values = None
        if values is not None and self._confirmed(rows, values):
            return values
        if self._takes_scalars is None:
            self._single(rows[0])
        if self._takes_scalars:
            self.pointwise = True
            self._runner.adopt(self.function, self._singles, from_start=self._batches == 1)
            return None
        return np.array([self._single(row) for row in rows])

    def _confirmed(self, rows: Floats, values: Floats) -> bool:
        if not self._unchecked.any():
            return True
        fresh = self._unchecked & (rows != rows[0]).any(axis=0)
        if not fresh.any():
            return True
        column = rows[:, fresh.argmax()]
        chosen = [column.argmin(), column.argmax()]
        singles = np.array([self._single(row) for row in rows[chosen]])
        # Vector and scalar arithmetic may differ in the last bits, so allow a sliver of the variation.
        allowed = 1e-9 * np.nan_to_num(np.ptp(singles, axis=0)) + 1e-14 * np.abs(singles)
        both_failed = np.isnan(singles) & np.isnan(values[chosen])
        if not ((np.abs(values[chosen] - singles) <= allowed) | both_failed).all():
            return False
        if not both_failed.all():
            self._unchecked &= ~fresh
        return True

    def _single(self, row: Floats) -> Floats:
        """One point, as scalars unless the function needs arrays."""
        calls, function = self._runner.calls, self.function
        calls[function.name] += 1
        if self._takes_scalars is not None:
            return self._at(row) if self._takes_scalars else function.over(row[None])[0]
        try:
            values, self._takes_scalars = self._at(row), True
        except ModelError as scalar_error:
            calls[function.name] += 1
            try:
                values, self._takes_scalars = function.over(row[None])[0], False
            except ModelError as array_error:
                # Report the model's own failure, not its complaint about the kind of argument.
                wrong_kind = (TypeError, IndexError, AttributeError)
                for error in (scalar_error, array_error, scalar_error):
                    if not isinstance(error.__cause__, wrong_kind):
                        break
                raise error from error.__cause__
        return values

    def _at(self, row: Floats) -> Floats:
        try:
            values = self._singles[row.tobytes()] = self.function.at(row)
        except ModelError as error:
            if not isinstance(error.__cause__, Crash):
                raise
            return np.full(len(self.function.outputs), np.nan)  # the runner tries again, and reports it
        return values
