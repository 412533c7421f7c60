"""What a function under `functools.cache` or `lru_cache` remembers.

That is state, like a dict of results: it may be from before a setting was changed, or have been edited since.
So workers get it and a fingerprint counts it.
"""

import functools
import gc
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from operator import attrgetter
from types import ModuleType
from typing import Any

MEMO = type(functools.cache(print))

Call = tuple[tuple[Any, ...], dict[str, Any], Any]  #: the arguments, the keywords and the result


def home_of(memo: Any) -> ModuleType | None:
    """The module in which this very memo is found by its name, if any."""
    with suppress(KeyError, AttributeError):
        if attrgetter(memo.__qualname__)(module := sys.modules[memo.__module__]) is memo:
            return module
    return None


def _held(memo: Any) -> list[Any]:
    """What `functools` does not show, but the garbage collector does.

    That is any keys and results of a bounded memo in turn; the dict of all keys; the function; the mark that
    stands before the keywords in a key; and the memo's attributes.
    """
    return [
        each for each in gc.get_referents(memo) if type(each) is not type or each.__module__ != "functools"
    ]


def remembered(memo: Any) -> list[Call]:
    """The calls that a memo would answer without running its function, the least recently used first."""
    *in_turn, keys, _, mark, _ = _held(memo)
    pairs = list(zip(in_turn[::2], in_turn[1::2], strict=True) if in_turn else keys.items())
    return [(*_arguments(key, mark, memo.cache_parameters()["typed"]), result) for key, result in pairs]


def function_of(memo: Any) -> Any:
    """The function that a memo runs, which `functools.wraps` may have hidden."""
    return memo.__wrapped__ if hasattr(memo, "__given__") else _held(memo)[-3]


def _arguments(key: Any, mark: object, typed: bool) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """A key is the arguments, then any mark with names and values, then with `typed` each value's type."""
    if type(key) is not tuple:
        return (key,), {}
    count = next((i for i, each in enumerate(key) if each is mark), len(key) // 2 if typed else len(key))
    named = key[count + 1 : len(key) - (count + (len(key) - 2 * count - 1) // 3 if typed else 0)]
    return key[:count], dict(zip(named[::2], named[1::2], strict=True))


def rebuilt(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    """An empty memo of `function`, which `fill` can give results."""
    given: list[Any] = []
    memo = functools.lru_cache(**parameters)(
        lambda *args, **kwargs: given.pop() if given else function(*args, **kwargs)
    )
    vars(memo)["__given__"] = given
    return functools.update_wrapper(memo, function, updated=())


def fill(memo: Any, calls: Iterable[Call]) -> None:
    """Have a `rebuilt` memo remember calls, without running its function."""
    for args, kwargs, result in calls:
        memo.__given__.append(result)
        memo(*args, **kwargs)
        memo.__given__.clear()
