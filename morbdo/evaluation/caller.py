"""Calling a function on a batch, after finding out whether it can take one and how large its outputs are."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import CodeType, FrameType
from typing import Any

import numpy as np

from morbdo.arrays import Floats
from morbdo.elements import Size
from morbdo.errors import ModelError
from morbdo.evaluation.runner import Runner
from morbdo.problem import records
from morbdo.problem.function import Crash, Function, layers
from morbdo.problem.records import Records

# Noticing a function that takes a statistic of its argument, as if that held samples of a variable.


#: Functions of NumPy and SciPy, without "nan" or "_" before them, and the objective that each stands for.
_MEANT = {
    **dict.fromkeys(("std", "var", "tstd", "tvar", "variation"), "Std"),
    **dict.fromkeys(("quantile", "percentile", "median", "scoreatpercentile"), "Quantile"),
    **dict.fromkeys(("mean", "average"), "Mean"),
}


def _plain(name: str) -> str:
    return name.removeprefix("_").removeprefix("nan")


def _codes(function: Function) -> list[CodeType]:
    own = (
        getattr(layer, "__code__", None) or getattr(layer.__call__, "__code__", None)
        for layer in layers(function.target)
    )
    return [code for code in own if isinstance(code, CodeType)]


def names_a_statistic(function: Function) -> bool:
    """Whether the function's own code mentions one, so that it is worth watching even if it is slow."""
    return any(_plain(name) in _MEANT for code in _codes(function) for name in code.co_names)


@contextmanager
def watching(function: Function, seen: set[str]) -> Iterator[None]:
    """Add to `seen` the objective that is meant wherever `function` takes a statistic of one single number.

    This uses Python's profiling hook, and so does nothing under a profiler.
    """
    codes = _codes(function)

    def hook(frame: FrameType, event: str, _: Any) -> None:
        code = frame.f_code
        if event != "call" or _plain(code.co_name) not in _MEANT or not code.co_argcount:
            return
        library = frame.f_globals.get("__name__", "").partition(".")[0] in ("numpy", "scipy")
        argument = frame.f_locals.get(code.co_varnames[0])
        if library and (isinstance(argument, float) or getattr(argument, "shape", None) == ()):
            caller: FrameType | None = frame
            while caller is not None and caller.f_code not in codes:
                caller = caller.f_back
            seen.update([_MEANT[_plain(code.co_name)]] * (caller is not None))

    free = sys.getprofile() is None
    if free:
        sys.setprofile(hook)
    try:
        yield
    finally:
        if free:
            sys.setprofile(None)


# Calling a function on a batch, after finding out whether it can take one and how large its outputs are.


# Vector and scalar arithmetic may differ in the last bits. A batch agrees with single points if it is within
# the first of these shares of their difference, plus the second of their size.
_OF_VARIATION, _OF_SIZE = 1e-9, 1e-14
_ROUND_OFF_OF_ARRAY = 100  # times that, for the elements of an array, which come of longer sums
_WRONG_KIND = (TypeError, IndexError, AttributeError)  # what a function raises at the other kind of argument


class Resized(Exception):
    """Outputs have other sizes than were assumed, so that the graph must be laid out again."""

    def __init__(self, sizes: dict[str, Size]) -> None:
        super().__init__(sizes)
        self.sizes = sizes


