"""Running a function at one point, in whichever process or thread that happens."""

import shutil
import threading
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from morbdo.arrays import Floats
from morbdo.errors import ModelError
from morbdo.execution.audit import OpenedFiles, tracing
from morbdo.execution.command.program import Supervisor, supervisor
from morbdo.execution.command.reading import Listener, listener
from morbdo.execution.run_result import RunResult
from morbdo.problem.function import Crash, Function, collecting_derivatives
from morbdo.problem.jacobian import Jacobian
from morbdo.problem.returned import Unreadable

KEPT_FOLDERS = 3  #: of failed runs, for one function in one process
_MOST_EXTRAS = 1_000  # numbers that the cache keeps of a run beside its outputs

_lock = threading.Lock()


class SingleRuns:
    """Runs one function, one point a call, and turns its errors and crashes into a `RunResult`.

    With `traced`, each result also has what the cache needs: the files opened and the undeclared outputs.
    """

    def __init__(self, traced: bool = False) -> None:
        self.traced, self.supervisor = traced, Supervisor()
        self._crashes = 0

    def __call__(self, function: Function, row: Floats, attempt: int = 0, keep: bool = False) -> RunResult:
        """`attempt` counts the earlier failures at `row`. With `keep`, a failed run's folder always stays."""
        started, clock = time.time(), time.perf_counter()
        trace = OpenedFiles() if self.traced else None
        remarks: list[str] = []
        heard = Listener(remarks.append)
        token, listening = supervisor.set(self.supervisor), listener.set(heard)
        try:
            if self.supervisor.stopped:
                raise ModelError("The run was stopped.")
            with tracing(trace), collecting_derivatives(function) as collected:
                outcome = _with_extras(function, row) if self.traced else RunResult(function.at(row))
            if collected:
                outcome.derivatives = Jacobian.of(function).record(collected[-1])
        except KeyboardInterrupt:
            self.supervisor.stopped = True  # or a worker would go on to the points in its queue
            raise
        except ModelError as error:
            outcome = self._failed(function, error, attempt, keep)
        finally:
            supervisor.reset(token)
            listener.reset(listening)
        if heard.retries is not None:
            outcome.remarks, outcome.shared = tuple(remarks), heard.shared
            outcome.program_retries = max(heard.retries - attempt, 0)
            if outcome.error is not None and isinstance(outcome.error.__context__, Unreadable):
                # Such as two numbers for three outputs, which the next run may well give in full.
                outcome = replace(
                    outcome, crash=str(outcome.error), retries=outcome.program_retries, error=None
                )
        outcome.started, outcome.seconds = started, time.perf_counter() - clock
        outcome.files = trace.files if trace else {}
        return outcome

    def _failed(self, function: Function, error: ModelError, attempt: int, keep: bool) -> RunResult:
        nothing, crash = np.full(len(function.outputs), np.nan), error.__cause__
        if not isinstance(crash, Crash):
            return RunResult(nothing, error=error)
        retries = max(getattr(crash, "retries", 0) - attempt, 0)
        with _lock:
            self._crashes += not retries
            keep = not retries and (keep or self._crashes <= KEPT_FOLDERS)
        if not keep and crash.folder:
            shutil.rmtree(crash.folder, ignore_errors=True)
        return RunResult(nothing, str(crash) if keep else crash.details, keep, retries)


def _with_extras(function: Function, row: Floats) -> RunResult:
    """Evaluate, and keep the labelled results that are not outputs, since the user may declare them later."""
    results = []

    def target(*args: Any, **kwargs: Any) -> Any:
        results.append(function.target(*args, **kwargs))
        return results[0]

    values = replace(function, target=target).at(row)
    labelled = results[0]._asdict() if hasattr(results[0], "_asdict") else results[0]
    if not isinstance(labelled, Mapping) or isinstance(function, Jacobian):
        return RunResult(values)
    extras, numbers_left = {}, _MOST_EXTRAS
    for name, value in labelled.items():
        numbers = _numbers(value) if isinstance(name, str) and name not in function.outputs else None
        if numbers is not None and numbers.size <= numbers_left:
            extras[name], numbers_left = numbers.tolist(), numbers_left - numbers.size
    return RunResult(values, extras=extras)


def _numbers(value: Any) -> Floats | None:
    try:
        numbers = np.asarray(value)
    except Exception:  # an object of the user's that is no concern of ours
        return None
    plain = numbers.dtype.kind in "fiu" and numbers.ndim <= 1 and not np.ma.isMaskedArray(value)
    return numbers.astype(float) if plain else None
