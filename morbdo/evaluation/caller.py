"""Calling a user's function: whether it is vectorised, and how large its outputs are.

Users declare neither. A `Caller` finds out both from the function's first evaluations. In this module `rows`
are the function's inputs, shape (points, inputs), and a *record* holds the outputs at one point together with
their sizes (see `morbdo.problem.records`).
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from morbdo.arrays import Floats
from morbdo.elements import Size
from morbdo.errors import ModelError
from morbdo.evaluation.runner import Runner
from morbdo.evaluation.statistic_calls import recording_statistics
from morbdo.problem import records
from morbdo.problem.function import Crash, Function
from morbdo.problem.records import Records

#: What a function raises when it gets scalars in place of arrays, or the reverse.
_WRONG_KIND_OF_ARGUMENT = (TypeError, IndexError, AttributeError)


@dataclass(frozen=True)
class AgreementSettings:
    """Vector and scalar arithmetic may differ in the last bits. A batch agrees with single points if

    |batch − single| ≤ `of_range` × (the range of the single values) + `of_size` × size.
    """

    of_range: float = 1e-9
    of_size: float = 1e-14
    #: The size is |single|; but where there is an array among the outputs, it is `array_factor` × the largest
    #: output. Elements come from longer sums, and a small one may be only the round-off of the others.
    array_factor: float = 100


_AGREEMENT = AgreementSettings()


class Resized(Exception):
    """Outputs have other sizes than were assumed, so the graph must be laid out again."""

    def __init__(self, sizes: dict[str, Size]) -> None:
        super().__init__(sizes)
        self.sizes = sizes


class Caller:
    """Passes whole batches to a function, for as long as that gives the same values as single points.

    ``np.max([a, b])`` takes a batch without complaint and returns the wrong thing, but only a batch in which
    its inputs vary shows that. So a batch is compared with single points whenever it varies in an input that
    no earlier comparison has covered. For most functions that happens once.

    Single points also give the sizes of the outputs, which the shape of a batch's result may leave ambiguous.

    Attributes
    ----------
    function
        The function, with the sizes that have been learnt.
    pointwise
        Whether it is declared, or has been found, to take only one point at a time.
    unsized
        The outputs that have had no value yet, so that their size is only assumed.
    ambiguous
        Whether it takes both a batch and a single point, and gives them different values.
    statistics
        Which of "Mean", "Std" and "Quantile" it was seen to take of a single number.
    """

    def __init__(self, function: Function, runner: Runner) -> None:
        self.function, self._runner = function, runner
        self.pointwise = runner.knows(function)
        self.unsized = set(function.outputs)
        self.statistics: set[str] = set()
        self.ambiguous = False
        self._unchecked = np.ones(len(function.input_names), dtype=bool)  # inputs that no comparison covers
        self._takes_scalars: bool | None = None  # False if even one point must be passed as a batch
        self._points_first: tuple[bool, ...] = (False, True)  # the orientations that a result may still have
        self._batches = 0
        self._singles: dict[bytes, Floats] = {}  # inputs → record, for the latest batch's single points

    def batch(self, rows: Floats) -> Floats | None:
        """The outputs, shape (points, outputs), or None if the runner must evaluate them point by point."""
        if self.pointwise:
            return None
        self._batches, self._singles = self._batches + 1, {}
        values = self._vectorised(self._padded(rows))
        if values is not None:
            return values[: len(rows)]
        if self._takes_scalars is None:
            self._single(rows[0])
        if self._takes_scalars:
            self.pointwise = True
            if self._batches == 1:  # the runner checks the sizes against more than these single points
                self.unsized = set(self.function.outputs)
            self._runner.adopt(self.function, self._singles, from_start=self._batches == 1)
            return None
        return self._one_by_one(rows)

    def table(self, results: Records, rows: Floats) -> Floats:
        """The outputs, shape (points, outputs), from the records at `rows`. Sizes are learnt first."""
        for record in results:
            if not self.unsized:
                break
            self._learn_sizes(record)
        return self.function.table(results, rows)

    def _learn_sizes(self, record: Floats) -> None:
        """Take each output's size from the first record in which it is an array or has a value."""
        if not self.unsized:
            return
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

    @property
    def _array_form_unknown(self) -> bool:
        """Whether the function reads arrays, and may want them as (size,) or as (size, points)."""
        return self._takes_scalars is None and any(self.function.input_sizes)

    def _padded(self, rows: Floats) -> Floats:
        """`rows`, with the last repeated until no array is as long as the batch, so no axes are confused."""
        # One row alone cannot show how a batch is treated.
        count = max(len(rows), 2) if self._array_form_unknown else len(rows)
        while count in self.function.arrays.values():
            count += 1
        return rows if count == len(rows) else rows[np.minimum(np.arange(count), len(rows) - 1)]

    def _vectorised(self, rows: Floats) -> Floats | None:
        """The outputs from one call with the whole batch; None if that fails or single points disagree."""
        self._runner.spend(self.function, len(rows))
        try:
            result = self.function.call(rows)
        except ModelError:
            return None
        if self._array_form_unknown:
            return self._read_first_with_arrays(result, rows)
        assumed = self.function
        values = self._read(result, rows)
        if values is not None:
            return values
        # The result may be unreadable only because a size was assumed wrongly, which a single point shows.
        if self.unsized and not self._singles:
            self._single(rows[0])
        return None if self.function is assumed else self._read(result, rows)

    def _read_first_with_arrays(self, result: Any, rows: Floats) -> Floats | None:
        """Read the first `result` of a function of arrays, and test it against batches of one point.

        A plain single point is no test here: ``w[:, None] * A`` is right for a batch, but gives a matrix for
        a point. If the test fails, whatever was learnt from it is forgotten, and the result is None.
        """
        before, self._takes_scalars = (self.function, self.unsized), False
        with suppress(ModelError):
            row = next((i for i, row in enumerate(rows) if not np.isnan(self._single(row)).all()), None)
            if row is None:  # no point has a value, so the form stays unknown
                self._takes_scalars = None
                return self._one_by_one(rows)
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

    def _read(self, result: Any, rows: Floats) -> Floats | None:
        """The outputs in a batch's `result`, in the first orientation that single points confirm, if any."""
        for points_first in self._points_first:
            values = self.function.read_batch(result, len(rows), points_first)
            if values is not None and self._confirmed(rows, values):
                if len(rows) > 1 and not np.isnan(values).all():
                    self._points_first = (points_first,)
                return values
        return None

    def _confirmed(self, rows: Floats, values: Floats) -> bool:
        """Compare a batch with two single points, the extremes of the first unchecked input that varies.

        A batch in which no unchecked input varies is accepted without a comparison.
        """
        if not self._unchecked.any():
            return True
        varying = self._unchecked & (rows != rows[0]).any(axis=0)
        if not varying.any():
            return True
        column = rows[:, varying.argmax()]
        extremes = [column.argmin(), column.argmax()]
        singles = self._one_by_one(rows[extremes])
        if singles.shape[1] != values.shape[1] or not self._agree(values[extremes], singles):
            return False
        if not np.isnan(singles).all():
            self._unchecked &= ~varying
        return True

    def _agree(self, values: Floats, singles: Floats) -> bool:
        """The test of `AgreementSettings`, for two tables of outputs. NaN agrees with NaN."""
        size = np.abs(singles)
        if any(self.function.output_sizes):
            size = _AGREEMENT.array_factor * np.nan_to_num(size).max(axis=1, keepdims=True)
        allowed = _AGREEMENT.of_range * np.nan_to_num(np.ptp(singles, axis=0)) + _AGREEMENT.of_size * size
        return bool(((np.abs(values - singles) <= allowed) | (np.isnan(singles) & np.isnan(values))).all())

    def _one_by_one(self, rows: Floats) -> Floats:
        """The outputs, shape (points, outputs), from a separate call for each point."""
        return self.table([self._single(row) for row in rows], rows)

    def _single(self, row: Floats) -> Floats:
        """The record of one point. It is computed once for each batch, unless the function crashes there."""
        key = row.tobytes()
        if key in self._singles:
            return self._singles[key]
        try:
            record = self._first_single(row) if self._takes_scalars is None else self._call_at(row)
        except ModelError as error:
            if not isinstance(error.__cause__, Crash):
                raise
            return np.full(len(self.function.outputs), np.nan)  # the runner tries again, and reports it
        self._singles[key] = record
        self._learn_sizes(record)
        return record

    def _first_single(self, row: Floats) -> Floats:
        """The record of the first single point, which is tried as scalars and then as a batch of one."""
        self._takes_scalars = True
        try:
            with recording_statistics(self.function, self.statistics):
                return self._call_at(row)
        except ModelError as scalar_error:
            if isinstance(scalar_error.__cause__, Crash):
                raise
            self._takes_scalars = False
            try:
                return self._call_at(row)
            except ModelError as array_error:
                self._takes_scalars = None
                # Report the model's own failure, not its complaint about the kind of argument.
                both = scalar_error, array_error
                own = (e for e in both if not isinstance(e.__cause__, _WRONG_KIND_OF_ARGUMENT))
                error = next(own, scalar_error)
                raise error from error.__cause__

    def _call_at(self, row: Floats) -> Floats:
        self._runner.spend(self.function)
        return self.function.at(row, as_batch=not self._takes_scalars)
