"""Recognising the functions of a cache of format 1, by taking their fingerprints as morbdo 0.1 did.

That release left out of a fingerprint any counter, list or file that grew while the function ran. But it
also kept the fingerprint of the state in which it first met the function, which tells whether they have
been changed since.
"""

import sys
from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import accumulate
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any, NamedTuple

from morbdo.execution import bytecode
from morbdo.execution.cache import contents
from morbdo.execution.cache.contents import PLAIN, Contents, Opaque, Reader
from morbdo.execution.cache.store import Namespace, Store
from morbdo.execution.command.command import Command
from morbdo.execution.command.template import overran
from morbdo.execution.digests import MISSING, file_digest, sha256, stamp, written_at
from morbdo.execution.origin import is_installed
from morbdo.problem.function import Function, layers

_FAMILY = "morbdo.model.distributions", ("mean", "std")
#: morbdo's own classes and closures, each with the module and the attributes that it had in that release.
_OWN: dict[str, tuple[str, tuple[str, ...]]] = {
    "": ("morbdo", ()),
    **dict.fromkeys(("Normal", "LogNormal", "Gumbel", "Weibull", "Gamma"), _FAMILY),
    "Uniform": ("morbdo.model.distributions", ("lower", "upper", "mean", "std")),
    "Design": (
        "morbdo.model.design",
        ("lower", "upper", "std", "cov", "distribution", "start", "integer", "choices"),
    ),
    "Constraint": ("morbdo.model.responses", ("source", "upper", "lower", "beta")),
    "Maximize": ("morbdo.model.responses", ("source",)),
    "Command": ("morbdo.execution.command", ()),
    "Places": ("morbdo.execution.places", ("folders",)),
    "_restate": ("morbdo.model.problem", ()),
    "pointwise": ("morbdo.model.function", ()),
    "pointwise.<locals>.declared": ("morbdo.model.function", ("function",)),
    "from_pymoo.<locals>.evaluate": ("morbdo.model.from_pymoo", ("names", "problem")),
}
_LOG_LINES = 1_000  # that a log may have had when the function was first met


class _File(NamedTuple):
    path: Path


