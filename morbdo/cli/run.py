"""The command ``run``."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import morbdo
from morbdo.cli import options, terminal
from morbdo.cli.checkpoint import CheckpointWriter, answer
from morbdo.cli.folder import RunFolder
from morbdo.cli.options import (
    EXACT,
    OUTPUT,
    SEARCH,
    SEVERAL,
    TARGETS,
    Caps,
    EvaluationOptions,
    Output,
    SurrogateOptions,
)
from morbdo.cli.problems import open_problem
from morbdo.cli.terminal import ExitStatus
from morbdo.errors import BudgetError, ProblemError
from morbdo.notes import Kind, warn

if TYPE_CHECKING:
    from morbdo.problem.problem import ReliabilityProblem
    from morbdo.results.fronts import Sweep
    from morbdo.results.verification import Verdicts


def run(
    problem: str,
    /,
    *,
    beta: Annotated[list[str] | None, SEVERAL, Parameter(group=TARGETS)] = None,
    pf: Annotated[list[float] | None, SEVERAL, Parameter(group=TARGETS)] = None,
    verify: Annotated[bool, Parameter(group=TARGETS)] = False,
    system: Annotated[bool, Parameter(group=TARGETS)] = False,
    calibrate: Annotated[bool, Parameter(group=TARGETS)] = False,
    no_deterministic: Annotated[bool, Parameter(group=TARGETS)] = False,
    method: Annotated[Literal["asora", "sora", "pma", "ria"], Parameter(group=SEARCH)] = "asora",
    search: Annotated[Literal["evolution", "gradient"] | None, Parameter(group=SEARCH)] = None,
    population: Annotated[int | None, Parameter(group=SEARCH, alias="--pop-size")] = None,
    generations: Annotated[int | None, Parameter(group=SEARCH)] = None,
    points: Annotated[int | None, Parameter(group=SEARCH)] = None,
    seed: Annotated[int, Parameter(group=SEARCH)] = 0,
    start: Annotated[Path | None, Parameter(group=SEARCH)] = None,
    evaluation: EvaluationOptions = options.LOCALLY,
    caps: Caps = options.UNCAPPED,
    surrogate: SurrogateOptions = EXACT,
    out: Annotated[Path | None, Parameter(group=OUTPUT)] = None,
    overwrite: Annotated[bool, Parameter(group=OUTPUT)] = False,
    output: Output = options.TABLES,
) -> ExitStatus:
    """Find a reliable front for each target, and compare it with the deterministic one.

    Writes report.html, fronts.csv, result.json and fronts.png. Ctrl-C keeps the fronts that are finished.

    Parameters
    ----------
    problem
        A built-in name (see: morbdo list), FILE.py, or FILE.py:NAME.
    beta
        Target reliability indices, such as 2 2.6 3, or ranges such as 2:4:0.25. The default is 3.
    pf
        Targets as failure probabilities instead, such as 1e-3 1e-4.
    verify
        Check every design by sampling. Also writes verification.csv and verification.png.
    system
        Hold the event that any constraint fails to the target, rather than each one.
    calibrate
        Make the sampled failure probability meet the target, not only the first-order one.
    no_deterministic
        Skip the deterministic front, and with it the price of reliability.
    method
        How reliability enters the optimisation.
    search
        By default evolution for several objectives or discrete variables, and otherwise gradient.
    population
        Designs on a front, for evolution (100).
    generations
        The most generations, for evolution (100).
    points
        Designs on a front, for gradient (100).
    seed
        The same seed gives the same fronts.
    start
        Begin from the designs of an earlier result, or of a table.
    out
        The folder to write; by default results/PROBLEM. An earlier result there moves to a subfolder.
    overwrite
        Replace an earlier result instead.
    """
    betas = options.targets(beta, pf) or [3.0]
    if verify and not any(betas):
        raise ProblemError(
            "--verify needs a target above β = 0. To judge the deterministic designs against one, run "
            "without it, and then: morbdo verify PROBLEM RESULT --beta 3"
        )
    verdicts, began = None, time.monotonic()
    with output.guarded(), open_problem(problem) as (name, stated):
        checkpoints = CheckpointWriter(RunFolder(out or Path("results", name), overwrite), name)
        settings: dict[str, Any] = {
            "method": method,
            "search": search_settings(stated, search, population, generations, points),
        }
        settings |= {
            "calibrate": calibrate,
            "system": system,
            "deterministic": not no_deterministic,
            "start": start,
            **surrogate.keywords(),
        }
        from morbdo.cli.checking.input_warnings import before_run, in_fronts, in_statement

        # A capped run has no evaluation to spare for a screening.
        screened = before_run(stated) if caps == options.UNCAPPED else None
        for remark in (*in_statement(stated, betas), *(screened or ())):
            terminal.complain("warning", remark)  # at once: the run may be long
        try:
            with evaluation.opened() as where:
                shared = {"seed": seed, "progress": not output.quiet, **where}
                # The remarks on the fronts are given when they are saved, which Ctrl-C does not prevent.
                with terminal.without_warnings(Kind.FRONT):
                    fronts = morbdo.sweep(
                        stated, betas, callback=checkpoints, **settings, **shared, **caps.keywords()
                    )
                if fronts.fronts[-1].stopped == "interrupt":
                    raise KeyboardInterrupt(fronts.fronts[-1].message)
                checkpoints.finish()
                if verify:
                    from morbdo.cli.verdicts import most_runs

                    left = caps.keywords(most_runs(stated, fronts.calls), time.monotonic() - began)
                    verdicts = _verify(
                        stated, fronts, system=system, **shared, **left, **surrogate.keywords(fronts)
                    )
            if verdicts is not None:
                checkpoints.add(verdicts)
        except BaseException:
            checkpoints.rescue()
            raise
    for remark in in_fronts(stated, fronts.fronts) if screened is None else ():
        warn(remark)
    missed = verdicts is not None and verdicts.missed
    if missed and not calibrate:
        advice = "Sampling finds designs that miss their target. To correct that, run with --calibrate."
        warn(advice)
    answer(output, name, stated, fronts, verdicts, checkpoints.folder, evaluation.cache is not None)
    reached = all(len(front) for front in fronts.fronts)
    return ExitStatus.DONE if reached and not missed else ExitStatus.MISSED


def _verify(problem: "ReliabilityProblem", fronts: "Sweep", **options: Any) -> "Verdicts | None":
    from morbdo.cli.verdicts import verify_designs

    designs = {beta: front for beta, front in fronts.items() if beta and len(front)}
    try:
        return verify_designs(problem, designs, **options) if designs else None
    except BudgetError:
        advice = "The cap left no room for --verify. Choose a design, and check it with: morbdo verify"
        warn(advice)
        return None


def search_settings(
    problem: "ReliabilityProblem",
    name: str | None,
    population: int | None,
    generations: int | None,
    points: int | None,
) -> Any:
    """The settings object, or None for the default. A size alone implies the search that it belongs to."""
    sizes = {"pop_size": population, "generations": generations}
    evolution: dict[str, Any] = {key: value for key, value in sizes.items() if value is not None}
    evolving, tracing = name == "evolution" or bool(evolution), name == "gradient" or points is not None
    if evolving and tracing:
        raise ProblemError(
            "--population and --generations go with --search evolution, and --points with --search "
            "gradient. Give the options of one."
        )
    if tracing:
        if discrete := [variable for variable, design in problem.space.designs.items() if design.discrete]:
            given = "--search gradient" if points is None else "--points is for the gradient search, which"
            raise ProblemError(
                f"{given} cannot choose the discrete variable {discrete[0]!r}. Leave it out; --population "
                "sets the most designs on a front."
            )
        return morbdo.Gradient() if points is None else morbdo.Gradient(points)
    return morbdo.Evolution(**evolution) if evolving else None
