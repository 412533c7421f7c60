"""Noticing a user's function that calls the likes of ``np.std(d)``, as if its argument held samples.

An argument holds one value a point. So such a function runs without error, and silently gives 0, or d itself.
Its source cannot tell the mistake from a proper use, such as ``A.std()`` over the elements of an array, and
the call may be in a helper. What tells them apart is that NumPy is handed a single number. Python's profiling
hook sees that, and is set only for a function's first evaluations.

``test_a_statistic_of_an_argument_gets_a_warning_that_names_the_remedy`` needs the hook.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import CodeType, FrameType
from typing import Any

from morbdo.problem.function import Function, layers

#: The statistics of NumPy and SciPy → the objective that the user probably means.
_OBJECTIVES = {
    **dict.fromkeys(("std", "var", "tstd", "tvar", "variation"), "Std"),
    **dict.fromkeys(("quantile", "percentile", "median", "scoreatpercentile"), "Quantile"),
    **dict.fromkeys(("mean", "average"), "Mean"),
}


@contextmanager
def recording_statistics(function: Function, seen: set[str]) -> Iterator[None]:
    """In the block, add to `seen` the objective meant by each statistic that `function` takes of a number.

    Nothing is recorded in other threads or processes, or while a profiler holds the hook.
    """
    if sys.getprofile() is not None:
        yield
        return
    codes = _code_objects(function)

    def hook(frame: FrameType, event: str, _: Any) -> None:
        meant = _objective_meant(frame.f_code.co_name) if event == "call" else None
        if meant and _is_library_call_on_a_number(frame) and _is_called_from(frame, codes):
            seen.add(meant)

    sys.setprofile(hook)
    try:
        yield
    finally:
        sys.setprofile(None)


def names_a_statistic(function: Function) -> bool:
    """Whether the function's own code mentions a statistic. A slow function is watched only if it does."""
    return any(_objective_meant(name) for code in _code_objects(function) for name in code.co_names)


def _objective_meant(name: str) -> str | None:
    """The objective for a function's name, which may be such as ``std``, ``nanstd`` or ``_std``."""
    return _OBJECTIVES.get(name.removeprefix("_").removeprefix("nan"))


def _code_objects(function: Function) -> list[CodeType]:
    """The code of the user's function and of its wrappers."""
    found = (
        getattr(layer, "__code__", None) or getattr(layer.__call__, "__code__", None)
        for layer in layers(function.target)
    )
    return [code for code in found if isinstance(code, CodeType)]


def _is_library_call_on_a_number(frame: FrameType) -> bool:
    """Whether the frame is that of a NumPy or SciPy function whose first argument is a single number."""
    code, package = frame.f_code, frame.f_globals.get("__name__", "").partition(".")[0]
    if package not in ("numpy", "scipy") or not code.co_argcount:
        return False
    argument = frame.f_locals.get(code.co_varnames[0])
    return isinstance(argument, float) or getattr(argument, "shape", None) == ()


def _is_called_from(frame: FrameType | None, codes: list[CodeType]) -> bool:
    """Whether one of `codes` is on the frame's stack."""
    while frame is not None and frame.f_code not in codes:
        frame = frame.f_back
    return frame is not None
