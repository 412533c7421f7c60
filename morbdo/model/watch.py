"""Noticing a function that takes a statistic of its argument, as if that held samples of a variable."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import CodeType, FrameType
from typing import Any

from morbdo.model.function import Function, layers

#: Functions of NumPy and SciPy, without "nan" or "_" before them, and the objective that each stands for.
_MEANT = {
    **dict.fromkeys(("std", "var", "tstd", "tvar", "variation"), "Std"),
    **dict.fromkeys(("quantile", "percentile", "median", "scoreatpercentile"), "Quantile"),
    **dict.fromkeys(("mean", "average"), "Mean"),
}


def _plain(name: str) -> str:
    return name.removeprefix("_").removeprefix("nan")


def _codes(function: Function) -> list[CodeType]:
    own = (
        getattr(layer, "__code__", None) or getattr(layer.__call__, "__code__", None)
        for layer in layers(function.target)
    )
    return [code for code in own if isinstance(code, CodeType)]


def names_a_statistic(function: Function) -> bool:
    """Whether the function's own code mentions one, so that it is worth watching even if it is slow."""
    return any(_plain(name) in _MEANT for code in _codes(function) for name in code.co_names)


@contextmanager
def watching(function: Function, seen: set[str]) -> Iterator[None]:
    """Add to `seen` the objective that is meant wherever `function` takes a statistic of one single number.

    This uses Python's profiling hook, and so does nothing under a profiler.
    """
    codes = _codes(function)

    def hook(frame: FrameType, event: str, _: Any) -> None:
        code = frame.f_code
        if event != "call" or _plain(code.co_name) not in _MEANT or not code.co_argcount:
            return
        library = frame.f_globals.get("__name__", "").partition(".")[0] in ("numpy", "scipy")
        argument = frame.f_locals.get(code.co_varnames[0])
        if library and (isinstance(argument, float) or getattr(argument, "shape", None) == ()):
            caller: FrameType | None = frame
            while caller is not None and caller.f_code not in codes:
                caller = caller.f_back
            seen.update([_MEANT[_plain(code.co_name)]] * (caller is not None))

    free = sys.getprofile() is None
    if free:
        sys.setprofile(hook)
    try:
        yield
    finally:
        if free:
            sys.setprofile(None)
