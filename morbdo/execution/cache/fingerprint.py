"""A function's fingerprint: a digest, the same in every process, of its code and all that it can reach."""

import hashlib
import os
import sys
from collections import defaultdict, deque
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

from morbdo.execution import bytecode, memos
from morbdo.execution.audit import PACKAGE, whole_paths
from morbdo.execution.cache import contents
from morbdo.execution.cache.contents import PLAIN, Contents, Opaque, Reader
from morbdo.execution.command.command import Command
from morbdo.execution.command.template import has_placeholder
from morbdo.execution.digests import package_digest, sha256
from morbdo.execution.origin import is_installed, is_users, places_of
from morbdo.problem.function import Function, pointwise, version_of

PYTHON = "the version of Python"
REMEMBERED = "what is remembered by "  #: before the name of a memo
_NAMED = "|"  # before a label that is also what messages call the part
# So many keys of a dict have a name of their own, while the name so far is shorter than so many characters.
_NAMED_KEYS, _NAME_LENGTH = 50, 40
_DECLARED = pointwise(print).__code__
# By the state in which cached runs have left a memo: the `digest` and `files` of its `Memory`.
_learnt: dict[tuple[str, str], tuple[str, dict[str, str]]] = {}


class Fingerprint(Reader):
    """What a function consists of at one moment.

    morbdo's own classes and functions count by their bare names, so that a release may move or edit them.

    Attributes
    ----------
    digest
        One hash of everything but the contents of files.
    parts
        What a message would call a part, such as ``the code of stress`` or ``steel.E`` → a short hash.
    files
        The files that it names: what the cache calls each → where it is now.
    commands
        The commands in it.
    memories
        What each of the user's memos in it remembers.
    forgetful
        The digest that it would have if its memos were empty.
    """

    def __init__(self, subject: Any, name: str = "it", remembering: bool = True) -> None:
        self.files: dict[str, Path] = {}
        self.commands: list[Command] = []
        self._packages: dict[str, dict[str, str]] = {}
        whole = hashlib.sha256()
        texts: defaultdict[str, list[str]] = defaultdict(list)
        seen: dict[int, tuple[str, Any]] = {}  # with the object, so that its id is not used again
        queue, count = deque([("f", name, subject)]), 0
        while queue:
            path, name, value = queue.popleft()
            while type(value) is FunctionType and value.__code__ is _DECLARED and not version_of(value):
                value = vars(value)["__wrapped__"]
            shared = type(value) not in PLAIN and type(value) is not tuple
            first = seen.setdefault(id(value), (path, value))[0] if shared else path
            text, inside = self.read(value) if first == path else (f"as {first}", {})
            whole.update(f"{path}\0{text}\0".encode(errors="backslashreplace"))
            if first == path:
                texts[name].append(repr((text, list(inside) if type(value) in (dict, list) else "")))
            stem = path if len(path) < contents.LONGEST_PATH else sha256(path)
            for place, (label, item) in enumerate(inside.items()):
                queue.append((stem + label, _name(name, label, place, path, value), item))
            if (count := count + len(inside)) > contents.MOST_PARTS:
                raise Opaque("millions of Python objects")
        self.forgetful = whole.hexdigest()
        self.memories: list[Memory] = []
        for path, value in seen.values() if remembering else ():
            if type(value) is memos.MEMO and ((home := memos.home_of(value)) is None or is_users(home)):
                self.memories.append(memory := Memory(value))
                texts[REMEMBERED + getattr(value, "__name__", "a memo")].append(memory.digest)
                if memory.digest:
                    whole.update(f"{path}\0{memory.digest}".encode(errors="backslashreplace"))
        self.digest = whole.hexdigest()
        self.parts = {name: sha256("".join(text))[:12] for name, text in texts.items()}

    @classmethod
    def of(cls, function: Function) -> "Fingerprint":
        """The fingerprint of a function with its inputs. Its outputs are matched apart from that."""
        try:
            return cls(_Wired(function), function.outputs[0])
        except RecursionError:
            raise Opaque("a set whose members lead back to it") from None

    def read(self, value: Any) -> Contents:
        if type(value) is _Wired:
            inputs = repr((value.function.inputs, value.function.positional))
            return "", {"": value.function.target, f"{_NAMED}its inputs": inputs}
        if isinstance(value, Command):
            self.commands.append(value)
        if isinstance(value, Command | FunctionType) and (version := version_of(value)):
            return "versioned", {f"{_NAMED}a version": version}
        return super().read(value)

    def digest_of(self, member: Any) -> str:
        return Fingerprint(member, remembering=False).digest

    def command(self, command: Command) -> Contents:
        facts, files = identify(command)
        which = f" of command {len(self.commands)}" if len(self.commands) > 1 else ""
        self.files |= {name if name == str(path) else name + which: path for name, path in files.items()}
        if type(command) is not Command:
            facts |= {"the class": type(command), "the command": added_state(command)}
        return "Command", {f"{_NAMED}{name}{which}": fact for name, fact in facts.items()}

    def function(self, function: FunctionType) -> Contents:
        code = function.__code__
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        defaults = function.__defaults__, function.__kwdefaults__
        held = {":defaults": defaults, ":attributes": contents.attributes(function)}
        if is_installed(code.co_filename):
            text, package = self.installed(code.co_qualname, function.__globals__.get("__name__", ""))
            made_by_a_call = "<locals>" in code.co_qualname
            return text, package | (contents.labelled(cells.items()) | held if made_by_a_call else {})
        title = "a lambda" if code.co_name == "<lambda>" else code.co_name
        read = dict(item for item in bytecode.reached(function) if not isinstance(item, bytecode.Import))
        self._note_files(function, read)
        named = {
            PYTHON: sys.implementation.cache_tag,
            f"the code of {title}": sha256(bytecode.describe(code)),
            f"the defaults of {title}": held.pop(":defaults"),
        }
        for statement in bytecode.imports(function):
            named |= contents.imported(statement) or self._package(statement.module)
        return "function", {_NAMED + name: item for name, item in (named | read | cells).items()} | held

    def _note_files(self, function: FunctionType, read: dict[str, Any]) -> None:
        """The files that the code names. A library written in C may open them, unseen by the audit hook."""
        values = [value for name, value in read.items() if name != "__file__"]
        values += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        values += [value for cell in function.__closure__ or () for value in self.read(cell)[1].values()]
        # A bare name in the code is more often that of an output, in some other folder.
        constants = (value for code in bytecode.bodies(function.__code__) for value in code.co_consts)
        values += [value for value in constants if type(value) is str and os.path.dirname(value)]
        for value in values:
            is_name = isinstance(value, Path) or (type(value) is str and ("." in value or os.sep in value))
            if is_name and os.path.isfile(value):
                self.file(Path(value), library=False)

    def installed(self, name: str, module: str) -> Contents:
        if contents.is_own(module):
            return f"morbdo {name}", {}
        return f"{module} {name}", {_NAMED + key: value for key, value in self._package(module).items()}

    def _package(self, module: str) -> dict[str, str]:
        """Python's own library adds nothing to its version, so that any build of that version will do."""
        package = module.partition(".")[0]
        if package not in self._packages:
            counts = package not in {*sys.stdlib_module_names, "morbdo"} and places_of(package)
            self._packages[package] = {PACKAGE + package: package_digest(package)} if counts else {}
        return self._packages[package]

    def file(self, path: Path, library: bool) -> dict[str, Any]:
        self.files[os.path.normpath(path)] = path
        return {".path": str(path)}

    def own_state(self, kind: type, state: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in sorted(state.items()) if value is not None}


