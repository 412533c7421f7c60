"""The command ``sensitivity``."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

import morbdo
from morbdo import checks
from morbdo.cli import options
from morbdo.cli.folder import FIGURES, check_output
from morbdo.cli.options import EXACT, OUTPUT, TARGETS, Caps, EvaluationOptions, Output, SurrogateOptions
from morbdo.cli.problems import open_problem
from morbdo.errors import ProblemError

if TYPE_CHECKING:
    from morbdo.api.designs import Designs
    from morbdo.results.sensitivity import Sensitivity


def sensitivity(
    problem: str,
    designs: Path,
    /,
    *,
    row: Annotated[list[int] | None, options.SEVERAL, Parameter(group=options.INPUT)] = None,
    objective: Annotated[str | None, Parameter(group=TARGETS)] = None,
    characteristic: Annotated[list[str] | None, options.SEVERAL, Parameter(group=TARGETS)] = None,
    encoding: options.Encoding = None,
    beta: Annotated[float | None, Parameter(group=TARGETS)] = None,
    pf: Annotated[float | None, Parameter(group=TARGETS)] = None,
    system: Annotated[bool, Parameter(group=TARGETS)] = False,
    evaluation: EvaluationOptions = options.LOCALLY,
    caps: Caps = options.UNCAPPED,
    surrogate: SurrogateOptions = EXACT,
    out: Annotated[list[Path] | None, options.SEVERAL, Parameter(group=OUTPUT)] = None,
    output: Output = options.TABLES,
) -> None:
    """Show what drives the risk of designs, and what a higher target or less scatter is worth.

    Parameters
    ----------
    problem
        A built-in name, FILE.py, or FILE.py:NAME.
    designs
        A table (CSV or .xlsx) with a column for each design variable, a result.json, or the folder of a run.
    row
        Only these designs, counted from 0 for their target. A single one is shown in full.
    objective
        The one to price; by default the first.
    characteristic
        Take partial factors against these quantiles rather than the means, such as fy=0.05 Q=0.98.
    encoding
        That of a CSV table, such as cp1251 or gbk; by default it is detected.
    beta
        The target. Of several fronts it chooses one; by default that is the most reliable.
    pf
        The target as a failure probability instead.
    system
        Price the target of the whole system. The designs of a run with --system are priced so anyway.
    out
        Files to write: .csv or .xlsx for every figure of every design; .png, .svg or .pdf for a plot.
    """
    from morbdo.cli.designs import by_target
    from morbdo.cli.summary import cost_line
    from morbdo.tables.write import records

    asked = checks.target(beta, pf)
    fractiles = options.named_numbers(characteristic, "--characteristic", "variable", "fy=0.05")
    written = [check_output(path, (".csv", ".xlsx", *FIGURES), [designs]) for path in out or ()]
    with output.guarded(), open_problem(problem) as (_, stated):
        groups = by_target(designs, stated, None, encoding)
        target = _chosen_target(list(groups), asked, designs)
        with evaluation.opened() as where:
            given: dict[str, Any] = {
                "objective": objective,
                "characteristic": fractiles or None,
                "system": system or None,
                "progress": not output.quiet,
            }
            given |= {"beta": target if asked is None else asked, **caps.keywords(), **surrogate.keywords()}
            found = _of_rows(stated, groups[target], row, **given, **where)
    for path in out or ():
        _write(found, path)
    # The notes were raised as warnings.
    table = (
        replace(found, notes=()).table().noted(cost_line(stated, found.calls, evaluation.cache is not None))
    )
    document = {"objective": found.objective, "designs": records(found.columns())}
    output.answer(document, table, "\n".join(written))


def _chosen_target(targets: list[float], asked: float | None, path: Path) -> float:
    """Of the targets that the file has designs for, the one to take them from."""
    from morbdo.optimize.sensitivity import BINDING

    if asked is None or len(targets) == 1:
        return max(targets)
    nearest = min(targets, key=lambda target: abs(target - asked))
    if abs(nearest - asked) > BINDING:
        known = ", ".join(f"{target:g}" for target in targets)
        raise ProblemError(f"{path} has no designs for β = {asked:g}. Give --beta one of {known}.")
    return nearest


def _of_rows(problem: Any, designs: "Designs", rows: list[int] | None, **keywords: Any) -> "Sensitivity":
    """For all the designs, or for some of them."""
    import numpy as np

    count = len(designs)
    if outside := [row for row in rows or () if not -count <= row < count]:
        raise ProblemError(f"There is no row {outside[0]}: the designs have the rows 0 to {count - 1}.")
    kept = np.zeros(count, dtype=bool)
    kept[rows or slice(None)] = True
    chosen = designs.take(kept)
    found = morbdo.sensitivity(problem, chosen, **keywords)
    return found if chosen.front else replace(found, taken=np.flatnonzero(kept), names=chosen.names)


def _write(found: "Sensitivity", path: Path) -> None:
    if path.suffix.lower() not in FIGURES:
        found.save(path)
        return
    from morbdo.figures.canvas import new_figure, save_figure

    found.plot(figure := new_figure())
    save_figure(figure, path)
