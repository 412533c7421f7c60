"""Earlier runs, from a table or a result: what `Kriging` takes as ``data=``."""

from collections import Counter
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.arrays import Bools, Floats, farthest_points
from morbdo.elements import split_element
from morbdo.errors import ProblemError
from morbdo.files.result_file import is_result, load
from morbdo.problem.function import Function
from morbdo.problem.problem import ReliabilityProblem
from morbdo.results.fronts import Front, Sweep
from morbdo.results.surrogate import FUNCTION, RUNS_SHEET, Evidence, Runs
from morbdo.results.verification import Verification
from morbdo.surrogate.models.emulator import Emulator
from morbdo.surrogate.models.transforms import InputScaling
from morbdo.tables.cells import match_names, same_unit
from morbdo.tables.header import Wanted
from morbdo.tables.read import as_table

# Of more than _MOST runs of one function, _KEPT are kept, spread evenly. That keeps fits quick.
_MOST, _KEPT = 500, 250
_WILD = 1e8  # times the median size of its column: a value beyond this is a code for a crash, such as 1e20
_OTHER_UNITS = 2.0  # a factor between earlier and new values that few units fall short of, and no fit should
_RESULTS = (Front, Sweep, Verification, Evidence, Runs)


def check_data(data: Any) -> None:
    """Refuse what cannot be a table of runs."""
    if isinstance(data, _RESULTS):
        runs_of(data)
    elif not (data is None or isinstance(data, str | PathLike) or hasattr(data, "keys")):
        raise ProblemError(
            "data must be the path of a table, a data frame, a dict of columns or a result found on a "
            f"surrogate, not {type(data).__name__}: its columns need the names of the inputs and outputs."
        )


def runs_of(result: Any) -> Runs:
    """The runs that a result holds. The last front of a sweep has them all."""
    record = getattr(result.fronts[-1] if isinstance(result, Sweep) else result, "surrogate", result)
    if record is None:
        raise ProblemError(
            "data is a result that was found without a surrogate, so it holds no runs. If it had a cache, "
            "write them with: morbdo runs CACHE --out runs.csv"
        )
    return record if isinstance(record, Runs) else record.runs