class Memory:
    """What a memo remembers at one moment.

    What it has learnt in cached runs does not count, while its function and all that this reaches are
    unchanged. A resumed job does not make those runs, and must find the later ones all the same.

    Attributes
    ----------
    digest
        Of what counts; empty if nothing does.
    files
        Those that the runs read, which it may be holding on to: name → digest.
    """

    def __init__(self, memo: Any) -> None:
        self._memo, self._state = memo, _state_of(memo)
        self.digest, self.files = _learnt.get(self._state, (self._state[1], {}))

    def note_learnt(self, files: dict[str, str]) -> bool:
        """Put down what it has learnt since to runs that read `files`, and say whether there is anything."""
        state = _state_of(self._memo)
        if is_new := state != self._state and any(state):
            _learnt[state] = self.digest, files | self.files
        return is_new


def _state_of(memo: Any) -> tuple[str, str]:
    """Digests of a memo's function and of its calls; empty if it has none, or they cannot be read."""
    with suppress(Opaque, RecursionError):
        if calls := memos.remembered(memo):
            return Fingerprint(memo, remembering=False).digest, Fingerprint(calls, remembering=False).digest
    return "", ""


class _Wired:
    """A function as the problem calls it."""

    def __init__(self, function: Function) -> None:
        self.function = function


