"""The designs that users give, in all their forms, with the targets that they carry.

`read_designs` is the one reader, for the functions and for the command line. A result knows its targets. A
table gives them in the column ``beta``, and marks the designs of a system in the column ``system``.
"""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.arrays import Bools, Floats
from morbdo.disk import PathLike, as_path
from morbdo.elements import element_names, split_element
from morbdo.errors import ProblemError
from morbdo.files.result_file import is_result, load
from morbdo.files.sources import FRONT_SHEET, TARGET, check_targets
from morbdo.notes import warn
from morbdo.problem.design import row_of
from morbdo.problem.problem import ReliabilityProblem
from morbdo.reliability.indices import DEFAULT_BETA
from morbdo.results.base import system_header
from morbdo.results.elements import unit_of
from morbdo.results.fronts import Front, Sweep, front_headers, fronts_of
from morbdo.tables.cells import folded, match_names
from morbdo.tables.header import Wanted, match_columns
from morbdo.tables.read import InputTable, as_table, find_tables
from morbdo.text import argument

ROUNDED = 0.01  #: in β: two targets that are this close are one, which a person or a spreadsheet has rounded

# What a cell of the column ``system`` may hold, and whether that marks a system.
_MARKS = dict.fromkeys(("1", "1.0", "true", "yes"), True)
_MARKS |= dict.fromkeys(("0", "0.0", "false", "no", "", "nan", "none", "<na>"), False)


@dataclass(frozen=True)
class Designs:
    """Designs, each with the target that it was found for."""

    X: Floats  #: (designs, design variables), in the problem's order of variables
    betas: Floats  #: (designs,): NaN where none is stated
    systems: Bools  #: (designs,): whether the target is on the system
    names: tuple[str, ...] = ()  #: what a file calls the rows, if it does
    fronts: tuple[Front, ...] = ()  #: those that hold the designs, in their order, if they are a result's

    @classmethod
    def plain(cls, X: Floats) -> "Designs":
        """Designs that carry no target."""
        return cls(X, np.full(len(X), np.nan), np.zeros(len(X), dtype=bool))

    @classmethod
    def join(cls, parts: Sequence["Designs"]) -> "Designs":
        """The designs of all the `parts`, one beneath the other."""
        names = tuple(name for part in parts for name in part.names or [""] * len(part))
        return cls(
            np.vstack([part.X for part in parts]),
            np.concatenate([part.betas for part in parts]),
            np.concatenate([part.systems for part in parts]),
            names if any(names) else (),
            tuple(front for part in parts for front in part.fronts),
        )

    def __len__(self) -> int:
        return len(self.X)

    @property
    def front(self) -> Front | None:
        """The front that holds all the designs, if one does. It knows their rows and how they were found."""
        return self.fronts[0] if len(self.fronts) == 1 else None

    def take(self, kept: Bools) -> "Designs":
        """The designs that are marked."""
        masks = np.split(kept, np.cumsum([len(front) for front in self.fronts], dtype=int))
        fronts = tuple(
            front.take(mask) for front, mask in zip(self.fronts, masks, strict=False) if mask.any()
        )
        names = tuple(compress(self.names, kept))
        return Designs(self.X[kept], self.betas[kept], self.systems[kept], names, fronts)

    def by_target(self, otherwise: float) -> dict[float, "Designs"]:
        """β → its designs, in rising order of β. Those that state none come under `otherwise`."""
        betas = np.nan_to_num(self.betas, nan=otherwise)
        return {beta: self.take(betas == beta) for beta in np.unique(betas).tolist()}

    def targets(self, given: float | None) -> tuple[Floats, float]:
        """The β at which to judge each design, and the highest of them.

        That is the one `given`; or else the design's own if it is above zero, and otherwise the default.
        """
        if given is not None:
            return np.full(len(self), given), given
        betas = np.where(self.betas > 0, self.betas, DEFAULT_BETA)
        return betas, float(max(betas, default=self.fronts[-1].beta if self.fronts else 0) or DEFAULT_BETA)

    def as_systems(self, system: Any) -> Bools:
        """For each design, the option ``system=``, in which None means as the design was found."""
        return self.systems if system is None else np.full(len(self), checks.flag(system, "system"))

    def any_system(self, system: Any) -> bool:
        """Whether ``system=`` holds for any design, or would if an empty front had one."""
        if system is not None:
            return checks.flag(system, "system")
        return bool(self.systems.any()) or any(front.system for front in self.fronts)


