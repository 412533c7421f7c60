"""One function's part of the cache: serving its stored runs, and storing new ones once they are valid."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from morbdo.arrays import Floats
from morbdo.errors import ModelError
from morbdo.execution.cache.contents import Opaque
from morbdo.execution.cache.matching import ByFingerprint, ByVersion
from morbdo.execution.cache.store import Namespace, Store, StoredRun
from morbdo.execution.cache.watch import Verdict, Watch, grown
from morbdo.execution.command.command import Command
from morbdo.execution.run_result import RunResult
from morbdo.problem import records
from morbdo.problem.function import Function, layers, version_of
from morbdo.text import counted

_REMEDY = "If that file has no say in the results, give the function a version=."
_REMARKS = ""  # the key under which a run's remarks are stored among its extras
#: By fingerprint: the files that a function has read once and may be holding on to, with their digests.
_loaded: dict[str, dict[str, str]] = {}


class Entries:
    """The stored evaluations of one function, as it was when the run began.

    Parameters
    ----------
    notice
        Takes what the user should hear at once.

    Attributes
    ----------
    pointwise
        Whether an earlier run found the function to be pointwise at its first batch.
    """

    def __init__(self, store: Store, function: Function, notice: Callable[[str], None]) -> None:
        self._store, self._function, self._notice = store, function, notice
        self._id: int | None = None
        self._others: list[Namespace] = []  # of the same function, asked for other outputs
        self._watch: Watch | None = None
        self._held: list[StoredRun] = []  # finished, but not stored until the watch allows it
        self._seen: dict[str, str] = {}  # files that later runs may use without opening them again
        self._lost, self._trouble, self.pointwise = 0, "", False
        self._match: ByVersion | ByFingerprint | None = None
        version = version_of(function.target)
        try:
            self._match = (
                ByVersion(store, function, version) if version else ByFingerprint(store, function, notice)
            )
        except Opaque as error:
            self._trouble = (
                f"{function.name!r} is not cached: it holds {error}, in which a change could not be noticed. "
                "Give it a version=, and change that whenever its results would change."
            )
            return
        commands = [layer for layer in layers(function.target) if isinstance(layer, Command)]
        if isinstance(self._match, ByFingerprint):
            commands = self._match.fingerprint.commands
        self._readings = [command._reading for command in commands]
        self._limits = [command.limits() for command in commands]
        self._statuses = [list(command.ok_status) for command in commands]
        self.pointwise = any(namespace.pointwise for namespace in self._match.find())

    @property
    def traced(self) -> bool:
        """Whether it matters which files a run opens."""
        return isinstance(self._match, ByFingerprint)

    def begin(self, pointwise: bool) -> None:
        """Get ready for the first evaluation; `pointwise` says whether a later run can skip the probe."""
        match, store = self._match, self._store
        if match is None:
            self._notice(self._trouble)
            return
        with store.transaction():
            found = match.find()
            own = [s for s in found if s.outputs == [*self._function.outputs] or not self.traced]
            self._id = max((s.id for s in own), key=store.count) if own else match.add(pointwise)
        self._others = [
            namespace for namespace in found if namespace not in own and self._supplies(namespace)
        ]
        if not store.count(self._id) and not self._others and (note := match.unused()):
            self._notice(note)
        if isinstance(match, ByFingerprint):
            self._watch = Watch(store, self._id, match.named, self._on_log)
            self._seen = _loaded.setdefault(match.drift.digest, {})
            self._seen |= match.drift.remembered_files | self._seen
            for name in grown(store.dependencies(self._id), match.named):
                self._on_log(match.named.get(name, Path(name)))

    def _on_log(self, path: Path) -> None:
        self._notice(
            f"{path} is written in every run of {self._function.name!r}, so the cache takes it for a log "
            "and does not count what is added to it as a change."
        )

    def _supplies(self, namespace: Namespace) -> bool:
        """Whether the runs of a namespace hold all the outputs that are now asked for."""
        run = self._store.example(namespace.id)
        return run is not None and self._relabelled(namespace, run) is not None

    def get(self, function: Function, row: Floats) -> RunResult | None:
        """The stored outcome at `row`. `function` has the sizes of its inputs."""
        if self._id is None:
            return None
        inputs = _record(function, row)
        run = self._store.get(self._id, inputs)
        if run is not None and self._is_valid(run):
            return self._with_remarks(run.outcome)
        for namespace in self._others:
            run = self._store.get(namespace.id, inputs)
            if run is not None and self._is_valid(run) and (outcome := self._relabelled(namespace, run)):
                return outcome
        return None

    def _with_remarks(self, outcome: RunResult) -> RunResult:
        """A stored outcome with those of its remarks that the user has not answered since, and can."""
        extras = dict(outcome.extras or {})
        remarks = extras.pop(_REMARKS, None)
        if not isinstance(remarks, dict):
            return outcome
        answered = [reading.unread for reading in self._readings if reading.last_line_meant]
        told = [text for text in remarks["remarks"] if self._readings and text not in answered]
        return replace(outcome, extras=extras or None, remarks=tuple(told))

    def remove(self, function: Function, row: Floats) -> None:
        """Take out the outcome at `row`."""
        if self._id is not None:
            inputs = _record(function, row)
            self._held = [run for run in self._held if not np.array_equal(run.inputs, inputs)]
            self._store.remove(self._id, inputs)

    def _is_valid(self, run: StoredRun) -> bool:
        """Whether a stored run is valid under the present settings of the function's commands.

        A failure is valid only under the timeout and retries that it had. A value is valid while every exit
        status that was accepted then still is.
        """
        if run.outcome.failed:
            return bool(run.limits == self._limits)
        accepted = run.limits or [[0]] * len(self._statuses)
        return all(set(then) <= set(now) for then, now in zip(accepted, self._statuses, strict=False))

    def _relabelled(self, namespace: Namespace, run: StoredRun) -> RunResult | None:
        """A run of another namespace as this function's outputs, if it returned them."""
        outcome, outputs = self._with_remarks(run.outcome), self._function.outputs
        if outcome.crash:
            return replace(outcome, values=np.full(len(outputs), np.nan))
        if outcome.extras is None:
            return None
        parts = zip(namespace.outputs, records.parts(outcome.values, len(namespace.outputs)), strict=True)
        labelled = outcome.extras | {name: values if size else values[0] for name, (values, size) in parts}
        try:
            values = Function("", lambda: labelled, (), outputs).at(np.empty(0))
        except ModelError:
            return None
        return replace(outcome, values=values)

    def put(self, function: Function, row: Floats, outcome: RunResult) -> None:
        """Commit an outcome, unless a file that it depends on was being changed."""
        if self._id is None:
            return
        strict = all(statuses == [0] for statuses in self._statuses)
        limits: Any = self._limits if outcome.failed else None if strict else self._statuses
        if outcome.remarks:
            extras = {**(outcome.extras or {}), _REMARKS: {"remarks": outcome.remarks}}
            outcome = replace(outcome, extras=extras)
        self._held.append(StoredRun(_record(function, row), outcome, limits))
        watch = self._watch
        verdict = Verdict.KEEP if watch is None else watch.judge(outcome, self._seen | outcome.files)
        for name in self._seen.keys() & outcome.files.keys():
            self._seen[name] = outcome.files[name]
        if verdict is Verdict.STOP:
            self._stop(outcome)
        elif verdict is not Verdict.HOLD:
            for run in self._held:
                if watch is not None and watch.disturbed_since(run.outcome.started):
                    self._lost += 1
                else:
                    self._store.put(self._id, run)
            self._held = []

    def _stop(self, outcome: RunResult) -> None:
        assert self._watch is not None
        path, name = self._watch.trouble, self._function.name
        self._id, self._held, self._lost = None, [], 0
        if any(os.path.abspath(file) == str(path) for file in self._seen.keys() - outcome.files.keys()):
            self._notice(
                f"{path} has changed since {name!r} last read it, so the function may be using the old "
                "contents, and its evaluations are not cached. Run again in a new Python process."
            )
        else:
            self._notice(
                f"{path} changed during the run, so the result mixes two versions of {name!r}, and its "
                f"evaluations are no longer cached. Run again. {_REMEDY}"
            )

    def after_batch(self) -> None:
        """Follow what the function changes in itself."""
        if isinstance(self._match, ByFingerprint):
            self._match.drift.after_batch()

    def close(self) -> None:
        """Note the state in which the run leaves the function and its files."""
        if self._watch is None or self._id is None or not isinstance(self._match, ByFingerprint):
            return
        self._match.drift.close(self._watch.inputs())
        self._watch.close()
        self._seen |= self._watch.read_once()
        if count := self._lost + len(self._held):
            self._notice(
                f"{self._watch.trouble} was written during {counted(count, 'run')} of "
                f"{self._function.name!r}, which could therefore not be cached. {_REMEDY}"
            )


def _record(function: Function, row: Floats) -> Floats:
    return np.concatenate([row, records.ending(function.input_sizes)])