class Caller:
    """Passes arrays to a function for as long as that gives what single points give.

    ``np.max([a, b])`` takes arrays without complaint and returns the wrong thing, but only a batch in
    which its inputs vary shows it. So a batch is compared with single points whenever it varies in an
    input that no earlier comparison covered. That is once for most functions.

    Single points also tell the sizes of the outputs, which the shape of a batch may leave in doubt.

    Attributes
    ----------
    function
        With the sizes that have been learnt.
    unsized
        The outputs that have had no value yet, so that their size is only assumed.
    ambiguous
        Whether it takes both a batch and a single point, and gives them different values.
    statistics
        Which of Mean, Std and Quantile the function was seen to take of a single number.
    """

    def __init__(self, function: Function, runner: Runner) -> None:
        self.function, self._runner = function, runner
        self.pointwise = runner.knows(function)
        self.unsized = set(function.outputs)
        self.statistics: set[str] = set()
        self.ambiguous = False
        self._unchecked = np.ones(len(function.input_names), dtype=bool)
        self._takes_scalars: bool | None = None
        self._points_first: tuple[bool, ...] = (False, True)  # the ways in which a table may still be read
        self._batches = 0
        self._singles: dict[bytes, Floats] = {}  # the records of the latest batch, by their inputs

    def batch(self, rows: Floats) -> Floats | None:
        """The outputs for `rows`, or None if the function has to be run point by point."""
        if self.pointwise:
            return None
        self._batches, self._singles = self._batches + 1, {}
        values = self._at_once(self._padded(rows))
        if values is not None:
            return values[: len(rows)]
        if self._takes_scalars is None:
            self._single(rows[0])
        if self._takes_scalars:
            self.pointwise = True
            self._runner.adopt(self.function, self._singles, from_start=self._batches == 1)
            return None
        return self.table([self._single(row) for row in rows], rows)

    def table(self, results: Records, rows: Floats) -> Floats:
        """points × outputs from the records at `rows`."""
        for record in results:
            if not self.unsized:
                break
            self._learn(record)
        return self.function.table(results, rows)

    def _learn(self, record: Floats) -> None:
        """Take each output's size from the first record in which it has a value."""
        if self.unsized:
            function = self.function
            parts = zip(function.outputs, records.parts(record, len(function.outputs)), strict=True)
            found = {
                name: size
                for name, (values, size) in parts
                if name in self.unsized and (size or np.isfinite(values).any())
            }
            sized = function.sized({**function.arrays, **found})
            if sized.input_sizes != function.input_sizes:  # it reads its own output
                raise Resized(found)
            self.function, self.unsized = sized, self.unsized - found.keys()

    def _padded(self, rows: Floats) -> Floats:
        """With the last row repeated until no array is as long as the batch: no axis can be mistaken then."""
        count = max(len(rows), 2 * self._undecided)  # one row alone cannot show how a batch is treated
        while count in self.function.arrays.values():
            count += 1
        return rows if count == len(rows) else rows[np.minimum(np.arange(count), len(rows) - 1)]

    def _at_once(self, rows: Floats) -> Floats | None:
        """The outputs from one call with arrays, unless that fails or single points contradict it."""
        self._runner.spend(self.function, len(rows))
        try:
            result = self.function.call(rows)
        except ModelError:
            return None
        if self._undecided:
            return self._first_with_arrays(result, rows)
        assumed = self.function
        values = self._read(result, rows)
        if values is None and self.unsized and not self._singles:
            self._single(rows[0])
        return self._read(result, rows) if values is None and self.function is not assumed else values

    @property
    def _undecided(self) -> bool:
        """Whether the function reads arrays, and it is not yet known in which form."""
        return self._takes_scalars is None and any(self.function.input_sizes)

    def _first_with_arrays(self, result: Any, rows: Floats) -> Floats | None:
        """The outputs, if they agree with batches of one point; otherwise nothing is learnt.

        A plain single point is no test here: ``w[:, None] * A`` is right for a batch, and a matrix for a
        point.
        """
        before, self._takes_scalars = (self.function, self.unsized), False
        with suppress(ModelError):
            row = next((i for i, row in enumerate(rows) if not np.isnan(self._single(row)).all()), None)
            if row is None:
                self._takes_scalars = None
                return self.table([self._single(row) for row in rows], rows)
            values = self._read(result, rows)
            if values is not None and self._agree(values[[row]], self.table([self._single(rows[row])], rows)):
                self.ambiguous = self._differs_at_a_point(rows[row])
                return values
        (self.function, self.unsized), self._takes_scalars, self._singles = before, None, {}
        return None

    def _differs_at_a_point(self, row: Floats) -> bool:
        """Whether 1-D arrays give other values, of the same sizes, than a batch of one point gives."""
        self._runner.spend(self.function)
        with suppress(ModelError):
            batch, point = (
                self.function.table([record]) for record in (self._single(row), self.function.at(row))
            )
            return not self._agree(point, batch)
        return False

    def _agree(self, values: Floats, singles: Floats) -> bool:
        size = np.abs(singles)
        if any(self.function.output_sizes):  # an element may be the round-off of the others
            size = _ROUND_OFF_OF_ARRAY * np.nan_to_num(size).max(axis=1, keepdims=True)
        allowed = _OF_VARIATION * np.nan_to_num(np.ptp(singles, axis=0)) + _OF_SIZE * size
        return bool(((np.abs(values - singles) <= allowed) | (np.isnan(singles) & np.isnan(values))).all())

    def _read(self, result: Any, rows: Floats) -> Floats | None:
        for points_first in self._points_first:
            values = self.function.read_batch(result, len(rows), points_first)
            if values is not None and self._confirmed(rows, values):
                if len(rows) > 1 and not np.isnan(values).all():
                    self._points_first = (points_first,)
                return values
        return None

    def _confirmed(self, rows: Floats, values: Floats) -> bool:
        if not self._unchecked.any():
            return True
        fresh = self._unchecked & (rows != rows[0]).any(axis=0)
        if not fresh.any():
            return True
        column = rows[:, fresh.argmax()]
        chosen = [column.argmin(), column.argmax()]
        singles = self.table([self._single(row) for row in rows[chosen]], rows[chosen])
        if singles.shape[1] != values.shape[1] or not self._agree(values[chosen], singles):
            return False
        if not np.isnan(singles).all():
            self._unchecked &= ~fresh
        return True

    def _single(self, row: Floats) -> Floats:
        """The record of one point, passed as scalars unless the function needs a batch."""
        key = row.tobytes()
        if key in self._singles:
            return self._singles[key]
        try:
            record = self._singles[key] = self._first(row) if self._takes_scalars is None else self._at(row)
        except ModelError as error:
            if not isinstance(error.__cause__, Crash):
                raise
            return np.full(len(self.function.outputs), np.nan)  # the runner tries again, and reports it
        self._learn(record)
        return record

    def _first(self, row: Floats) -> Floats:
        """Find out whether the function takes scalars."""
        self._takes_scalars = True
        try:
            with watching(self.function, self.statistics):
                return self._at(row)
        except ModelError as scalar_error:
            if isinstance(scalar_error.__cause__, Crash):
                raise
            self._takes_scalars = False
            try:
                return self._at(row)
            except ModelError as array_error:
                self._takes_scalars = None
                # Report the model's own failure, not its complaint about the kind of argument.
                own = (e for e in (scalar_error, array_error) if not isinstance(e.__cause__, _WRONG_KIND))
                error = next(own, scalar_error)
                raise error from error.__cause__

    def _at(self, row: Floats) -> Floats:
        self._runner.spend(self.function)
        return self.function.at(row, as_batch=not self._takes_scalars)
