"""Choosing among the designs of a front: those within caps on the objectives, and the knee."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from morbdo import checks
from morbdo.arrays import Floats, Ints, ratio
from morbdo.errors import InfeasibleError, ProblemError
from morbdo.reliability.indices import HORIZON

_BULGE = 0.01  # in the sum of the scaled objectives: a front that bulges less is straight and has no knee


def signs(maximized: tuple[bool, ...]) -> Floats:
    """For each objective, the factor that makes it one to minimise: −1 if it is maximised, else 1."""
    return np.where(maximized, -1.0, 1.0)


def column_numbers(names: Any, known: tuple[str, ...], kind: str) -> list[int]:
    """The positions among `known` of one name or of several; all positions if `names` is None.

    `kind`, such as "objective", is for the error about a name that is not known.
    """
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
    """The rows of F, shape (designs, objectives), in which no objective is worse than its cap.

    If there is none, an `InfeasibleError` names the front by its `beta` and the cap that left no design.
    """
    if not isinstance(caps, Mapping | None):
        raise ProblemError(f"caps must be a dict of objective → worst value allowed, not {caps!r}.")
    sign = signs(maximized)
    Z = F * sign
    rows, met = np.arange(len(Z)), list[str]()
    for name, value in (caps or {}).items():
        (column,) = column_numbers([name], objectives, "objective")
        cap = checks.number(value, f"The cap on {name!r}")
        condition = f"{name} {'≥' if maximized[column] else '≤'} {cap:g}"
        kept = Z[rows, column] <= sign[column] * cap
        if not kept.any():
            among = f"with {' and '.join(met)} " if met else ""
            raise InfeasibleError(
                f"No design {among}on the front for β = {beta:g} has {condition}; the best has "
                f"{sign[column] * Z[rows, column].min():.7g}. Ease the cap or lower the target."
            )
        rows, met = rows[kept], [*met, condition]
    return rows


def in_beta(F: Floats, objectives: Sequence[str], probabilities: Sequence[str]) -> Floats:
    """F with each probability as Φ⁻¹(pf) = −β, in which fronts are spread and compared."""
    chosen = np.isin(objectives, probabilities)
    return np.where(chosen, ndtri(np.clip(F, ndtr(-HORIZON), ndtr(HORIZON))), F)


def knee(Z: Floats) -> int:
    """The row at the knee of a front Z, shape (designs, objectives), whose objectives are all minimised.

    Each objective is scaled to [0, 1]. The knee is the row with the least sum, if that sum is `_BULGE` below
    that of every row which is best in one objective. Otherwise it is the row whose largest entry is least.
    """
    Z = ratio(Z - Z.min(axis=0), np.ptp(Z, axis=0))
    total = Z.sum(axis=1)
    bulges = total.min() < total[Z.argmin(axis=0)].min() - _BULGE
    return int((total if bulges else Z.max(axis=1)).argmin())
