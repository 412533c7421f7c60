"""Designs and fronts read from tables, each row with its target."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from morbdo import checks
from morbdo.disk import PathLike, as_path
from morbdo.errors import ProblemError
from morbdo.model.problem import ReliabilityProblem
from morbdo.results.elements import unit_of
from morbdo.results.front import front_headers
from morbdo.tables.body import Body
from morbdo.tables.match_headers import Wanted
from morbdo.tables.read import Rows, join, locate, rows_of

FRONT_SHEET = "β = "  # how the title of each front's sheet starts, in a workbook of ours

_TARGET = Wanted("β", alias="beta", required=False)


def read_designs(
    path: PathLike, problem: ReliabilityProblem, targets: bool = True, encoding: str | None = None
) -> dict[float | None, Rows]:
    """The designs in a table with a column for each design variable of `problem`. See `read_by_target`."""
    names, labels = problem.space.design_names, problem.space.labels
    headers = front_headers(names, tuple(problem.objectives))
    wanted = [
        Wanted(name, unit_of(name, problem.units) or None, header, labels=labels.get(name, ()))
        for name, header in zip(names, headers, strict=False)
    ]
    return read_by_target(path, wanted, targets, encoding)


def read_by_target(
    path: PathLike, wanted: Sequence[Wanted], targets: bool = True, encoding: str | None = None
) -> dict[float | None, Rows]:
    """β → the rows of the `wanted` columns that have it in the column ``beta``, in rising order of β.

    Where there is no such column, or `targets` is false, all rows come under None.
    """
    bodies = locate(path, [*wanted, *[_TARGET] * targets], encoding, FRONT_SHEET)
    parts = [rows_of(body) for body in bodies]
    values, names = join(parts)
    if not targets or np.isnan(values[:, -1]).any():
        return {None: Rows(values[:, : len(wanted)], names)}
    betas = np.unique(values[:, -1])
    if len(betas) > checks.MAX_BETAS + 1:
        raise ProblemError(
            f"{as_path(path)} has more than {checks.MAX_BETAS:,} different targets in its column 'beta'."
        )
    for body, part in zip(bodies, parts, strict=True):
        _check_targets(body, part.values[:, -1].tolist())
    groups = {float(beta): values[:, -1] == beta for beta in betas}
    return {beta: Rows(values[rows, :-1], tuple(compress(names, rows))) for beta, rows in groups.items()}


def _check_targets(body: Body, betas: list[float]) -> None:
    for number, beta in zip(body.numbers, betas, strict=True):
        if not 0 <= beta <= checks.MAX_BETA:
            fault = f"{beta:g} is not a target from 0 to {checks.MAX_BETA:g}. Mend it, or rename the column."
            raise body.header.error(number, body.header.found[-1][0].column, fault)