class Released(Reader):
    """A function's parts, each with a path such as ``f.table[2]``, as format 1 has them.

    Attributes
    ----------
    values
        Path → the whole number, list or file that is there: what that format may have left out.
    orders
        The sequences of names in the function, where it may use them to label its results.
    """

    def __init__(self, subject: Any) -> None:
        self.values: dict[str, Any] = {}
        self.orders: list[tuple[Any, ...]] = []
        self._parts: list[tuple[str, str, str]] = []  # path, the outermost list that it is in, text
        seen: dict[tuple[str, int], tuple[str, Any]] = {}
        queue = deque([("f", "", subject)])
        while queue:
            path, within, value = queue.popleft()
            if type(value) not in PLAIN and type(value) is not tuple:
                first, _ = seen.setdefault((within, id(value)), (path, value))
                if first != path:
                    self._parts.append((path, within, f"as {first}"))
                    continue
            text, inside = self.read(value)
            self._parts.append((path, within, str(text)))
            if type(value) in (int, list, set, deque, _File):
                self.values[path] = value
            if type(value) is dict:
                self._parts += [(path + label, within, f"#{i}") for i, label in enumerate(inside)]
            elif type(value) in (list, set, deque) and not within:
                within = path
            stem = path if len(path) < contents.LONGEST_PATH else sha256(path)
            queue.extend((stem + label, within, item) for label, item in inside.items())
            if len(self._parts) > contents.MOST_PARTS:
                raise Opaque("millions of Python objects")

    @classmethod
    def of(cls, function: Function) -> "Released":
        """The fingerprint of a function as it is wired into a problem."""
        return cls((function.target, function.inputs, function.outputs, function.positional))

    def digest(self, left_out: Collection[str] = (), texts: Mapping[str, str] | None = None) -> str:
        """One hash of all the parts but those `left_out`, with other `texts` for some."""
        kept = [
            (path, (texts or {}).get(path, text))
            for path, within, text in self._parts
            if path not in left_out and within not in left_out
        ]
        return sha256(repr(kept) + "".join(sorted(left_out)))

    def first_digests(self, left_out: Collection[str]) -> Iterator[str]:
        """The digests that the function may have had at first, if only its files have grown since."""
        files = {path: file for path, file in self.files(left_out).items() if any(stamp(file)[:1])}
        if not files:
            yield self.digest()
        for text in (MISSING, sha256(b"")):
            yield self.digest(texts=dict.fromkeys(self.files(left_out), text))
        for path, file in files.items():
            lines = file.read_bytes().splitlines(keepends=True)[:-1][:_LOG_LINES]
            yield from (self.digest(texts={path: sha256(start)}) for start in accumulate(lines))

    def files(self, left_out: Collection[str]) -> dict[str, Path]:
        """The files among what was left out."""
        return {p: value.path for p in left_out if type(value := self.values.get(p)) is _File}

    def holds_data(self, left_out: Collection[str]) -> bool:
        """Whether there is anything but counters, and empty lists and files, among what was left out."""
        lists = [self.values.get(path) for path in left_out]
        return any(type(value) in (list, set, deque) and value for value in lists) or any(
            any(stamp(file)[:1]) for file in self.files(left_out).values()
        )

    def read(self, value: Any) -> Contents:
        if type(value) is _File:
            return (str(value.path) if value.path.is_dir() else file_digest(value.path)), {}
        if isinstance(value, type) and issubclass(value, tuple):
            self.orders.append(getattr(value, "_fields", ()))
        return super().read(value)

    def digest_of(self, member: Any) -> str:
        return Released(member).digest()

    def command(self, command: Command) -> Contents:
        inside: dict[str, Any] = {".read": command.read, ".program": _File(command.program())}
        inside |= {f".files[{name}]": _File(path) for name, path in command.sources().items()}
        named = command.named().items()
        inside |= {f".arguments[{i}]": _File(path) for i, (key, path) in named if key[:1] in ("", "-")}
        if type(command) is not Command:
            added = ("retries", "ok_status", "version", "_reading")
            state = {name: value for name, value in vars(command).items() if name not in added}
            inside |= {".class": type(command), ".state": state}
        texts = {name: sha256(text) for name, text in command.texts().items()}
        return ("Command", command.arguments, command.inputs, texts, command.stdin, command.env), inside

    def function(self, function: FunctionType) -> Contents:
        code = function.__code__
        inside: dict[str, Any] = {}
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        if is_installed(code.co_filename):
            module = function.__globals__.get("__name__", "")
            text, _ = self.installed(code.co_qualname, module)
            if "<locals>" not in code.co_qualname:
                return text, {}
            if contents.is_own(module) and code.co_qualname in _OWN:
                cells = {name: cells.get(name) for name in _OWN[code.co_qualname][1]}  # type: ignore[misc]
        else:
            text = sha256(_describe(code))
            for item in bytecode.reached(function):
                if isinstance(item, bytecode.Import):
                    inside |= {f".import {name}": value for name, value in contents.imported(item).items()}
                else:
                    inside[f".{item[0]}"] = item[1]
            self._note_orders(code)
        inside |= {f"({name})": cell for name, cell in cells.items()}
        defaults = function.__defaults__, function.__kwdefaults__
        return text, inside | {":defaults": defaults, ":attributes": contents.attributes(function)}

    def _note_orders(self, code: CodeType) -> None:
        for body in bytecode.bodies(code):
            if not {"Series", "DataFrame", "namedtuple"}.isdisjoint(body.co_names):
                self.orders += [body.co_consts, *(c for c in body.co_consts if type(c) is tuple)]

    def installed(self, name: str, module: str) -> Contents:
        release = _OWN.get(name, (module,))[0] if contents.is_own(module) else release_of(module)
        return f"{name} {release}".lstrip(), {}

    def file(self, path: Path, library: bool) -> dict[str, Any]:
        return {".contents": _File(path)}

    def own_state(self, kind: type, state: dict[str, Any]) -> dict[str, Any]:
        names = _OWN.get(kind.__qualname__, ("", state))[1]
        return {name: state.get(name) for name in names}


def release_of(module: str) -> str:
    """An installed module's name, version and file."""
    file = getattr(sys.modules.get(module), "__file__", None)
    if file is None:
        return module
    package = sys.modules.get(module.partition(".")[0])
    return f"{module} {getattr(package, '__dict__', {}).get('__version__')} {file_digest(file)}"


