"""Digests by which a result knows its problem again, in any process.

They cover what a verdict depends on: the constraints' limits, and the variables and functions behind them.
Each name has several parts, so that one which cannot be compared does not hide the others.
"""

import os
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np

from morbdo.elements import element_names, split_element
from morbdo.execution.cache.contents import Contents, Opaque
from morbdo.execution.cache.fingerprint import Fingerprint
from morbdo.execution.digests import sha256
from morbdo.problem.description import Digests
from morbdo.problem.design import Design
from morbdo.problem.function import Function
from morbdo.problem.problem import ReliabilityProblem
from morbdo.results.fronts import current_versions


@dataclass(frozen=True)
class _Reading:
    """How closely a problem is read. Every run does it twice, so it must take next to no time."""

    #: Standard normals z. A distribution counts by its quantiles F⁻¹(Φ(z)), however it was stated.
    normals: tuple[float, ...] = (-3.0, 0.5, 3.0)
    #: Significant digits of a stated number. Beyond them, a fit differs from one machine to the next.
    digits: int = 7
    #: A container of more objects than this, such as a log of calls, is not looked into.
    widest: int = 1_000
    #: A function that reaches more objects than this has no digest.
    most_objects: int = 20_000
    #: Bytes. A file that a function names counts by its contents if it is text, and no larger than this.
    file_bytes: int = 1_000_000


_READING = _Reading()


def digests(problem: ReliabilityProblem) -> Digests:
    """The digests of the problem as it is now."""
    stated, inputs = problem.stated, problem.inputs
    makers = {name: function for function in stated.graph.functions for name in function.outputs}
    found: defaultdict[str, dict[str, str]] = defaultdict(dict)
    behind: list[str] = []
    for name, first in zip(stated.constraints, np.unique(stated.groups, return_index=True)[1], strict=True):
        gate = stated.graph.systems.get(first)
        responses = [stated.responses[i] for i in ([first] if gate is None else gate.all_leaves)]
        limits = [limit for response in responses for limit in (response.lower, response.upper)]
        found[name]["its limits"] = _hash([x if isinstance(x, str | None) else _rounded(x) for x in limits])
        behind += [each for each in (*(r.value for r in responses), *limits) if isinstance(each, str)]
    seen: set[str] = set()
    while behind:
        name = behind.pop()
        name = name if name in makers or name in stated.variables else split_element(name)[0]
        if name in seen:
            continue
        seen.add(name)
        parts = found[name]
        if function := makers.get(name):
            behind += [*function.inputs, *function.outputs]
            parts |= _of_function(function) if name == function.outputs[0] else {}
        elif name in inputs.constants:
            parts["its value"] = _hash(_rounded(inputs.constants[name]))
        elif column := inputs.columns.get(name):
            parts["its catalogue"] = _hash(
                [inputs.catalogues[column.variable].labels, _rounded(column.values)]
            )
        elif name in inputs.first and name not in inputs.catalogues:
            elements = [inputs.scalars[each] for each in element_names(name, inputs.sizes.get(name))]
            behind += {parent for element in elements for parent in element.parents}
            parts["its distribution"] = _hash([_scatter(element) for element in elements])
    return dict(found)


def steady(before: Digests, problem: ReliabilityProblem) -> Digests:
    """The digests after a run, without those that it has changed: of counters, logs and memos."""
    return {
        name: {part: digest for part, digest in parts.items() if before.get(name, {}).get(part) == digest}
        for name, parts in digests(problem).items()
    }


def _scatter(variable: Any) -> Any:
    if variable.parents:
        return variable.family, getattr(variable, "parameters", None) or (variable.std, variable.cov)
    if not isinstance(variable, Design):
        return _rounded(variable.from_normal(np.array(_READING.normals)))
    scatter = _rounded([variable.std or 0, variable.cov or 0])
    return (variable.distribution.__name__, scatter) if variable.random else None


def _of_function(function: Function) -> dict[str, str]:
    """The function's code, and each value and text file that it reads; nothing if it cannot be read.

    Compiled code and the state of libraries' objects vary with their versions, so each part is named with a
    hash of those, and is compared only under the same.
    """
    try:
        found = _Formula.of(function)
    except Exception:  # users' objects may raise anything when they are read, and the run does not need this
        return {}
    code = sorted(digest for part, digest in found.parts.items() if part.startswith("the code of "))
    parts = {"its code": _hash(code)} | found.parts
    for name, path in found.files.items():
        with suppress(OSError):
            is_small = path.is_file() and path.stat().st_size <= _READING.file_bytes
            if is_small and b"\0" not in (text := path.read_bytes()):
                parts[name] = _hash(text.splitlines())
    software = _hash(current_versions())[:6]
    return {f"{part} @ {software}": digest for part, digest in parts.items()}


class _Formula(Fingerprint):
    """A fingerprint without what differs between machines: paths, and the files of installed packages."""

    _objects = 0

    def read(self, value: Any) -> Contents:
        self._objects += 1
        if self._objects > _READING.most_objects:
            raise Opaque("too many objects")
        if isinstance(value, PurePath) or (isinstance(value, str) and os.sep in value):
            return "a path", {}
        with suppress(Opaque):
            text, inside = super().read(value)
            return text, inside if len(inside) <= _READING.widest else {}
        return type(value).__name__, {}

    def _package(self, module: str) -> dict[str, str]:
        return {}


def _rounded(values: Any) -> list[str]:
    return [f"{value + 0.0:.{_READING.digits}g}" for value in np.ravel(values).tolist()]


def _hash(value: Any) -> str:
    return sha256(repr(value))[:12]
