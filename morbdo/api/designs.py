"""The forms in which users give designs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.api.results import Front, Sweep
from morbdo.arrays import Floats
from morbdo.errors import ProblemError
from morbdo.model.problem import ReliabilityProblem


def as_designs(problem: ReliabilityProblem, designs: Any) -> Floats:
    """One row a design, from a `Front`, an array, or a mapping or data frame of name → values."""
    names = problem.space.design_names
    if isinstance(designs, Sweep):
        raise ProblemError("Give one front of the sweep, such as fronts[3], since each has its own target.")
    if isinstance(designs, Front):
        designs = dict(zip(designs.variables, designs.X.T, strict=True))
    try:
        if isinstance(designs, Mapping) or hasattr(designs, "keys"):
            X = _from_columns(names, designs)
        else:
            X = np.array(designs, dtype=float, ndmin=1)
    except ProblemError:
        raise
    except (TypeError, ValueError) as error:
        raise ProblemError(f"designs must be numbers, equally many for each variable: {error}") from None
    if X.ndim == 1:
        X = X[:, None] if len(names) == 1 else X[None]
    if X.ndim != 2 or X.shape[1] != len(names):
        raise ProblemError(
            f"designs has shape {X.shape}, but needs one row a design and {len(names)} columns: "
            f"{', '.join(names)}."
        )
    if not np.isfinite(X).all():
        row, column = np.argwhere(~np.isfinite(X))[0]
        raise ProblemError(
            f"Design {row} has {names[column]} = {X[row, column]}; it must be a finite number."
        )
    for column, (name, design) in enumerate(problem.space.designs.items()):
        if design.distribution.positive and (X[:, column] <= 0).any():
            raise ProblemError(f"{name!r} is {design.distribution.__name__}, so its mean must be above zero.")
    return X


def _from_columns(names: tuple[str, ...], columns: Any) -> Floats:
    given = [str(key) for key in columns.keys()]  # noqa: SIM118 (a pandas Series iterates over its values)
    for name in names:
        if name not in given:
            raise ProblemError(
                f"designs has no values for the design variable {name!r}. {checks.suggestion(name, given)}"
            )
    if not names:
        return np.empty((1, 0))
    values = np.broadcast_arrays(*(np.array(columns[name], dtype=float, ndmin=1) for name in names))
    return np.stack(values, axis=-1)
