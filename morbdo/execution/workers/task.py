"""One function's evaluations wherever they run, and how the function and the outcomes get there and back."""

import functools
import pickle
import shutil
import sys
import threading
import time
import traceback
import uuid
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from morbdo.arrays import Floats
from morbdo.errors import ModelError, ProblemError
from morbdo.execution.command.process import Supervisor, supervisor
from morbdo.execution.origin import is_users
from morbdo.model.function import Crash, Function

KEPT_FOLDERS = 3  #: of failed runs, for one function in one process
_LOADED = 32  # tasks that a worker remembers

_lock = threading.Lock()
#: In a worker: the tasks that it has been sent, the latest used last.
received: dict[str, "Task"] = {}


@dataclass(slots=True)
class Outcome:
    """What became of one evaluation."""

    values: Floats
    crash: str = ""  #: the report, if an external program gave no result
    kept: bool = False  #: whether the report names a folder
    error: ModelError | None = None  #: what the function raised
    seconds: float = 0.0

    @property
    def failed(self) -> bool:
        return bool(np.isnan(self.values).all())

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickling drops an exception's cause, and not every exception survives it."""
        if self.error is None:
            return _outcome, (self.values.tolist(), self.crash, self.kept, self.seconds)
        import cloudpickle

        cause, forms = self.error.__cause__, []
        trace = "".join(traceback.format_exception(cause)) if cause else ""
        for form in (cause, (type(cause), getattr(cause, "args", ())), (type(cause), (str(cause),))):
            with suppress(Exception):
                forms.append(cloudpickle.dumps(form))
        return _raised, (self.values, str(self.error), forms if cause else [], trace)


def _outcome(values: list[float], crash: str, kept: bool, seconds: float) -> Outcome:
    return Outcome(np.array(values), crash, kept, seconds=seconds)


def _raised(values: Floats, message: str, forms: list[bytes], trace: str) -> Outcome:
    error = ModelError(message)
    cause = RuntimeError(trace.splitlines()[-1]) if trace else None
    for form in forms:
        with suppress(Exception):
            loaded = pickle.loads(form)
            cause = loaded[0].__new__(loaded[0], *loaded[1]) if isinstance(loaded, tuple) else loaded
            break
    if cause is not None:
        cause.add_note(f"In the worker:\n{trace}")
        error.__cause__ = cause
    return Outcome(values, error=error)


class Task:
    """Evaluates one function, one point a call, for the length of a run."""

    def __init__(self, function: Function) -> None:
        self.function, self.supervisor = function, Supervisor()
        self._crashes = 0

    def __call__(self, row: Floats, keep: bool = False) -> Outcome:
        """With `keep`, a failed run's folder stays however many there are already."""
        start = time.perf_counter()
        outcome = self._attempt(row, keep)
        outcome.seconds = time.perf_counter() - start
        return outcome

    def _attempt(self, row: Floats, keep: bool) -> Outcome:
        token = supervisor.set(self.supervisor)
        try:
            if self.supervisor.stopped:
                raise ModelError("The run was stopped.")
            return Outcome(self.function.at(row))
        except KeyboardInterrupt:
            self.supervisor.stopped = True  # or a worker would go on to the points in its queue
            raise
        except ModelError as error:
            nothing, crash = np.full(len(self.function.outputs), np.nan), error.__cause__
            if not isinstance(crash, Crash):
                return Outcome(nothing, error=error)
            with _lock:
                self._crashes += 1
                keep = keep or self._crashes <= KEPT_FOLDERS
            if not keep and crash.folder:
                shutil.rmtree(crash.folder, ignore_errors=True)
            return Outcome(nothing, str(crash) if keep else crash.details, keep)
        finally:
            supervisor.reset(token)


@dataclass(frozen=True)
class Parcel:
    """A task as an executor gets it. It stays itself in this process, and turns into bytes to leave it."""

    task: Task | None
    key: str
    data: bytes | None  #: None to rely on the worker having it already

    @classmethod
    def pack(cls, task: Task) -> "Parcel":
        """Serialise the function together with the user's modules, which a worker may lack."""
        import cloudpickle

        with _lock:
            registered = cloudpickle.list_registry_pickle_by_value()
            modules = [
                module
                for name, module in list(sys.modules.items())
                if name not in registered and is_users(module) and vars(module).get("__name__") == name
            ]
            try:
                for module in modules:
                    cloudpickle.register_pickle_by_value(module)
                return cls(task, uuid.uuid4().hex, cloudpickle.dumps(task.function))
            except ProblemError:
                raise
            except Exception as error:
                raise ProblemError(
                    f"{task.function.name!r} cannot be sent to worker processes: {error}. Open or import "
                    "what it holds inside the function, or use threads: workers=ThreadPoolExecutor(4)."
                ) from error
            finally:
                for module in modules:
                    with suppress(ValueError):
                        cloudpickle.unregister_pickle_by_value(module)

    def renewed(self, task: Task) -> "Parcel":
        """The same function for a fresh task, which workers do not take for one that was stopped."""
        return Parcel(task, uuid.uuid4().hex, self.data)

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel, (None, self.key, self.data)

    @functools.cached_property
    def light(self) -> "Parcel":
        """The parcel to try first: without its contents if they are large."""
        return self if len(self.data or b"") < 50_000 else Parcel(self.task, self.key, None)


def evaluate(parcel: Parcel, rows: list[list[float]], keep: bool, deadline: float) -> list[Outcome] | None:
    """What a worker runs. It stops at a failure or the `deadline`; with None it asks for the whole parcel."""
    task = parcel.task or _unpacked(parcel)
    if task is None:
        return None
    outcomes: list[Outcome] = []
    for row in rows:
        if time.time() >= deadline or (outcomes and outcomes[-1].failed):
            break
        outcomes.append(task(np.array(row), keep))
    return outcomes


def _unpacked(parcel: Parcel) -> Task | None:
    with _lock:
        task = received.pop(parcel.key, None)
        if task is None:
            if parcel.data is None:
                return None
            task = Task(pickle.loads(parcel.data))
        received[parcel.key] = task
        if len(received) > _LOADED:
            del received[next(iter(received))]
        return task
