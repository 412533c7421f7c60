"""How a function gets to a worker process, and what the worker does with it."""

import functools
import io
import os
import pickle
import sys
import threading
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from morbdo.errors import ProblemError
from morbdo.execution.origin import is_users
from morbdo.execution.outcome import Outcome
from morbdo.execution.signals import unwinding_on_signals
from morbdo.execution.workers import modules
from morbdo.execution.workers.task import Task
from morbdo.model.function import Function

_LOADED = 32  # functions that a worker remembers
_LIGHT_BYTES = 50_000  # above which a parcel's contents are sent only to workers that ask for them
_PARENT_SECONDS = 0.5  # between a worker's checks that its main process is alive

_lock = threading.Lock()
#: In a worker: the functions that it has been sent, the latest used last.
received: dict[str, tuple[Function, Task]] = {}


@dataclass(frozen=True)
class Parcel:
    """A function as an executor gets it. It stays itself in this process, and leaves it as bytes."""

    local: tuple[Function, Task] | None
    data: bytes | None = None  #: None to rely on the worker having it already
    traced: bool = False
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel, (None, self.data, self.traced, self.key)

    @functools.cached_property
    def light(self) -> "Parcel":
        """The parcel to try first: without its contents if they are large."""
        return (
            self if len(self.data or b"") < _LIGHT_BYTES else Parcel(self.local, None, self.traced, self.key)
        )


def pack(function: Function) -> bytes:
    """Serialise a function together with the user's modules, which a worker may lack."""
    import cloudpickle

    functions: list[FunctionType] = []

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, FunctionType) and is_users(
                sys.modules.get(value.__module__, sys.modules["__main__"])
            ):
                functions.append(value)
            if is_users(value):
                return modules.reduce(value)
            if isinstance(value, CodeType):  # cloudpickle drops the file's name, which tracebacks need
                return _code_in, (value.co_filename, *self.dispatch_table[CodeType](value))
            return super().reducer_override(value)

    with _lock, io.BytesIO() as data:
        try:
            with _users_modules_by_value():
                Pickler(data).dump(function)
        except ProblemError:
            raise
        except Exception as error:
            raise ProblemError(
                f"{function.name!r} cannot be sent to worker processes: {error}. Open or import "
                "what it holds inside the function, or use threads: workers=ThreadPoolExecutor(4)."
            ) from error
        return pickle.dumps((data.getvalue(), modules.settings(functions), os.getpid()))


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
    parcel: Parcel,
    requests: list[tuple[list[float], int]],
    arrays: Mapping[str, int],
    keep: bool,
    deadline: float,
) -> list[Outcome] | None:
    """What a worker runs: rows, each with its attempt, for a function whose inputs have the sizes `arrays`.

    It stops at a failure or the `deadline`. With None it asks for the whole parcel.
    """
    found = parcel.local or _unpacked(parcel)
    if found is None:
        return None
    function, task = found[0].sized(arrays), found[1]
    outcomes: list[Outcome] = []
    with unwinding_on_signals():
        for row, attempt in requests:
            if time.time() >= deadline or (outcomes and outcomes[-1].failed):
                break
            outcomes.append(task(function, np.array(row), attempt, keep))
    return outcomes


def _unpacked(parcel: Parcel) -> tuple[Function, Task] | None:
    with _lock:
        found = received.pop(parcel.key, None)
        if found is None:
            if parcel.data is None:
                return None
            function, settings, sender = pickle.loads(parcel.data)
            if sender != os.getpid():
                modules.apply(settings)
            if sender == os.getppid():
                _follow_parent(sender)
            found = pickle.loads(function), Task(parcel.traced)
        received[parcel.key] = found
        if len(received) > _LOADED:
            del received[next(iter(received))]
        return found


def stop_all() -> bool:
    """In a worker: end every program under way, and say whether there was any."""
    supervisors = [task.supervisor for _, task in list(received.values())]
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
