"""The folder of an `External`: a table for each round, which morbdo writes once and the user fills in.

``study.json`` records for which problem each table was written. The runs themselves are in the tables alone.
"""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.disk import read_bytes, write_bytes
from morbdo.errors import ProblemError
from morbdo.execution.external import External
from morbdo.problem.description import describe
from morbdo.problem.function import Function
from morbdo.problem.problem import ReliabilityProblem
from morbdo.results.elements import unit_of
from morbdo.surrogate.earlier import EarlierRuns
from morbdo.tables.write import named, to_csv
from morbdo.text import counted, shortened

FORMAT = 1  #: of ``study.json``
_RECORD, _RECORD_BYTES = "study.json", 50_000_000
_TABLE = re.compile(r"round-([0-9]+)\.(csv|xlsx|xlsm)", re.IGNORECASE)
_CRASH = re.compile(r"\s*(failed|[+-]?(nan|inf))\s*", re.IGNORECASE)
_DIGITS = 6  # of the inputs that are asked for


@dataclass(frozen=True)
class Returned:
    """The runs in one table that have come back, and the number that are still to come."""

    path: Path
    labels: list[str]  #: what a message calls each run
    rows: Floats
    values: Floats  #: NaN for a run that failed
    empty: int


class Folder:
    """Hands out the returned tables in their order, and writes the next.

    Attributes
    ----------
    remarks
        On an edit of the problem, and on runs that are suspect.
    waiting
        The table that must be filled in before the study can go on, once there is one.
    """

    def __init__(self, function: Function, problem: ReliabilityProblem) -> None:
        assert isinstance(function.target, External)
        self.path, self._sizes, self._problem = function.target.folder, function.target.sizes, problem
        if unknown := self._sizes.keys() - function.outputs:
            name = min(unknown)
            hint = checks.suggestion(name, function.outputs)
            raise ProblemError(f"sizes names {name!r}, which is no output of that External. {hint}")
        self._files: dict[int, list[Path]] = {}
        for path in sorted(self.path.iterdir()) if self.path.is_dir() else ():
            if match := _TABLE.fullmatch(path.name):
                self._files.setdefault(int(match[1]), []).append(path)
        self._unread, self.last = sorted(self._files), max(self._files, default=0)
        self._record, self.remarks = self._read_record(), list[str]()
        self._stated = {f"{entry.role} {entry.name}": entry.text for entry in describe(problem)}
        self.waiting: Returned | None = None
        then = self._record.get(str(self.last), {}).get("problem", self._stated)
        changed = [
            key.partition(" ")[2] for key in then | self._stated if then.get(key) != self._stated.get(key)
        ]
        self._edited = bool(changed)
        if changed:
            self.remarks.append(
                f"The problem has been edited since round {self.last}, in {shortened(changed)}. The runs in "
                f"{self.path} that still apply are kept, and the answer is tested anew."
            )

    def _read_record(self) -> dict[str, Any]:
        path = self.path / _RECORD
        if not path.exists():
            return {}
        text = read_bytes(path, _RECORD_BYTES, "study's record")
        try:
            record = json.loads(text)
            if record["format"] <= FORMAT:
                return {
                    number: {key: dict(entry[key]) for key in ("problem", "columns")}
                    for number, entry in record["rounds"].items()
                }
        except (ValueError, KeyError, TypeError, AttributeError):
            raise ProblemError(f"{path} is damaged. Delete it: the runs are all in the tables.") from None
        raise ProblemError(f"{path} was written by a later morbdo. Upgrade to go on with this study.")

    def sized(self, function: Function) -> Function:
        return function.sized({**function.arrays, **self._sizes})

    def _columns(self, function: Function) -> dict[str, str]:
        """Each input's and output's unit, or an empty text."""
        names = *function.input_names, *function.output_names
        return {name: unit_of(name, self._problem.units) for name in names}

    def next_table(self, function: Function, example: Floats) -> Returned | None:
        """The next table that has runs of the function as it is now stated. The last must be complete."""
        now = self._columns(function)
        while self._unread and not self.waiting:
            number = self._unread.pop(0)
            then = self._record.get(str(number), {}).get("columns", now)
            other = list(now.keys() - then.keys())
            other += [
                name for name in now.keys() & then.keys() if now[name] and then[name] not in ("", now[name])
            ]
            if other:
                self.remarks.append(
                    f"{self._files[number][0].name} is left out, since it lacks "
                    f"{shortened(sorted(other))} or has other units."
                )
                continue
            table = self._fullest([self._table(path, function, example) for path in self._files[number]])
            if table.empty and number == self.last and not self._edited:
                self.waiting = table
            elif len(table.rows):
                return table
        return None

    def _table(self, path: Path, function: Function, example: Floats) -> Returned:
        table = EarlierRuns(path, self._problem, [function])
        try:
            rows, values = table.columns(function, example)
        except ProblemError as error:
            raise ProblemError(f"{error} Write failed for a run that gave no value.") from None
        cells = zip(*(table.words(name) for name in function.output_names), strict=True)
        failed = np.array([any(map(_CRASH.fullmatch, row)) for row in cells])
        back, labels = failed | np.isfinite(values).all(axis=1), table.run_names()
        if len(gaps := np.argwhere(back[:, None] & np.isnan(rows))):
            row, column = gaps[0]
            name = function.input_names[column]
            raise ProblemError(
                f"{labels[row]} in {path} has no value for {name!r}. Fill it in, or delete the row."
            )
        values[failed], empty = np.nan, int((~back & np.isfinite(rows).all(axis=1)).sum())
        return Returned(path, [labels[row] for row in np.flatnonzero(back)], rows[back], values[back], empty)

    @staticmethod
    def _fullest(tables: list[Returned]) -> Returned:
        """Of a round's table and a workbook of the same name, the one with more runs. They must agree."""
        best = max(tables, key=lambda table: (len(table.rows), table.path.suffix != ".csv"))
        for other in tables:
            same = (other.rows[:, None] == best.rows).all(axis=2)
            for row, twin in np.argwhere(same) if other is not best else ():
                if not np.allclose(other.values[row], best.values[twin], rtol=1e-4, atol=0, equal_nan=True):
                    raise ProblemError(
                        f"{other.labels[row]} has other values in {other.path} than in {best.path.name}. "
                        "Move the wrong file out of the folder."
                    )
        return best

    def ask(self, function: Function, rows: Floats) -> None:
        """Write the table of the next round. The record goes first, so that no table is ever without one."""
        number = self.last = self.last + 1
        path = self.path / f"round-{number:03d}.csv"
        self._record[str(number)] = {"problem": self._stated, "columns": self._columns(function)}
        write_bytes(
            self.path / _RECORD, json.dumps({"format": FORMAT, "rounds": self._record}, indent=1).encode()
        )
        blank = np.full((len(function.output_names), len(rows)), np.nan)
        columns = named([(function.input_names, "", rows.T), (function.output_names, "", blank)])
        label = "_run" if "run" in columns else "run"
        write_bytes(path, to_csv({label: np.arange(len(rows)) + 1, **columns}))
        self.waiting = Returned(path, [], rows[:0], rows[:0], len(rows))

    def instruction(self) -> str:
        """What the user has to do now."""
        assert self.waiting is not None
        table = self.waiting
        which = " still empty" if len(table.rows) else ""
        return f"Round {self.last}: fill in the {counted(table.empty, 'run')}{which} in {table.path}"


def as_asked(rows: Floats) -> Floats:
    """The inputs with the digits that a table has."""
    return np.reshape([float(f"{value:.{_DIGITS}g}") for value in rows.ravel().tolist()], rows.shape)
