"""What every public function does around its work: open the model, show progress, pass on warnings."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from morbdo.api.progress import Progress as Progress
from morbdo.api.progress import open_progress as open_progress
from morbdo.arrays import Floats
from morbdo.errors import ProblemError
from morbdo.execution.runners import open_runner
from morbdo.model.budget import Budget
from morbdo.model.model import Model
from morbdo.model.monitor import Monitor, warn_caller
from morbdo.model.problem import ReliabilityProblem


def check_problem(problem: Any) -> None:
    """Refuse anything but a `ReliabilityProblem`."""
    if not isinstance(problem, ReliabilityProblem):
        hint = (
            "Convert it with morbdo.from_pymoo." if hasattr(problem, "n_ieq_constr") else "State one first."
        )
        raise ProblemError(f"problem must be a morbdo.ReliabilityProblem, not {problem!r}. {hint}")


@contextmanager
def open_model(
    problem: ReliabilityProblem,
    cache: Any,
    workers: Any,
    centre: Floats | None = None,
    objectives: bool = True,
    *,
    budget: Budget | None = None,
    monitor: Monitor | None = None,
) -> Iterator[Model]:
    """The problem's `Model`, with its cache and workers open. `monitor` comes from `open_progress`."""
    with open_runner(problem, cache, workers, budget, monitor) as runner:
        yield Model(problem, runner, centre, objectives)


def failure_notes(model: Model, failures: Mapping[str, int]) -> list[str]:
    """A note for each function that gave no finite value somewhere."""
    notes = []
    for name, count in failures.items():
        points = f"{count:,} point{'s' * (count != 1)}"
        first = model.evaluator.first_failure[name]
        if name in model.calls:
            what, remedy = f"{name!r} gave NaN, infinity or no value at {points}", ""
        else:
            what = f"{name[0].upper()}{name[1:]} did not converge at {points}"
            remedy = " If it has a solution there, give the problem guesses= nearer to it."
        notes.append(f"{what}, such as {first}. Such points count as failed.{remedy}")
    return notes


def warn(notes: tuple[str, ...]) -> None:
    """Raise each note as a warning at the line that called the public function."""
    for note in notes:
        warn_caller(note)