def read_designs(
    problem: ReliabilityProblem, given: Any, targets: bool = True, encoding: str | None = None
) -> Designs:
    """The designs of `problem` that are `given`, with their β unless that is a table's and not `targets`.

    They may be a `Front`, an array, the path of a table or a result, a data frame, a mapping of name →
    values, or a list of such mappings. In a mapping, an array variable is given whole, with shape (size,) or
    (designs, size), or else element by element. A pick from a catalogue is given by its label or by its row
    number.
    """
    if isinstance(given, Designs):
        return given
    if isinstance(given, Sweep):
        raise ProblemError("Give one front of the sweep, such as fronts[3], since each has its own target.")
    try:
        if isinstance(given, Front):
            designs = _from_front(problem, given)
        elif isinstance(given, str | os.PathLike) and is_result(as_path(given)):
            designs = _from_result(problem, given)
        elif isinstance(given, str | os.PathLike):
            designs = _from_file(problem, given, targets, encoding)
        elif hasattr(given, "keys"):
            designs = _from_mapping(problem, given, targets)
        elif isinstance(given, list | tuple) and given and all(isinstance(d, Mapping) for d in given):
            designs = Designs.join([_from_mapping(problem, design, targets) for design in given])
        else:
            designs = Designs.plain(_from_rows(problem, given))
    except ProblemError:
        raise
    except (TypeError, ValueError) as error:
        raise ProblemError(f"designs must be numbers, equally many for each variable: {error}") from None
    _check_values(problem, designs.X)
    return designs


def read_leniently(problem: ReliabilityProblem, given: Any) -> Designs:
    """`read_designs` where no verdict rests on the targets, so that a column ``beta`` may hold anything."""
    with suppress(ProblemError):
        return read_designs(problem, given)
    return read_designs(problem, given, targets=False)


def probe_centre(problem: ReliabilityProblem, X: Floats) -> Floats | None:
    """Where to call the functions first: at the first design, since they may work only near the designs."""
    return np.clip(X[0], problem.space.lower, problem.space.upper) if len(X) else None


def _from_front(problem: ReliabilityProblem, front: Front) -> Designs:
    columns = zip(front.variables, front.X.T, strict=True)
    values = {name: front[name] if name in front.labels else column for name, column in columns}
    X = _from_columns(problem, as_table(values, "designs"))[0]
    return Designs(X, np.full(len(X), front.beta), np.full(len(X), front.system), fronts=(front,))


def _from_result(problem: ReliabilityProblem, path: PathLike) -> Designs:
    fronts: tuple[Front, ...] = fronts_of(load(path))
    if missing := [name for name in problem.space.design_names if name not in fronts[0].variables]:
        raise ProblemError(
            f"{path} has no design variable {missing[0]!r}. Give the problem that it was made from."
        )
    return Designs.join([_from_front(problem, front) for front in fronts])


def _from_file(problem: ReliabilityProblem, path: PathLike, targets: bool, encoding: str | None) -> Designs:
    names, labels = problem.space.design_names, problem.space.labels
    variables = [
        Wanted(name, unit_of(name, problem.units) or None, header, labels=labels.get(name, ()))
        for name, header in zip(names, front_headers(names, tuple(problem.objectives)), strict=False)
    ]
    *of_beta, flag = _target_columns(problem, targets)

    def read(*optional: Wanted) -> Designs:
        parts, wanted = [], [*variables, *optional]
        for table in find_tables(path, wanted, encoding, FRONT_SHEET):
            values = table.wanted_values()
            found = dict(zip(optional, values[:, len(names) :].T, strict=True))
            betas, systems = _carried(problem, table.place, found, len(values))
            if targets:
                check_targets(table, betas, wanted.index(TARGET))
            parts.append(Designs(values[:, : len(names)], betas, systems, table.row_names()))
        return Designs.join(parts)

    with suppress(ProblemError):
        return read(*of_beta, flag)
    designs = read(*of_beta)  # which raises the error again, unless the fault lay in the column of flags
    _warn_of_flags(str(as_path(path)), flag)
    return designs