def _describe(code: CodeType) -> str:
    flags = code.co_flags & bytecode.ARGUMENT_FLAGS
    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, flags
    steps = [(step.opname, bytecode.operand(code, step, _describe)) for step in bytecode.instructions(code)]
    return repr((sys.implementation.cache_tag, counts, code.co_varnames, steps, code.co_exceptiontable))


class Upgrade:
    """Takes over one function's runs from a cache of format 1, except those that can be shown to be stale.

    Attributes
    ----------
    namespace
        Its namespace in that cache, if there is one that is still valid.
    objection
        Otherwise, where one has the function's fingerprint: that namespace, and why it is not valid.
    """

    def __init__(self, store: Store, function: Function, everything: Sequence[Namespace]) -> None:
        self._store, self._function = store, function
        self.namespace: Namespace | None = None
        self.objection: tuple[Namespace, str] | None = None
        old = [namespace for namespace in everything if namespace.format_1 is not None]
        if not any(namespace.name == function.name for namespace in old):
            return
        try:
            self._released = Released.of(function)
        except (Opaque, RecursionError):
            return
        self._fingerprints = {namespace.fingerprint for namespace in old}
        for namespace in old:
            if self._released.digest(_left_out(namespace)) == namespace.fingerprint and store.count(
                namespace.id
            ):
                if not (reason := self._mislabelled() or self._edited(namespace)):
                    self.namespace = namespace
                    return
                self.objection = namespace, reason

    def _mislabelled(self) -> str:
        """That release read a named tuple or a Series by position."""
        outputs = list(self._function.outputs)
        for order in self._released.orders:
            named = list(dict.fromkeys(name for name in order if type(name) is str and name in outputs))
            if len(named) == len(outputs) and named != outputs:
                return MISLABELLED
        return ""

    def _edited(self, namespace: Namespace) -> str:
        """What that release left out as a log must be as at first or, if a file, have grown in its runs."""
        left_out, released = _left_out(namespace), self._released
        if not released.holds_data(left_out):
            return ""
        files = [file for file in released.files(left_out).values() if any(stamp(file)[:1])]
        found = not self._fingerprints.isdisjoint(released.first_digests(left_out))
        if found and not any(_newer(file, namespace) for file in files):
            return ""
        names = [str(file) for file in files] or [path.rpartition(".")[2] for path in left_out]
        return f"an earlier morbdo took {' and '.join(names)} for a log, and it may have been edited"

    def finish(self, named: Mapping[str, Path]) -> Iterator[str]:
        """Set aside the runs whose numbers were misread, and tell of the files that were not followed."""
        namespace, name = self.namespace, self._function.name
        assert namespace is not None
        if count := self._set_aside(namespace):
            yield (
                f"{count:,} cached runs of {name!r} are not used: an earlier morbdo gave it a number too "
                "long for its field, which the program may have misread."
            )
        followed = set(
            self._released.files(self._released.values.keys() - set(_left_out(namespace))).values()
        )
        logs = self._released.files(_left_out(namespace)).values()
        unfollowed = [
            str(file)
            for file in named.values()
            if file not in followed and any(stamp(file)[:1]) and (file in logs or _newer(file, namespace))
        ]
        if unfollowed:
            yield (
                f"The cached runs of {name!r} are from an earlier morbdo, which did not follow changes in "
                f"{' and '.join(unfollowed)}. They are used. If you have edited that since, give a "
                "version=."
            )

    def _set_aside(self, namespace: Namespace) -> int:
        function = self._function
        *_, command = layers(function.target)
        if not isinstance(command, Command) or command.inputs != function.inputs:
            return 0
        texts = command.texts().values()
        rows = [
            run.inputs
            for run in self._store.evaluations(namespace.id)
            if any(
                overran(text, dict(zip(function.inputs, run.inputs.tolist(), strict=True))) for text in texts
            )
        ]
        if rows:
            aside = self._store.add(function, namespace.pointwise, None, None)
            for row in rows:
                self._store.move(row, namespace.id, aside)
        return len(rows)


MISLABELLED = "an earlier morbdo read its labelled outputs in the wrong order"


def _left_out(namespace: Namespace) -> list[str]:
    return list((namespace.format_1 or {})["left_out"])


def _newer(file: Path, namespace: Namespace) -> bool:
    return written_at(stamp(file)) > (namespace.format_1 or {})["written"]
