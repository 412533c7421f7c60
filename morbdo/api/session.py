"""What the public functions share: the check of the problem, the session, and the notes on failed points."""

from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from os import PathLike
from traceback import walk_tb
from typing import Any

from morbdo.display.progress import Progress, open_progress
from morbdo.errors import MorbdoError, ProblemError
from morbdo.evaluation.budget import Budget
from morbdo.evaluation.model import Model
from morbdo.evaluation.monitor import Monitor
from morbdo.execution.session import Session
from morbdo.problem.problem import ReliabilityProblem
from morbdo.text import argument, counted

_SLOW_SECONDS = 1.0  # of one run, from which a surrogate saves more time than it takes


def check_system(problem: ReliabilityProblem, system: bool) -> None:
    """Refuse a target for the whole, where a constraint that would be part of it is a system already."""
    for j in problem.graph.systems if system else ():
        if not problem.own_targets[j]:
            raise ProblemError(
                f"{argument('system', True)} cannot take in {problem.responses[j].name!r}, which is a system "
                "already, or a sum over discrete states. Put it in one Series with the other "
                "constraints, or give it a target of its own."
            )


def check_problem(problem: Any) -> None:
    """Refuse anything but a `ReliabilityProblem`."""
    if not isinstance(problem, ReliabilityProblem):
        hint = (
            "Convert it with morbdo.from_pymoo." if hasattr(problem, "n_ieq_constr") else "State one first."
        )
        raise ProblemError(f"problem must be a morbdo.ReliabilityProblem, not {problem!r}. {hint}")


@contextmanager
def open_session(
    progress: Progress,
    cache: str | PathLike[str] | None,
    workers: int | Executor | None,
    max_calls: int | None = None,
    max_time: float | None = None,
) -> Iterator[Session]:
    """The `Session` that these options of a public function describe, with its progress on display."""
    budget = Budget(max_calls, max_time)
    with open_progress(progress) as monitor, _explaining_breakdowns():
        yield Session(cache, workers, budget, monitor)


@contextmanager
def _explaining_breakdowns() -> Iterator[None]:
    """Explain an error from SciPy, or from linear algebra, that no algorithm has handled."""
    try:
        yield
    except (ValueError, ArithmeticError, RuntimeError) as error:
        modules = [frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__)]
        ours = max(place for place, module in enumerate(modules) if module.startswith("morbdo."))
        called = modules[ours + 1 :]
        if not called or not called[0].startswith(("scipy.", "numpy.linalg")):
            raise
        raise MorbdoError(
            f"A numerical routine broke down ({error}). That happens where a function gives huge values, or "
            "leaps by many orders of magnitude. Narrow the bounds, state the limit state as a ratio or a "
            "logarithm, or try another seed."
        ) from error


def failure_notes(model: Model, failures: Mapping[str, int]) -> list[str]:
    """A note for each function that gave no finite value, or coupled system that did not converge."""
    notes: list[str] = []
    for name, count in failures.items():
        points = counted(count, "point")
        first = model.evaluator.first_failure[name]
        if name in model.calls:
            what, remedy = f"{name!r} gave NaN, infinity or no value at {points}", ""
        else:
            what = f"{name[0].upper()}{name[1:]} did not converge at {points}"
            remedy = " If it has a solution there, give the problem guesses= nearer to it."
        notes.append(f"{what}, such as {first}. Such points count as failed.{remedy}")
    return notes


def suggest_surrogate(monitor: Monitor) -> None:
    """In a call without a surrogate, have the monitor advise one, once, as soon as the runs prove slow."""

    def advise() -> None:
        budget = monitor.budget
        if budget.run_seconds > _SLOW_SECONDS:
            declare = "" if budget.slow else "declare it as morbdo.pointwise(function) and "
            monitor.on_run = lambda: None
            monitor.notice(
                f"One run of the model takes {budget.run_seconds:,.1f} s, and a search takes thousands. "
                f"For an answer from a few dozen, {declare}use {argument('surrogate', True)}."
            )

    monitor.on_run = advise
