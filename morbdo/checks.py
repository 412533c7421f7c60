"""Checks on what users pass in, made once at the boundary."""

import math
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from statistics import NormalDist
from typing import Any

from morbdo.errors import ProblemError
from morbdo.text import shortened

MAX_BETA = 12.0  # a failure probability of 2e-33
_LEAST_PF = 1e-32  # the round figure within that
MAX_BETAS = 1_000
MAX_POPULATION = 10_000


def number(value: Any, what: str) -> float:
    """Return `value` as a finite float, or say what is wrong with it."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ProblemError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def positive(value: Any, what: str) -> float:
    """Return `value` as a float above zero."""
    if number(value, what) <= 0:
        raise ProblemError(f"{what} must be above zero, not {value}.")
    return float(value)


def whole(value: Any, what: str, least: int, most: float = math.inf) -> int:
    """Return `value` as an int within limits."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f"from {least} to {most:,}" if math.isfinite(most) else f"of at least {least}"
        raise ProblemError(f"{what} must be a whole number {span}, not {value!r}.")
    return int(value)


def flag(value: Any, what: str) -> bool:
    """Return `value` as a bool."""
    if value not in (True, False):
        raise ProblemError(f"{what} must be True or False, not {value!r}.")
    return bool(value)


def target(beta: Any, pf: Any) -> float | None:
    """The reliability index that `beta` or `pf` states, or None where neither is given."""
    if beta is not None and pf is not None:
        raise ProblemError("Give beta or pf, not both: each fixes the other.")
    if pf is not None:
        if not _LEAST_PF <= number(pf, "pf") < 0.5:
            raise ProblemError(
                f"pf is the probability of failure and must be at least {_LEAST_PF:g} and below 0.5, not "
                f"{pf}. For a reliability of 99.9 %, give 0.001."
            )
        return -NormalDist().inv_cdf(float(pf))
    if beta is None:
        return None
    if not 0 <= number(beta, "beta") <= MAX_BETA:
        raise ProblemError(
            f"beta must be from 0 (deterministic) to {MAX_BETA:g}, not {beta}. Usual targets are 2 to 5."
        )
    return float(beta) + 0.0  # turns -0.0 into 0.0


def suggestion(name: Any, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to a mistyped one, or else lists them."""
    names = list(dict.fromkeys(known))
    typed = str(name)
    close = [n for n in names if n.lower() == typed.lower()] or get_close_matches(typed, names, n=1)
    close = close or [n for n in names if n.endswith(f"_{typed}")]
    if close:
        return f"Did you mean {close[0]!r}?"
    return f"The names are: {shortened(names)}."
