"""The small pieces of which messages are made: counts, lists, and the names of arguments.

Every layer uses them, and so does the command line's help, which should not wait for NumPy.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

LISTED = 20  #: the names, or the elements of one array, that a message shows before it leaves out the rest
_on_command_line = ContextVar("on_command_line", default=False)


def counted(count: int, noun: str) -> str:
    """``1 design``, ``2 designs``."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def shortened(words: Sequence[str], most: int = LISTED, *, keep_last: int = 0) -> str:
    """``a, b, c``. A list longer than `most` has ``…`` in place of its end, or before its last few words."""
    if len(words) <= most:
        return ", ".join(words)
    if keep_last:
        return ", ".join([*words[: 2 * keep_last], "…", *words[-keep_last:]])
    return ", ".join([*words[:most], "…"])


def listing(names: Iterable[str], values: Iterable[float | str], digits: int = 6) -> str:
    """``a=1, b=2, A=[3, 4, 5]``. Of a long array only the first elements are shown."""
    groups: list[tuple[str, bool, list[str]]] = []  # the name, whether it is an array, and its values
    for name, value in zip(names, values, strict=True):
        shown = repr(value) if isinstance(value, str) else f"{value:.{digits}g}"
        if groups and groups[-1][1] and name == f"{groups[-1][0]}[{len(groups[-1][2])}]":
            groups[-1][2].append(shown)
        else:
            groups.append((name.removesuffix("[0]"), name.endswith("[0]"), [shown]))
    texts = []
    for name, is_array, elements in groups:
        total = f" {len(elements):,} in all" if len(elements) > LISTED else ""
        texts.append(f"{name}=[{shortened(elements)}{total}]" if is_array else f"{name}={elements[0]}")
    return ", ".join(texts)


def argument(name: str, value: object = "") -> str:
    """An argument that a message advises, spelt as the user would type it.

    That is ``cache=``, ``calibrate=True`` or ``max_calls=400`` in Python, and ``--cache``, ``--calibrate``
    or ``--max-calls 400`` on the command line.
    """
    if not _on_command_line.get():
        return f"{name}={value}"
    option = f"--{name.replace('_', '-')}"
    return option if value is True or value == "" else f"{option} {value}"


@contextmanager
def on_command_line() -> Iterator[None]:
    """Within this block, `argument` spells arguments as options."""
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)
