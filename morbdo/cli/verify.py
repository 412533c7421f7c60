"""The command ``verify``."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import morbdo
from morbdo import checks
from morbdo.cli import options
from morbdo.cli.folder import check_output
from morbdo.cli.options import OUTPUT, SAMPLING, TARGETS, Evaluation, Output
from morbdo.cli.problems import open_problem
from morbdo.cli.terminal import Status
from morbdo.errors import InfeasibleError, MorbdoWarning, ProblemError

if TYPE_CHECKING:
    from morbdo.arrays import Floats
    from morbdo.model.problem import ReliabilityProblem


def verify(
    problem: str,
    designs: Path,
    /,
    *,
    beta: Annotated[float | None, Parameter(group=TARGETS)] = None,
    pf: Annotated[float | None, Parameter(group=TARGETS)] = None,
    tolerance: Annotated[float, Parameter(group=TARGETS)] = 0.2,
    method: Annotated[Literal["importance", "monte-carlo"], Parameter(group=SAMPLING)] = "importance",
    cov: Annotated[float, Parameter(group=SAMPLING)] = 0.05,
    budget: Annotated[int | None, Parameter(group=SAMPLING)] = None,
    seed: Annotated[int, Parameter(group=SAMPLING)] = 0,
    evaluation: Evaluation = options.LOCALLY,
    out: Annotated[list[Path] | None, options.SEVERAL, Parameter(group=OUTPUT)] = None,
    output: Output = options.TABLES,
) -> Status:
    """Measure the failure probabilities of designs by sampling, and judge them.

    Parameters
    ----------
    problem
        A built-in name, FILE.py, or FILE.py:NAME.
    designs
        A CSV table with a column for each design variable, a result.json, or the folder of a run.
    beta
        The target for every design. By default each design's own, or else 3.
    pf
        The target as a failure probability instead.
    tolerance
        The fraction by which a probability may exceed its target and still meet it.
    method
        Sample around the most probable points, or crudely.
    cov
        The precision to sample to, as a coefficient of variation.
    budget
        The most samples for one probability.
    seed
        The same seed gives the same samples.
    out
        Files to write: .csv for every figure of every design; .png, .svg or .pdf for a plot.
    """
    from morbdo.cli.verdicts import verify_designs
    from morbdo.report.columns import records

    target = checks.target(beta, pf)
    written = [check_output(path, (".csv", ".png", ".svg", ".pdf"), [designs]) for path in out or ()]
    sampling = {"method": method, "cov": cov, "budget": budget, "tolerance": tolerance, "seed": seed}
    with output.guarded(), open_problem(problem) as (_, stated):
        groups = _by_target(designs, stated, target)
        with evaluation.opened() as where:
            verdicts = verify_designs(stated, groups, not output.quiet, **sampling, **where)
    for path in out or ():
        (verdicts.save if path.suffix.lower() == ".csv" else verdicts.save_figure)(path)

    # The notes were raised as warnings, and the rule need be stated only once.
    tables: list[Any] = [replace(part, notes=()).table() for part in verdicts.parts.values()]
    if len(tables) > 1:
        tables = [*(replace(table, notes=table.notes[1:]) for table in tables), verdicts.table()]
    document = {"verification": verdicts.tallies(), "designs": records(verdicts.columns())}
    output.answer(document, *tables, *["\n".join(written)] * bool(written))
    return Status.MISSED if verdicts.missed else Status.DONE


def _by_target(path: Path, problem: "ReliabilityProblem", target: float | None) -> "dict[float, Floats]":
    """Target → designs. Deterministic designs among reliable ones are left out, unless a target is given."""
    import numpy as np

    from morbdo.api.designs import as_designs
    from morbdo.api.solve import DEFAULT_BETA
    from morbdo.report.files import is_result
    from morbdo.report.reading import read_designs

    if is_result(path):
        result = morbdo.load(path)
        fronts = result.fronts if isinstance(result, morbdo.Sweep) else (result,)
        if missing := [name for name in problem.space.design_names if name not in fronts[0].variables]:
            raise ProblemError(
                f"{path} has no design variable {missing[0]!r}. Give the problem that it was made from."
            )
        groups = {front.beta: as_designs(problem, front) for front in fronts if len(front)}
        if not groups or (list(groups) == [0] and len(fronts) > 1 and target is None):
            raise InfeasibleError(f"{path} has no designs that meet a target. {fronts[-1].message}")
    else:
        found = read_designs(path, problem, targets=target is None)
        groups = {DEFAULT_BETA if beta is None else beta: X for beta, X in found.items()}

    X, space = np.vstack(list(groups.values())), problem.space
    slack = 1e-6 * (space.upper - space.lower)
    for row, column in np.argwhere((space.lower - slack > X) | (space.upper + slack < X))[:1]:
        message = (
            f"{path} has {space.design_names[column]} = {X[row, column]:g}, outside its bounds of "
            f"{space.lower[column]:g} to {space.upper[column]:g}. Check its unit and its decimal mark."
        )
        warnings.warn(message, MorbdoWarning, stacklevel=1)
    if target is not None:
        return {target: X}
    return {beta: rows for beta, rows in groups.items() if beta} or groups