def _from_mapping(problem: ReliabilityProblem, mapping: Any, targets: bool) -> Designs:
    """Designs from name → values. A single value serves every design."""
    table = as_table(mapping, "designs")
    X, used = _from_columns(problem, table)
    spare, optional = (
        [header for header in table.headers if header not in used],
        _target_columns(problem, targets),
    )
    found: dict[Wanted, Floats] = {}
    for wanted, matches in zip(optional, match_columns(spare, optional), strict=True):
        if matches:
            cells = np.array(table.values(spare[matches[0].column]), dtype=object, ndmin=1)
            if not wanted.labels:
                found[wanted] = np.array([_as_float(cell) for cell in cells])
            elif None in (marks := match_names(map(str, cells), wanted.labels)):
                _warn_of_flags(table.place, wanted)
            else:
                found[wanted] = np.array([wanted.labels.index(str(mark)) for mark in marks], dtype=float)
    (count,) = np.broadcast_shapes(len(X), *map(len, found.values()))
    betas, systems = _carried(problem, table.place, found, count)
    for row in np.flatnonzero((betas < 0) | (betas > checks.MAX_BETA))[:1]:
        raise ProblemError(
            f"Design {row} has no target from 0 to {checks.MAX_BETA:g} in the column 'beta'. Mend it, rename "
            f"the column, or give {argument('beta')}."
        )
    return Designs(np.broadcast_to(X, (count, X.shape[1])).copy(), betas, systems)


def _as_float(cell: Any) -> float:
    """A cell's number. Anything else is infinite, so that it is no target, nor taken for the lack of one."""
    with suppress(TypeError, ValueError):
        if not np.isnan(number := float(cell)):
            return number
    return np.inf


def _target_columns(problem: ReliabilityProblem, targets: bool) -> list[Wanted]:
    """The optional columns: β and the objectives that could be taken for it, if `targets`; and the flag."""
    variables, objectives = problem.space.design_names, tuple(problem.objectives)
    flag = Wanted(system_header([*variables, *objectives]), required=False, labels=tuple(_MARKS))
    headers = zip(objectives, front_headers(variables, objectives)[len(variables) :], strict=True)
    alike = [Wanted(h, required=False, blanks=True) for name, h in headers if folded(name) in ("beta", "β")]
    return [*alike, TARGET, flag] if targets else [flag]


def _carried(
    problem: ReliabilityProblem, place: str, found: Mapping[Wanted, Floats], count: int
) -> tuple[Floats, Bools]:
    """Each of `count` designs' β and whether it is a system's, from those `_target_columns` that are `found`.

    In a table of morbdo's, an objective named ``beta`` has another header. Without that, ``beta`` is its own.
    A column that may hold another input of that name gets a warning where it lowers the target.
    """
    there = {w: np.broadcast_to(values, count) for w, values in found.items() if not np.isnan(values).all()}
    betas, systems = there.pop(TARGET, None), np.zeros(count, dtype=bool)
    others = {*problem.space.random_names, *problem.inputs.constants, *problem.stated.quantities}
    for flag in [wanted for wanted in there if wanted.labels]:
        systems = np.array(list(_MARKS.values()))[there.pop(flag).astype(int)]
    if betas is not None and "beta" in problem.objectives and not there:
        warn(
            f"The column 'beta' of {place} is taken for the objective of that name, and not for the designs' "
            f"target. If it is the target, give that as {argument('beta')}."
        )
        betas = None
    if betas is not None and "beta" in others and ((betas > 0) & (betas < DEFAULT_BETA)).any():
        warn(
            f"The column 'beta' of {place} is taken for the designs' target, and not for the problem's "
            f"variable of that name. If it is not the target, give that as {argument('beta')}."
        )
    return np.full(count, np.nan) if betas is None else betas + 0.0, systems


def _warn_of_flags(place: str, flag: Wanted) -> None:
    warn(
        f"The column {flag.name!r} of {place} is ignored, since it holds more than 1 and 0, or yes and no. "
        f"If the designs' target is on the whole system, give {argument('system', True)}."
    )


def _from_rows(problem: ReliabilityProblem, rows: Any) -> Floats:
    """Designs from a row each. A flat list is one design, or for a single variable one value a design."""
    names, labels = problem.space.design_names, problem.space.labels
    table = np.array(rows, dtype=object if labels else float, ndmin=1)
    if table.ndim == 1:
        table = table[:, None] if len(names) == 1 else table[None]
    if table.ndim != 2 or table.shape[1] != len(names):
        shown = ", ".join(dict.fromkeys(split_element(name)[0] for name in names))
        raise ProblemError(
            f"designs has shape {table.shape}, but needs one row a design and {len(names)} columns: {shown}."
        )
    for name in labels:
        column = table[:, names.index(name)]
        column[:] = [
            row_of(cell, labels[name], repr(name)) if isinstance(cell, str) else cell for cell in column
        ]
    return table.astype(float)


