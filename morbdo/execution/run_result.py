"""The result of one run of a function, in a form that survives the way back from a worker."""

import math
import pickle
import traceback
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from morbdo.arrays import Floats
from morbdo.errors import ModelError
from morbdo.execution.origin import is_installed


@dataclass(slots=True)
class RunResult:
    """One run's values, or why it has none."""

    values: Floats  #: as `Function.at` gives them
    crash: str = ""  #: the report, if an external program gave no result
    kept: bool = False  #: whether the report names a folder
    retries: int = 0  #: how often that program may be tried again
    started: float = 0.0  #: by `time.time`
    seconds: float = 0.0
    #: For the cache: what it opened, as `OpenedFiles.files`.
    files: dict[str, str] = field(default_factory=dict)
    #: For the cache: where the function labels its results, those that the problem does not ask for.
    extras: dict[str, Any] | None = None
    remarks: tuple[str, ...] = ()  #: on how its programs' output was read
    shared: str = ""  #: a file that was read for the result, and that other runs write too
    #: If an external program gave the values: how often it may be tried again, should they be refused.
    program_retries: int | None = None
    derivatives: Floats | None = None  #: the record of its `Jacobian`, if the same run gave that
    error: ModelError | None = None  #: what the function raised

    @property
    def failed(self) -> bool:
        return math.isnan(self.values[0]) and bool(np.isnan(self.values).all())

    def without_values(self, outputs: int, **reason: Any) -> "RunResult":
        """The same run of a function with so many outputs, as one that failed."""
        return replace(self, values=np.full(outputs, np.nan), extras=None, **reason)

    def __reduce__(self) -> tuple[Any, ...]:
        plain = [getattr(self, each.name) for each in fields(self)[1:-1]]
        return _arrived, (
            self.values.astype("<f8").tobytes(),
            plain,
            self.error and _SerialisedError(self.error),
        )


def _arrived(values: bytes, plain: list[Any], raised: "_SerialisedError | None") -> RunResult:
    outcome = RunResult(np.frombuffer(values, "<f8").astype(float), *plain)
    outcome.error = raised.rebuilt() if raised else None
    return outcome


class _SerialisedError:
    """An error and its cause, on their way back from a worker.

    Pickling drops an error's cause and traceback, and fails on an exception that holds a lock or whose
    constructor takes other arguments. So the cause travels in three forms, and the first that loads is used:
    itself, its class with its arguments, and its class with its message.
    """

    def __init__(self, error: ModelError) -> None:
        import cloudpickle

        cause = error.__cause__
        self.message = str(error)
        self.summary = "".join(traceback.format_exception_only(cause)) if cause else ""
        frames = traceback.extract_tb(cause.__traceback__) if cause else []
        self.frames = [
            (frame.filename, frame.lineno or 0, frame.name, frame.line or None) for frame in frames
        ]
        self.forms = []
        for form in (cause, (type(cause), getattr(cause, "args", ())), (type(cause), (str(cause),))):
            with suppress(Exception):
                self.forms.append(cloudpickle.dumps(form))

    def rebuilt(self) -> ModelError:
        """The error, with the worker's traceback as a note on its cause."""
        error = ModelError(self.message)
        if self.summary:
            # From the user's first line on. Where the worker lacks a file, its lines are looked up here.
            first = next((i for i, frame in enumerate(self.frames) if not is_installed(frame[0])), 0)
            lines = traceback.format_list(self.frames[first:])
            error.__cause__ = self._cause()
            error.__cause__.add_note(f"In the worker:\n{''.join(lines)}{self.summary}")
        return error

    def _cause(self) -> BaseException:
        for form in self.forms:
            with suppress(Exception):
                loaded = pickle.loads(form)
                return loaded[0].__new__(loaded[0], *loaded[1]) if isinstance(loaded, tuple) else loaded
        return RuntimeError(self.summary.strip())
