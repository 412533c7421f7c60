"""Choosing among the designs of a front: those within caps on the objectives, and the knee."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats, Ints, ratio
from morbdo.errors import InfeasibleError, ProblemError

_BULGE = 0.01  # of the objectives' ranges: a front that bulges less is straight


def signs(maximized: tuple[bool, ...]) -> Floats:
    """The factors that turn objectives into ones to minimise."""
    return np.where(maximized, -1.0, 1.0)


def column_numbers(names: Any, known: tuple[str, ...], kind: str) -> list[int]:
    """Where one name, or each of several, stands among the `known`; all of them for None."""
    if names is None:
        return list(range(len(known)))
    chosen = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    for name in chosen or [""]:
        if name not in known:
            raise ProblemError(f"There is no {kind} {name!r}. {checks.suggestion(name, known)}")
    return [known.index(name) for name in chosen]


def within(
    F: Floats,
    objectives: tuple[str, ...],
    maximized: tuple[bool, ...],
    caps: Mapping[str, float] | None,
    beta: float,
) -> Ints:
    """The rows of F that are no worse than `caps`; an error if there are none. `beta` is for that."""
    if not isinstance(caps, Mapping | None):
        raise ProblemError(f"caps must be a dict of objective → worst value allowed, not {caps!r}.")
    sign = signs(maximized)
    Z = F * sign
    rows, met = np.arange(len(Z)), list[str]()
    for name, value in (caps or {}).items():
        (column,) = column_numbers([name], objectives, "objective")
        cap = checks.number(value, f"The cap on {name!r}")
        wish = f"{name} {'≥' if maximized[column] else '≤'} {cap:g}"
        kept = Z[rows, column] <= sign[column] * cap
        if not kept.any():
            among = f"with {' and '.join(met)} " * bool(met)
            raise InfeasibleError(
                f"No design {among}on the front for β = {beta:g} has {wish}; the best has "
                f"{sign[column] * Z[rows, column].min():.7g}. Ease the cap or lower the target."
            )
        rows, met = rows[kept], [*met, wish]
    return rows


def knee(Z: Floats) -> int:
    """The row of Z, all minimised, that bulges most towards the ideal point, or else the most even one."""
    Z = ratio(Z - Z.min(axis=0), np.ptp(Z, axis=0))
    total = Z.sum(axis=1)
    bulges = total.min() < total[Z.argmin(axis=0)].min() - _BULGE
    return int((total if bulges else Z.max(axis=1)).argmin())
