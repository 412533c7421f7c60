"""How a function gets to a worker process, and what the worker does with it.

The main process calls `serialise`, and a worker calls `evaluate`. The user's own modules go with the
function, since a worker may lack them. A module that the function holds is sent whole. One that it imports as
it runs comes from its file, and is then given the attributes that the main script has set in it. A memo
goes with what it remembers.
"""

import functools
import io
import os
import pickle
import sys
import threading
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib import import_module
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from morbdo.errors import ProblemError
from morbdo.execution import bytecode, memos
from morbdo.execution.origin import is_users
from morbdo.execution.run_result import RunResult
from morbdo.execution.signals import unwinding_on_signals
from morbdo.execution.workers.single_run import SingleRuns
from morbdo.problem.function import Function

#: Module → the path to an attribute of it, or of one of its classes → the attribute's pickle.
Settings = dict[str, dict[tuple[str, ...], bytes]]


_LOADED = 32  # functions that a worker remembers
_LIGHT_BYTES = 50_000  # above which a serialised function is sent only to workers that ask for it
_PARENT_SECONDS = 0.5  # between a worker's checks that its main process is alive

_lock = threading.Lock()
#: In a worker: the functions that it has been sent, the latest used last.
received: dict[str, tuple[Function, SingleRuns]] = {}


@dataclass(frozen=True)
class SerialisedFunction:
    """A function as an executor gets it. It stays itself in this process, and leaves it as bytes."""

    local: tuple[Function, SingleRuns] | None
    data: bytes | None = None  #: None to rely on the worker having it already
    traced: bool = False
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __reduce__(self) -> tuple[Any, ...]:
        return SerialisedFunction, (None, self.data, self.traced, self.key)

    @functools.cached_property
    def without_large_contents(self) -> "SerialisedFunction":
        """What to send first. A worker that does not have the function yet then asks for all of it."""
        return (
            self
            if len(self.data or b"") < _LIGHT_BYTES
            else SerialisedFunction(self.local, None, self.traced, self.key)
        )


def serialise(function: Function) -> bytes:
    """Serialise a function together with the user's modules, which a worker may lack."""
    functions: list[FunctionType] = []

    class Pickler(_pickler()):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, FunctionType) and is_users(
                sys.modules.get(value.__module__, sys.modules["__main__"])
            ):
                functions.append(value)
            if is_users(value):
                return _module_recipe(value)
            if isinstance(value, CodeType):  # cloudpickle drops the file's name, which tracebacks need
                return _code_in, (value.co_filename, *self.dispatch_table[CodeType](value))
            return super().reducer_override(value)

    with _lock, io.BytesIO() as data:
        try:
            with _users_modules_by_value():
                pickler = Pickler(data)
                pickler.dump(function)
                for memo in pickler.memos:  # afterwards, when the objects in their keys are whole
                    pickler.dump((memo, _sendable_calls(memo)))
        except ProblemError:
            raise
        except Exception as error:
            raise ProblemError(
                f"{function.name!r} cannot be sent to worker processes: {error}. Open or import "
                "what it holds inside the function, or use threads: workers=ThreadPoolExecutor(4)."
            ) from error
        return pickle.dumps((data.getvalue(), _module_settings(functions), os.getpid()))


@functools.cache
def _pickler() -> Any:
    """cloudpickle's class, taught about memos. It sends one by name alone, and refuses a cached property."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def __init__(self, file: io.BytesIO) -> None:
            super().__init__(file)
            self.memos: list[Any] = []

        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, functools.cached_property):
                return type(value), (value.func,), _without(vars(value), "lock")
            if isinstance(value, memos.MEMO) and not _goes_by_name(value):
                self.memos += [] if value in self.memos else [value]
                state = _without(vars(value), "cache_parameters", "__given__")
                return memos.rebuilt, (memos.function_of(value), value.cache_parameters()), state
            return super().reducer_override(value)

    return Pickler


def _without(state: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in state.items() if name not in names}


def _goes_by_name(memo: Any) -> bool:
    """Whether a worker finds this very memo in a module that it imports."""
    import cloudpickle

    sent_whole = "__main__", *cloudpickle.list_registry_pickle_by_value()
    return memos.home_of(memo) is not None and memo.__module__ not in sent_whole


def _sendable_calls(memo: Any) -> list[memos.Call]:
    """A worker repeats a call whose result cannot be sent, such as a connection."""
    calls = memos.remembered(memo)
    return calls if _pickled(calls) else list(filter(_pickled, calls))


def _loaded(data: bytes) -> Function:
    """The function that `serialise` has written, with its memos filled."""
    unpickler = pickle.Unpickler(io.BytesIO(data))
    function: Function = unpickler.load()
    with suppress(EOFError):
        while True:
            memos.fill(*unpickler.load())
    return function


def _code_in(file: str, make: Any, arguments: tuple[Any, ...]) -> Any:
    return make(*arguments).replace(co_filename=file)


@contextmanager
def _users_modules_by_value() -> Iterator[None]:
    import cloudpickle

    registered = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in list(sys.modules.items())
        if name not in registered and is_users(module) and vars(module).get("__name__") == name
    ]
    try:
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        yield
    finally:
        for module in own:
            with suppress(ValueError):
                cloudpickle.unregister_pickle_by_value(module)


def evaluate(
    serialised: SerialisedFunction,
    requests: list[tuple[list[float], int]],
    arrays: Mapping[str, int],
    keep: bool,
    deadline: float,
) -> list[RunResult] | None:
    """What a worker runs: rows, each with its attempt, for a function whose inputs have the sizes `arrays`.

    It stops at a failure or the `deadline`. None asks for the function's contents.
    """
    found = serialised.local or _unpacked(serialised)
    if found is None:
        return None
    function, single_runs = found[0].sized(arrays), found[1]
    outcomes: list[RunResult] = []
    with unwinding_on_signals():
        for row, attempt in requests:
            if time.time() >= deadline or (outcomes and outcomes[-1].failed):
                break
            outcomes.append(single_runs(function, np.array(row), attempt, keep))
    return outcomes


def _unpacked(serialised: SerialisedFunction) -> tuple[Function, SingleRuns] | None:
    with _lock:
        found = received.pop(serialised.key, None)
        if found is None:
            if serialised.data is None:
                return None
            function, settings, sender = pickle.loads(serialised.data)
            if sender != os.getpid():
                _apply_settings(settings)
            if sender == os.getppid():
                _follow_parent(sender)
            found = _loaded(function), SingleRuns(serialised.traced)
        received[serialised.key] = found
        if len(received) > _LOADED:
            del received[next(iter(received))]
        return found


def stop_all() -> bool:
    """In a worker: end every program under way, and say whether there was any."""
    supervisors = [single_runs.supervisor for _, single_runs in list(received.values())]
    busy = any(supervisor.running for supervisor in supervisors)
    for supervisor in supervisors:
        supervisor.stop()
    return busy


@functools.cache
def _follow_parent(parent: int) -> None:
    """The workers of the user's own executor outlive a killed main process. Their programs must not."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_PARENT_SECONDS)
        stop_all()

    threading.Thread(target=watch, daemon=True).start()


