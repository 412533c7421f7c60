"""Declaring a function slow: it takes one point at a time, goes to the workers and is cached."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from numbers import Real
from typing import Any, ParamSpec, TypeVar, overload

from morbdo.errors import ProblemError

_P = ParamSpec("_P")
_R = TypeVar("_R")

#: Whether this thread is passing many points to a function at once. A `Command` inside that function would
#: otherwise take them for the elements of an array.
in_batch: ContextVar[bool] = ContextVar("in_batch", default=False)


@overload
def pointwise(function: Callable[_P, _R], *, version: str | None = None) -> Callable[_P, _R]: ...
@overload
def pointwise(*, version: str) -> Callable[[Callable[_P, _R]], Callable[_P, _R]]: ...
def pointwise(function: Any = None, *, version: str | None = None) -> Any:
    """Declare that `function` takes one point at a time.

    morbdo finds that out by itself, for a few evaluations; the declaration saves them. Pointwise
    functions are also the ones that go to ``workers=`` and into ``cache=``, and that ``max_calls=``
    counts, so declare any slow model.

    Parameters
    ----------
    version
        The cache's entries belong to this text and to the function's name, inputs and outputs, whatever
        else is edited. Without it they belong to the function's code and to all that it reads. As a
        decorator: ``@pointwise(version="2")``.
    """
    version = as_version(version)
    if function is None and version is not None:
        return functools.partial(pointwise, version=version)
    if not callable(function):
        raise ProblemError(f"pointwise takes a function, not {function!r}.")

    @functools.wraps(function, updated=())
    def declared(*args: Any, **kwargs: Any) -> Any:
        return function(*args, **kwargs)

    vars(declared)["__pointwise__"] = True
    if version is not None:
        vars(declared)["__cache_version__"] = version
    return declared


def as_version(version: Any) -> str | None:
    """The option ``version=`` as text."""
    if version is None:
        return None
    if isinstance(version, bool) or not isinstance(version, str | Real) or not str(version).strip():
        raise ProblemError(f"version must be text such as '2', not {version!r}.")
    return str(version)


def version_of(function: Any) -> str | None:
    """The version that a `Command` or a `pointwise` function states for itself."""
    version = getattr(function, "__cache_version__", None)
    return version if isinstance(version, str) else None