def _from_columns(problem: ReliabilityProblem, table: InputTable) -> tuple[Floats, set[str]]:
    """The design variables in a table in memory, and the headers that they are under."""
    space, (columns, used) = problem.space, _by_element(problem, table)
    for name in space.design_names:
        if name not in columns:
            array = split_element(name)[0]
            missing = name if any(split_element(given)[0] == array for given in table.headers) else array
            raise ProblemError(
                f"designs has no values for the design variable {missing!r}. "
                f"{checks.suggestion(missing, table.headers)}"
            )
    if not space.design_names:
        return np.empty((1, 0)), used
    values = [
        _picks(name, columns[name], space.labels[name])
        if name in space.labels
        else np.array(columns[name], dtype=float, ndmin=1)
        for name in space.design_names
    ]
    for name, column in zip(space.design_names, values, strict=True):
        if column.ndim > 1:
            raise ProblemError(
                f"designs gives {name!r} the shape {column.shape}. It needs one value a design."
            )
    return np.stack(np.broadcast_arrays(*values), axis=-1), used


def _by_element(problem: ReliabilityProblem, table: InputTable) -> tuple[dict[str, Any], set[str]]:
    """The columns of the design variables, with each whole array taken apart; and their headers.

    The header that a front's table gives a variable, such as ``x_beta``, goes before its name.
    """
    names, headers = problem.space.design_names, set(table.headers)
    written = zip(names, front_headers(names, tuple(problem.objectives)), strict=False)
    under = {name: header if header in headers else name for name, header in written}
    columns = {name: table.values(header) for name, header in under.items() if header in headers}
    used = set(under.values())
    for name, size in problem.sizes.items():
        is_whole = name in headers and not headers.issuperset(element_names(name, size))
        if is_whole and f"{name}[0]" in problem.space.designs:
            used.add(name)
            given = table.values(name)
            whole = np.array(given.tolist() if hasattr(given, "tolist") else given, dtype=object)
            if whole.ndim > 2 or (whole.ndim and whole.shape[-1] != size):
                raise ProblemError(
                    f"designs gives {name!r} the shape {whole.shape}. It has {size:,} elements, so give that "
                    f"many values, or a row of them for each design."
                )
            elements = np.broadcast_to(whole, (*whole.shape[:-1], size)).T
            columns = {**dict(zip(element_names(name, size), elements, strict=True)), **columns}
    return columns, used


def _picks(name: str, given: Any, labels: tuple[str, ...]) -> Floats:
    """Picks as row numbers. A number is read as a label if any label is a number, and otherwise as a row."""
    numbered = {
        float(label): row for row, label in enumerate(labels) if label.replace(".", "", 1).isdecimal()
    }

    def row(cell: Any) -> float:
        if isinstance(cell, str):
            return row_of(cell, labels, repr(name))
        if numbered:
            return numbered[cell] if cell in numbered else row_of(cell, labels, repr(name))
        return cell

    return np.array([row(cell) for cell in np.array(given, dtype=object, ndmin=1)], dtype=float)


def _check_values(problem: ReliabilityProblem, X: Floats) -> None:
    """Refuse values at which the model cannot be evaluated. Values outside the bounds are allowed."""
    space = problem.space
    for row, column in np.argwhere(~np.isfinite(X))[:1]:
        name = space.design_names[column]
        raise ProblemError(f"Design {row} has {name} = {X[row, column]}; it must be a finite number.")
    for values, (name, design) in zip(X.T, space.designs.items(), strict=True):
        if design.distribution.positive and (values <= 0).any():
            raise ProblemError(f"{name!r} is {design.distribution.__name__}, so its mean must be above zero.")
        if name in space.labels and len(stray := values[values != design.snap(values)]):
            raise ProblemError(
                f"{name!r} is {stray[0]:g}, which is no row of its catalogue. Give a label such as "
                f"{space.labels[name][0]!r}, or a row number from 0 to {design.upper:g}."
            )
