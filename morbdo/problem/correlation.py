"""Correlations as they are stated, by pairs, matrices or a data frame, and the pairs that those come to."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from morbdo.elements import element_names, is_array
from morbdo.errors import ProblemError
from morbdo.text import shortened

_ROUNDING = 1e-8  # by which a matrix may miss its symmetry, and the ones on its diagonal


def as_entries(stated: Any, random: Sequence[str]) -> Any:
    """A data frame or a bare matrix as one entry: names → matrix. The latter is over all of `random`."""
    if hasattr(stated, "columns"):
        if sorted(map(str, stated.columns)) != sorted(map(str, stated.index)):
            raise ProblemError(
                "A data frame of correlations needs the variables' names as its columns and as its index, as "
                "frame.corr() has them."
            )
        return {tuple(stated.columns): stated.loc[stated.columns].to_numpy()}
    return {tuple(random): stated} if is_array(stated) and random else stated


def pairs_of(entries: Mapping[Any, Any], sizes: Mapping[str, int]) -> dict[Any, Any]:
    """Pair of scalar variables → their correlation, where the arrays have these `sizes`."""
    pairs: dict[Any, Any] = {}
    for key, value in entries.items():
        own = {key: value}
        if is_array(value):
            stated = key if isinstance(key, tuple) else (key,)
            names = [each for name in stated for each in element_names(name, sizes.get(name))]
            upper = _checked(value, names)[np.triu_indices(len(names), 1)].tolist()
            own = dict(zip(combinations(names, 2), upper, strict=True))
        for pair in own.keys() & pairs.keys():
            if own[pair] != pairs[pair]:
                raise ProblemError(f"The correlation of {pair} is given twice, with different values.")
        pairs |= own
    return pairs


def _checked(value: Any, names: Sequence[str]) -> Any:
    subject = f"The correlation matrix of {shortened(names)}"
    try:
        matrix = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ProblemError(f"{subject} must be a square table of numbers.") from None
    if matrix.shape != (len(names),) * 2:
        raise ProblemError(f"{subject} must be {len(names)} by {len(names)}, not of shape {matrix.shape}.")
    if not np.allclose(np.diag(matrix), 1, rtol=0, atol=_ROUNDING):
        raise ProblemError(f"{subject} must have ones on its diagonal. Divide covariances by the deviations.")
    if not np.allclose(matrix, matrix.T, rtol=0, atol=_ROUNDING):
        raise ProblemError(f"{subject} must be symmetric, and have a number in every place.")
    return matrix
