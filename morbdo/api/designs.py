"""The designs that users give, in all their forms, and the options that a `Front` brings with it."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.elements import element_names, split_element
from morbdo.errors import ProblemError
from morbdo.files.sources import read_designs
from morbdo.problem.design import row_of
from morbdo.problem.problem import ReliabilityProblem
from morbdo.reliability.indices import DEFAULT_BETA
from morbdo.results.fronts import Front, Sweep
from morbdo.tables.read import InputTable, as_table


def as_designs(problem: ReliabilityProblem, designs: Any) -> Floats:
    """The designs as an array of shape (designs, design variables), in the problem's order of variables.

    They may be a `Front`, an array, the path of a table, a data frame, a mapping of name → values, or a list
    of such mappings. In a mapping, an array variable is given whole, with shape (size,) or (designs, size),
    or else element by element. A pick from a catalogue is given by its label or by its row number.
    """
    if isinstance(designs, Sweep):
        raise ProblemError("Give one front of the sweep, such as fronts[3], since each has its own target.")
    if isinstance(designs, Front):
        columns = zip(designs.variables, designs.X.T, strict=True)
        designs = {name: designs[name] if name in designs.labels else column for name, column in columns}
    try:
        if isinstance(designs, str | os.PathLike):
            X = read_designs(designs, problem, targets=False)[None].values
        elif hasattr(designs, "keys"):
            X = _from_mapping(problem, designs)
        elif isinstance(designs, list | tuple) and designs and all(isinstance(d, Mapping) for d in designs):
            X = np.vstack([_from_mapping(problem, design) for design in designs])
        else:
            X = _from_rows(problem, designs)
    except ProblemError:
        raise
    except (TypeError, ValueError) as error:
        raise ProblemError(f"designs must be numbers, equally many for each variable: {error}") from None
    _check_values(problem, X)
    return X


def as_target(beta: Any, pf: Any, designs: Any) -> float:
    """The target index that is given; or else that of a `Front` with β > 0, and otherwise the default."""
    target = checks.target(beta, pf)
    if target is not None:
        return target
    return designs.beta if isinstance(designs, Front) and designs.beta else DEFAULT_BETA


def as_system(system: Any, designs: Any) -> bool:
    """The option ``system=``. None means as the designs were solved if they are a `Front`, and else False."""
    if system is None:
        return isinstance(designs, Front) and bool(designs.settings.get("system"))
    return checks.flag(system, "system")


def probe_centre(problem: ReliabilityProblem, X: Floats) -> Floats | None:
    """Where to call the functions first: at the first design, since they may work only near the designs."""
    return np.clip(X[0], problem.space.lower, problem.space.upper) if len(X) else None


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


def _from_mapping(problem: ReliabilityProblem, mapping: Any) -> Floats:
    """Designs from name → values. A single value serves every design."""
    table = as_table(mapping, "designs")
    space, columns = problem.space, _by_element(problem, table)
    for name in space.design_names:
        if name not in columns:
            array = split_element(name)[0]
            missing = name if any(split_element(given)[0] == array for given in table.headers) else array
            raise ProblemError(
                f"designs has no values for the design variable {missing!r}. "
                f"{checks.suggestion(missing, table.headers)}"
            )
    if not space.design_names:
        return np.empty((1, 0))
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
    return np.stack(np.broadcast_arrays(*values), axis=-1)


def _by_element(problem: ReliabilityProblem, table: InputTable) -> dict[str, Any]:
    """The columns of the design variables, with each array that is given whole taken apart."""
    headers = set(table.headers)
    columns = {name: table.values(name) for name in problem.space.design_names if name in headers}
    for name, size in problem.sizes.items():
        if name in headers and f"{name}[0]" in problem.space.designs:
            given = table.values(name)
            whole = np.array(given.tolist() if hasattr(given, "tolist") else given, dtype=object)
            if whole.ndim > 2 or (whole.ndim and whole.shape[-1] != size):
                raise ProblemError(
                    f"designs gives {name!r} the shape {whole.shape}. It has {size:,} elements, so give that "
                    f"many values, or a row of them for each design."
                )
            elements = np.broadcast_to(whole, (*whole.shape[:-1], size)).T
            columns = {**dict(zip(element_names(name, size), elements, strict=True)), **columns}
    return columns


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
