"""Rounds of true runs: their size, their place within the caps, what they showed, and when to give up."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from morbdo.arrays import Floats
from morbdo.errors import BudgetError
from morbdo.results.surrogate import Round, beta_words
from morbdo.surrogate.candidates import Doubts, Trials
from morbdo.surrogate.runs import TrueRuns
from morbdo.surrogate.surrogate import CRASH_RISK, Surrogate
from morbdo.text import argument

MOST_RUNS = 1000  #: of one function: the time of a fit grows with their cube
_LEAST_BATCH = 4
_BATCH_SHARE = 1 / 8  # of the runs made, so that the number of fits grows only with their logarithm
_RESERVE, _RESERVE_SHARE = 8, 1 / 5  # runs kept back for a last check: at most so many, and so much of a cap
#: The error must halve within as many runs as were made before, and no fewer than these.
_PATIENCE, _PATIENCE_PER_INPUT = 30, 10
_ROUGH_RUNS = 20  # the latest runs, whose errors tell how rough a model is
_SMOOTHING = 3  # rounds, of which the median counts, since one round can be lucky

#: Takes trials and the residuals of their runs, and gives the errors that matter.
Compare = Callable[[Trials, list[dict[str, Floats]]], Doubts]


class Ending(Enum):
    """Why the loop stopped."""

    CONFIRMED = auto()
    CAPPED = auto()
    INTERRUPTED = auto()
    ROUGH = auto()
    CRASHES = auto()


@dataclass(frozen=True)
class Finding:
    """What one round showed."""

    errors: Doubts  #: `above` where the truth was higher than predicted, and `below` where it was lower
    crashed: bool  #: whether a run that the answer depends on gave no value
    recovered: bool  #: whether a run worked that was predicted to crash
    whole: bool  #: whether the caps allowed all of the round

    @property
    def error(self) -> float:
        return float(np.maximum(self.errors.above, self.errors.below).max(initial=0.0))


class Rounds:
    """The rounds for one answer.

    Attributes
    ----------
    multiple
        Every batch is a multiple of this: the user's own size, or else the number of workers.
    cut_short
        What has cut a round short, if anything: a cap, or Ctrl-C.
    """

    def __init__(self, surrogate: Surrogate, batch: int | None) -> None:
        self._surrogate, self._runs, self._batch = surrogate, surrogate.runs, batch
        self._budget = surrogate.runs.runner.budget
        self.multiple = batch or self._budget.workers
        self.history: list[Round] = []
        self.findings: list[Finding] = []
        self.cut_short: Ending | None = None

    def rounded(self, count: int) -> int:
        return self.multiple * math.ceil(count / self.multiple)

    @property
    def size(self) -> int:
        """Of the next batch."""
        return self._batch or self.rounded(max(_LEAST_BATCH, int(_BATCH_SHARE * self._runs.made)))

    def run(self, trials: Trials, compare: Compare, doubt: float, last: bool = False) -> Finding | None:
        """Run as many trials as the caps allow. Only a round that may be the `last` gets all that is left.

        The whole batch is tried first, since what a cache holds is free.
        """
        budget = self._budget
        reserve = 0 if last else reserved_runs(budget.max_calls)
        with budget.reserving(reserve, budget.run_seconds * math.ceil(reserve / budget.workers)):
            for part in (trials, trials[: int(min(budget.calls_left, len(trials)))]):
                try:
                    residuals = self._surrogate.run(part) if len(part) else []
                    break
                except BudgetError:
                    self.cut_short, residuals = self.cut_short or Ending.CAPPED, []
        if not residuals:
            return None
        lost = np.array([any(np.isnan(values).any() for values in each.values()) for each in residuals])
        finding = Finding(
            compare(part, residuals),
            crashed=bool((lost & (part.owner >= 0)).any()),
            recovered=bool((~lost & (self._surrogate.risk(part) > CRASH_RISK)).any()),
            whole=part is trials,
        )
        self.findings.append(finding)
        self.history.append(Round(self._runs.total, len(part), finding.error, doubt))
        return finding

    def latest(self, runs: int) -> list[Finding]:
        """The findings of as many of the last rounds as it takes to have so many runs."""
        counts = np.cumsum([each.tested for each in reversed(self.history)])
        return self.findings[::-1][: np.searchsorted(counts, runs) + 1]

    def telling(self, ending: Ending) -> list[Finding]:
        """The findings that tell the surrogate's error. While that is falling, only the last does."""
        return self.latest(_ROUGH_RUNS if ending is Ending.ROUGH else 1)

    @property
    def ending(self) -> Ending | None:
        """Why there can be no further round, if there cannot."""
        return self.cut_short or (Ending.ROUGH if self._stalled() else None)

    def _stalled(self) -> bool:
        """Whether the errors have stopped falling."""
        levels = [max(each.error, each.doubt) for each in self.history]
        tested = np.cumsum([each.tested for each in self.history])
        best, since = np.inf, 0
        for end in range(_SMOOTHING, len(levels) + 1):
            if (level := np.median(levels[end - _SMOOTHING : end])) < best / 2:
                best, since = level, tested[end - 1]
        inputs = max(emulator.varying for emulator in self._runs.emulators.values())
        patience = max(_PATIENCE + _PATIENCE_PER_INPUT * inputs, since)
        return bool(levels) and (tested[-1] >= since + patience or self._runs.total >= MOST_RUNS)