class _SentModule(ModuleType):
    """A module whose attributes are its functions' globals, so that ``model.area = 3`` reaches them.

    cloudpickle alone gives the module and its functions separate copies.
    """

    __slots__ = ("_globals",)

    def __getattribute__(self, name: str) -> Any:
        names = object.__getattribute__(self, "_globals")
        if name == "__dict__":
            return names
        if name in names:
            return names[name]
        return object.__getattribute__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        vars(self)[name] = value


def _module_recipe(module: ModuleType) -> tuple[Any, ...]:
    """The recipe for a module. Functions that share their globals still do after one pickle."""
    names = {name: value for name, value in vars(module).items() if name != "__builtins__"}
    member = FunctionType((lambda: None).__code__, vars(module))
    return _rebuild, (member,), names, None, None, _fill


def _rebuild(member: FunctionType) -> ModuleType:
    module = _SentModule(member.__globals__.get("__name__", ""))
    object.__setattr__(module, "_globals", member.__globals__)
    return module


def _fill(module: ModuleType, names: dict[str, Any]) -> None:
    vars(module).update(names)


def _module_settings(functions: Iterable[FunctionType]) -> Settings:
    """The attributes of the loaded modules that `functions` import, and of those that these use in turn."""
    found: Settings = {}
    queue = [name for function in functions for name in _imports(function)]
    while queue:
        name = queue.pop()
        if name in found or name == "__main__" or not is_users(module := sys.modules.get(name)):
            continue
        found[name] = {}
        for path, value in _attributes(module, name):
            data = _pickled(_Refilled(value) if isinstance(value, memos.MEMO) else value)
            value = memos.function_of(value) if isinstance(value, memos.MEMO) else value
            queue += _imports(value) if isinstance(value, FunctionType) else []
            queue.append(value.__name__ if isinstance(value, ModuleType) else _home(value))
            if data is not None:
                found[name][path] = data
    return found


@dataclass(frozen=True)
class _Refilled:
    """Arrives as a memo that remembers what this one does, and nothing from the worker's earlier jobs."""

    memo: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return _refilled, (self.memo, _sendable_calls(self.memo))


def _refilled(old: Any, calls: list[memos.Call]) -> Any:
    old.cache_clear()
    memos.fill(memo := memos.rebuilt(memos.function_of(old), old.cache_parameters()), calls)
    vars(memo).update(_without(vars(old), "__given__"))
    return memo


def _apply_settings(sent: Settings) -> None:
    """Import the modules, and set what differs. What is equal stays the object that its module made."""
    for name, attributes in sent.items():
        try:
            module = import_module(name)
        except ImportError:  # the function meets the same error, and may expect it
            continue
        for (*within, attribute), data in attributes.items():
            holder = getattr(module, within[0]) if within else module
            if attribute not in vars(holder) or _pickled(vars(holder)[attribute]) != data:
                with suppress(AttributeError):  # such as the members of an Enum
                    setattr(holder, attribute, pickle.loads(data))


def _imports(function: FunctionType) -> list[str]:
    return [
        name
        for module, members in bytecode.imports(function)
        for name in (module, *(f"{module}.{member}" for member in members))
    ]


def _home(value: Any) -> str:
    return str((value if isinstance(value, type | FunctionType) else type(value)).__module__)


def _attributes(module: Any, name: str) -> Iterator[tuple[tuple[str, ...], Any]]:
    for key, value in list(vars(module).items()):
        if not key.startswith("__"):
            yield (key,), value
            if isinstance(value, type) and value.__module__ == name:
                members = list(vars(value).items())
                yield from (((key, inner), item) for inner, item in members if not inner.startswith("_"))


def _pickled(value: Any) -> bytes | None:
    """None for what cannot be sent, such as a lock: the worker has its own."""
    try:
        _pickler()(data := io.BytesIO()).dump(value)
        return data.getvalue()
    except Exception:
        return None