def _name(name: str, label: str, place: int, path: str, holder: Any) -> str:
    """What messages call the part that has `label` in `holder`, which they call `name`."""
    if label.startswith(_NAMED):
        return label.removeprefix(_NAMED)
    if place >= _NAMED_KEYS or len(name) > _NAME_LENGTH:
        return name
    if type(holder) is dict and label.startswith("['"):
        return f"{name}.{label[2:-2]}" if path.endswith((".state", ":attributes")) else name + label
    return name + label if isinstance(holder, type | type(sys)) and label.startswith(".") else name


def identify(command: Command) -> tuple[dict[str, Any], dict[str, Path]]:
    """What the results of a `Command` depend on: its settings and its files, each under a name for messages.

    Neither changes when the problem's folder is moved, except where a file is named within other text.
    """
    portable, program, texts = command._places.portable, command.program(), command.texts()
    arguments = list(command.arguments)
    files = {f"the program {program.name}": program}
    if os.path.isabs(arguments[0]):
        arguments[0] = portable(program)
    for position, (key, path) in command.named().items():
        if not path.is_dir():
            arguments[position] = key + portable(path)
            files[f"the file {path.name} (argument {position})"] = path
        else:
            arguments[position] = f"{key}{path}"
    for name, path in command.sources().items():
        files[f"the {'template' if name in texts else 'file'} {name!r}"] = path
    files |= {str(path): path for path in _mentioned(command, texts) if path not in files.values()}
    settings = {
        "the arguments": arguments,
        "the command's inputs": command.inputs,
        "the reader": command.read,
        "the list of files": sorted(command.files),
        "stdin": command.stdin,
        "env": command.env,
    }
    if command.jacobian is not None:
        settings["the reader of the derivatives"] = command.jacobian
    return settings | {f"the template {name!r}": sha256(text) for name, text in texts.items()}, files


def _mentioned(command: Command, texts: dict[str, str]) -> list[Path]:
    """The files named by their whole path inside a template, an argument or an environment variable.

    In the last two that may be a file that is not there yet.
    """
    lines = [*command.arguments[1:], *command.env.values()]
    given = [
        *(path for line in lines for path in whole_paths(line)),
        *filter(os.path.isabs, command.env.values()),
    ]
    found = [
        path
        for path in given
        if not has_placeholder(path)
        and (os.path.isfile(path) or (not os.path.exists(path) and os.path.isdir(os.path.dirname(path))))
    ]
    found += [path for text in texts.values() for path in whole_paths(text) if os.path.isfile(path)]
    return [Path(os.path.normpath(path)) for path in found]


def added_state(command: Command) -> dict[str, Any]:
    """The attributes that a subclass has added."""
    usual = vars(Command(["true"], []))
    return {name: value for name, value in vars(command).items() if name not in usual}
