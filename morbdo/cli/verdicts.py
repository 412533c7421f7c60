"""What ``morbdo verify`` and ``morbdo run --verify`` share: verifying several targets, and the output."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import morbdo
from morbdo.api.designs import Designs
from morbdo.api.identity import digests
from morbdo.cli.folder import FIGURES, check_output
from morbdo.display.progress import open_progress
from morbdo.errors import ProblemError
from morbdo.evaluation.budget import Budget
from morbdo.files.result_file import is_result
from morbdo.problem.description import check_same_problem, describe
from morbdo.problem.function import JACOBIAN
from morbdo.problem.problem import ReliabilityProblem
from morbdo.results.base import TABLE_FORMATS
from morbdo.results.fronts import Front
from morbdo.results.verification import Verdicts, Verification

_RESULT_FORMATS = (".html", ".json")  # files that hold a result with its verdicts


def verify_designs(
    problem: ReliabilityProblem, designs: Mapping[float, Designs | Front], progress: bool, **options: Any
) -> Verdicts:
    """Verify each target's designs, under one progress display and within one pair of caps."""
    parts: dict[float, Verification] = {}
    sizes = [len(given) for given in designs.values()]
    budget = Budget(options.get("max_calls"), options.get("max_time"))
    budget.govern(problem.graph.functions)
    with open_progress(progress) as monitor:
        for place, (beta, given) in enumerate(designs.items()):
            caps = budget.share(sizes[place], of=sum(sizes[place:])).keywords()
            with monitor.stage(f"β = {beta:.4g}"):
                found = morbdo.verify(problem, given, beta=beta, progress=monitor, **options | caps)
            parts[beta] = replace(found, names=given.names if isinstance(given, Designs) else ())
            budget.calls.update(found.calls)
            if found.surrogate is not None:  # the next target goes on from these runs
                options["surrogate"] = replace(options["surrogate"], data=found)
    return Verdicts(parts)


def check_outputs(paths: Sequence[Path], designs: Path, own_targets: bool) -> list[str]:
    """Refuse what ``verify`` could not write, before any work. Returns the lines that report the files."""
    for path in paths:
        if path.suffix.lower() in _RESULT_FORMATS and not (own_targets and is_result(designs)):
            raise ProblemError(
                f"--out {path} is a result with its verdicts, so it needs a result rather than a table, "
                "verified at its own targets: without --beta, --pf or --system."
            )
    return [check_output(path, (*TABLE_FORMATS, *_RESULT_FORMATS, *FIGURES), [designs]) for path in paths]


def check_problem_of(designs: Iterable[Designs], problem: ReliabilityProblem, paths: Sequence[Path]) -> None:
    """Refuse, before any work, to add to a result the verdicts of another problem than its own."""
    if any(path.suffix.lower() in _RESULT_FORMATS for path in paths):
        description, found = describe(problem), digests(problem)
        for front in (front for given in designs for front in given.fronts):
            check_same_problem(front, description, found)


def write_outputs(verdicts: Verdicts, paths: Sequence[Path], designs: Path) -> None:
    """Write the verdicts as tables and figures, and as the result in the file `designs` with them added.

    The result is written last, since it is refused if the problem has changed since it was solved.
    """
    for path in sorted(paths, key=lambda path: path.suffix.lower() in _RESULT_FORMATS):
        if path.suffix.lower() in _RESULT_FORMATS:
            morbdo.load(designs).verified(*verdicts.parts.values()).save(path)
        else:
            (verdicts.save_figure if path.suffix.lower() in FIGURES else verdicts.save)(path)


def most_runs(problem: ReliabilityProblem, calls: Mapping[str, int]) -> int:
    """How much of --max-calls these calls have used: the count of the capped function that has run most."""
    slow = [function.name for function in problem.graph.functions if function.declared_pointwise]
    return max((calls.get(name, 0) + calls.get(name + JACOBIAN, 0) for name in slow or calls), default=0)