class EarlierRuns:
    """A table of runs, checked against the `slow` functions of a problem before any of them is run."""

    def __init__(self, data: Any, problem: ReliabilityProblem, slow: Sequence[Function]) -> None:
        if isinstance(data, str | PathLike) and is_result(Path(data)):
            data = load(data)
        data = runs_of(data).columns() if isinstance(data, _RESULTS) else data
        self._problem, self._slow = problem, slow
        self.remarks: list[str] = []  #: on runs that were left out
        known = {name for f in problem.graph.functions for name in (*f.inputs, *f.outputs)}
        needed = dict.fromkeys(name for f in slow for name in (*f.inputs, *f.outputs))
        # An array is known by its first element. A constant is no sign of the header: a preamble may have it.
        expected = [
            Wanted(each, problem.units.get(name))
            for name in needed
            if name not in problem.inputs.constants
            for each in (name, f"{name}[0]")
        ]
        table = as_table(data, "data", sheet=RUNS_SHEET, expected=expected)
        self._headers = table.headers
        stems = [split_element(header)[0] for header in table.headers]
        # Input or output → its name in the table, without the index of an element; or None.
        self._spelling = dict(zip(known, match_names(known, stems, reserved=known), strict=True))
        read = [spelling for name in needed if (spelling := self._spelling[name])]
        self._table = table.by_element({*read, FUNCTION, f"_{FUNCTION}"})
        self._covered = [function for function in slow if any(map(self._spelling.get, function.outputs))]
        for function in self._covered or slow[:1]:
            for name in (*function.outputs, *function.inputs):
                if name not in problem.inputs.constants and not self._spelling.get(name):
                    raise self._missing(function, name)

    def of(self, function: Function, example: Floats) -> tuple[Function, Floats, Floats] | None:
        """The function with its outputs' sizes, and the inputs and outputs of its distinct runs, a row each.

        None if the table has no run of it with a value. An `example` of its inputs gives the constants that
        the table leaves out.
        """
        if function not in self._covered:
            return None
        stems = [split_element(header) for header in self._table.headers]
        elements = Counter[str | None](stem for stem, index in stems if index is not None)
        sizes = {output: elements[self._spelling.get(output)] for output in function.outputs}
        function = function.sized({**function.arrays, **sizes})
        rows, values = self.columns(function, example)
        own = self._own(function, rows, values)
        usual = [np.median(each[each > 0]) if (each > 0).any() else np.inf for each in np.abs(values[own]).T]
        if len(wild := np.argwhere(own[:, None] & (np.abs(values) > _WILD * np.array(usual)))):
            (run, output), own = wild[0], own & ~np.isin(np.arange(len(own)), wild[:, 0])
            self.remarks.append(
                f"Earlier run {run + 1} has {function.output_names[output]} = {values[run, output]:g}. "
                "That and any like it were left out. To mark a crash, leave the cell empty."
            )
        if not np.isfinite(values[own]).any():
            return None
        rows, first = np.unique(rows[own], axis=0, return_index=True)
        rows, values = rows[np.argsort(first)], values[own][np.sort(first)]
        if len(rows) > _MOST:
            scaled = InputScaling(rows, logarithmic=True)(rows)
            kept = farthest_points(scaled, _KEPT, np.zeros(1, dtype=np.intp))
            rows, values = rows[kept], values[kept]
        return function, rows, values

    def columns(self, function: Function, example: Floats) -> tuple[Floats, Floats]:
        """The inputs and the outputs in every row, with NaN for a cell without a number."""
        values = np.column_stack([self._column(function, name) for name in function.output_names])
        rows = np.tile(example, (len(values), 1))
        for place, name in enumerate(function.input_names):
            if self._spelling.get(split_element(name)[0]):
                rows[:, place] = self._column(function, name)
        return rows, values

    def words(self, name: str) -> tuple[str, ...]:
        """The cells of one input or output, as text."""
        return self._table.words(self._header(name))

    def run_names(self) -> list[str]:
        """What to call each row in a message: by its cell in a column ``run``, or else by its place."""
        column = next((name for name in self._table.headers if name.lower() in ("_run", "run")), None)
        cells = self._table.words(column or self._table.headers[0])
        return [f"Run {cell}" if column and cell else f"Data row {row}" for row, cell in enumerate(cells, 1)]

    def _header(self, name: str) -> str:
        stem = split_element(name)[0]
        return (self._spelling.get(stem) or stem) + name[len(stem) :]

    def agree(self, emulator: Emulator, given: int) -> bool:
        """Whether the first `given` runs, the earlier ones, predict the size of the rest. If not, remark."""
        alone = Emulator(emulator.function, emulator.rows[:given], emulator.values[:given])
        alone.refit(np.empty(0, dtype=np.intp))
        new = given + np.flatnonzero(~emulator.crashed[given:])
        predicted = alone.unwarped(alone.predict(emulator.rows[new], with_std=False)[0])
        # A tenth of the usual size is added to both, since near a limit an output may be zero.
        floor = np.nanmedian(np.abs(alone.values)) / 10
        expected, found = (np.nanmax(np.abs(each)) + floor for each in (predicted, emulator.values[new]))
        if found / _OTHER_UNITS <= expected <= found * _OTHER_UNITS:
            return True
        self.remarks.append(
            f"The earlier runs of {emulator.function.name!r} predicted values up to {expected - floor:.3g} "
            f"where new ones gave up to {found - floor:.3g}, and were left out. Are they in other units, "
            "or of another model?"
        )
        return False

    def _missing(self, function: Function, name: str) -> ProblemError:
        return ProblemError(
            f"{self._table.place} has no column {name!r}. Earlier runs of {function.name!r} need its inputs "
            f"({', '.join(function.inputs)}) and its outputs. {checks.suggestion(name, self._headers)}"
        )

    def _column(self, function: Function, name: str) -> Floats:
        """The values of one input or output, with NaN for any that is blank or infinite."""
        stem, header = split_element(name)[0], self._header(name)
        if header not in self._table.headers:
            raise self._missing(function, name)
        theirs, ours = self._table.units.get(header), self._problem.units.get(stem)
        if theirs and ours and not same_unit(theirs, ours):
            raise ProblemError(
                f"{self._table.place} gives {name!r} in {theirs}, but the problem has it in {ours}."
            )
        given = self._table.values(header, blanks=True)
        try:
            values = np.asarray(given, dtype=float)
        except (TypeError, ValueError) as error:
            raise ProblemError(f"The column {header!r} of data must hold numbers: {error}") from None
        return np.where(np.isfinite(values), values, np.nan)

    def _own(self, function: Function, rows: Floats, values: Floats) -> Bools:
        """Which rows are this function's runs.

        A column of function names decides, if there is one. Otherwise they are the rows with any of its
        outputs; and, if the table covers no other function, those with all of its inputs, which crashed.
        """
        complete, worked = np.isfinite(rows).all(axis=1), np.isfinite(values).any(axis=1)
        column = next((name for name in (f"_{FUNCTION}", FUNCTION) if name in self._table.headers), None)
        words = np.array(self._table.words(column)) if column else np.empty(0, dtype=str)
        named = np.isin(words, [each.name for each in self._slow]).any()
        own = words == function.name if named else worked | (complete & (len(self._covered) == 1))
        if (own & ~complete).any():
            row = int((own & ~complete).argmax())
            name = function.input_names[np.isnan(rows[row]).argmax()]
            raise ProblemError(
                f"Run {row + 1} in {self._table.place} has no value for {name!r}. Fill it in, or delete it."
            )
        return np.asarray(own)
