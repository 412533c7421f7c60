"""The command ``verify``."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from morbdo import checks
from morbdo.cli import options
from morbdo.cli.options import (
    EXACT,
    OUTPUT,
    SAMPLING,
    TARGETS,
    Caps,
    EvaluationOptions,
    Output,
    SurrogateOptions,
)
from morbdo.cli.problems import open_problem
from morbdo.cli.terminal import ExitStatus


def verify(
    problem: str,
    designs: Path,
    /,
    *,
    beta: Annotated[float | None, Parameter(group=TARGETS)] = None,
    pf: Annotated[float | None, Parameter(group=TARGETS)] = None,
    system: Annotated[bool, Parameter(group=TARGETS)] = False,
    tolerance: Annotated[float, Parameter(group=TARGETS)] = 0.2,
    method: Annotated[Literal["importance", "monte-carlo"], Parameter(group=SAMPLING)] = "importance",
    cov: Annotated[float, Parameter(group=SAMPLING)] = 0.05,
    budget: Annotated[int | None, Parameter(group=SAMPLING)] = None,
    encoding: options.Encoding = None,
    seed: Annotated[int, Parameter(group=SAMPLING)] = 0,
    evaluation: EvaluationOptions = options.LOCALLY,
    caps: Caps = options.UNCAPPED,
    surrogate: SurrogateOptions = EXACT,
    out: Annotated[list[Path] | None, options.SEVERAL, Parameter(group=OUTPUT)] = None,
    output: Output = options.TABLES,
) -> ExitStatus:
    """Measure the failure probabilities of designs by sampling, and judge them.

    Parameters
    ----------
    problem
        A built-in name, FILE.py, or FILE.py:NAME.
    designs
        A table (CSV or .xlsx) with a column for each design variable, a result.json, or the folder of a run.
    beta
        The target for every design. By default each design's own, or else 3.
    pf
        The target as a failure probability instead.
    system
        Judge the event that any constraint fails. The designs of a run with --system are judged so anyway,
        also from its tables.
    tolerance
        The fraction by which a probability may exceed its target and still meet it.
    method
        Sample around the most probable points, or crudely.
    cov
        The precision to sample to, as a coefficient of variation.
    budget
        The most samples for one probability.
    encoding
        That of a CSV table, such as cp1251 or gbk; by default it is detected.
    seed
        The same seed gives the same samples.
    out
        Files to write: .csv or .xlsx for every figure of every design; .png, .svg or .pdf for a plot;
        .html or .json for the result with its verdicts.
    """
    from morbdo.cli.designs import by_target
    from morbdo.cli.summary import cost_line
    from morbdo.cli.verdicts import check_outputs, check_problem_of, verify_designs, write_outputs
    from morbdo.tables.write import records

    target = checks.target(beta, pf)
    written = check_outputs(out or (), designs, own_targets=target is None and not system)
    sampling = {"method": method, "cov": cov, "budget": budget, "tolerance": tolerance, "seed": seed}
    with output.guarded(), open_problem(problem) as (_, stated):
        groups = by_target(designs, stated, target, encoding)
        check_problem_of(groups.values(), stated, out or ())
        with evaluation.opened() as where:
            judging = {"system": system or None, **sampling, **caps.keywords(), **surrogate.keywords()}
            verdicts = verify_designs(stated, groups, not output.quiet, **judging, **where)
    write_outputs(verdicts, out or (), designs)

    # The notes were raised as warnings, and the rule need be stated only once.
    tables: list[Any] = [replace(part, notes=()).table() for part in verdicts.parts.values()]
    if len(tables) > 1:
        tables = [*(replace(table, notes=table.notes[1:]) for table in tables), verdicts.table()]
    tables[-1] = tables[-1].noted(cost_line(stated, verdicts.calls, evaluation.cache is not None))
    document = {"verification": verdicts.by_target(), "designs": records(verdicts.columns())}
    output.answer(document, *tables, "\n".join(written))
    return ExitStatus.MISSED if verdicts.missed else ExitStatus.DONE