def reserved_runs(max_calls: int | None) -> int:
    """The runs that are kept back from a cap, to measure the error of the final answer."""
    return _RESERVE if max_calls is None else min(_RESERVE, int(_RESERVE_SHARE * max_calls))


# The record of a surrogate's runs and errors, and the warning where they did not confirm the answer.


def run_table(surrogate: Surrogate) -> dict[str, Any]:
    """The fields of `Runs`."""
    emulators = [surrogate.emulators[function.name] for function in surrogate.functions]
    own_names = [(*each.function.input_names, *each.function.output_names) for each in emulators]
    columns = {
        name: place for place, name in enumerate(dict.fromkeys(n for names in own_names for n in names))
    }
    tables = []
    for emulator, names in zip(emulators, own_names, strict=True):
        tables.append(np.full((len(emulator.rows), len(columns)), np.nan))
        tables[-1][:, [columns[name] for name in names]] = np.hstack([emulator.rows, emulator.values])
    functions = tuple(each.function.name for each in emulators for _ in each.rows)
    return {"functions": functions, "names": tuple(columns), "values": np.vstack(tables)}


def findings(rounds: Rounds) -> dict[str, Any]:
    """The fields of `Evidence` that tell of the predicted runs."""
    if not rounds.findings:
        return {"error": np.nan, "history": (), "predicted": np.empty(0), "found": np.empty(0)}
    last = rounds.findings[-1]
    return {
        "error": last.error,
        "history": tuple(rounds.history),
        "predicted": last.errors.excess,
        "found": last.errors.excess + last.errors.above - last.errors.below,
    }


def shortcoming(ending: Ending, rounds: Rounds, runs: TrueRuns, tolerance: float, consequence: str) -> str:
    """Why the answer is not confirmed, with the error, its `consequence` and the next step."""
    if not rounds.findings:
        measured = "No run was left to measure its error."
    else:
        error = beta_words(max(finding.error for finding in rounds.telling(ending)))
        doubt = beta_words(rounds.history[-1].doubt)
        measured = (
            f"Its last runs were predicted to {error} in β, and it was in doubt by {doubt}; the tolerance is "
            f"{tolerance:g}."
        )
    budget = runs.runner.budget
    caps = {"max_calls": budget.max_calls, "max_time": budget.max_time}
    cap = " or ".join(argument(name, f"{value:g}") for name, value in caps.items() if value is not None)
    go_on = (
        f"with the same {argument('cache')} no run is made again, and Kriging(data=) takes a result's runs."
    )
    cause, remedy = {
        Ending.CAPPED: (f"{cap} was reached before the surrogate was confirmed.", f"Raise the cap; {go_on}"),
        Ending.INTERRUPTED: (
            "The run was interrupted before the surrogate was confirmed.",
            f"Start it again; {go_on}",
        ),
        Ending.ROUGH: (
            "The surrogate's errors stopped falling, so the model is too rough or too noisy for it.",
            "If the model has changed since the earlier runs, leave them out. "
            * bool(runs.given)
            + "Print more digits, return each failure mode as an output of its own rather than their "
            "greatest, or narrow the bounds to keep out any pole. Otherwise allow the error with "
            f"Kriging(tolerance=), or leave out {argument('surrogate')}.",
        ),
        Ending.CRASHES: (
            "The answer borders on a region in which the model gives no value, and runs cannot place its "
            "edge to within the tolerance.",
            "Keep clear of that region with a bound or a constraint of its own, or mend the model there.",
        ),
    }[ending]
    return f"{cause} {measured} {consequence} {remedy}"
