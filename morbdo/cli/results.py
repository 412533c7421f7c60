"""The commands that read saved results: ``compare`` and ``plot``."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import morbdo
from morbdo.cli import options
from morbdo.cli.folder import PlotKind, check_output
from morbdo.cli.options import OUTPUT, SEVERAL, Output
from morbdo.errors import InfeasibleError, ProblemError


def compare(
    *results: Path,
    objectives: Annotated[list[str] | None, SEVERAL] = None,
    maximize: Annotated[list[str] | None, SEVERAL] = None,
    out: Annotated[Path | None, Parameter(group=OUTPUT)] = None,
    output: Output = options.TABLES,
) -> None:
    """Compare saved runs, and fronts from other tools, with the first front given.

    Parameters
    ----------
    results
        Each a result.json, the folder of a run, or a CSV table with a column for each objective.
    objectives
        Those to compare; by default all. Needed if there are only CSV tables.
    maximize
        Those that are maximised, if there are only CSV tables.
    out
        Also write the comparison to this .csv file.
    """
    if not results:
        raise ProblemError("Give compare one result or more, such as: morbdo compare results/two-bar-truss")
    from morbdo.api.results import Comparison
    from morbdo.files import sources
    from morbdo.tables.columns import records

    written = [check_output(out, (".csv",), results)] if out else []
    comparison = Comparison._of(sources.compare(results, objectives, maximize))
    if out:
        comparison.save(out)
    output.answer({"comparison": records(comparison.columns())}, comparison.table(), *written)


def plot(
    result: Path,
    /,
    *,
    kind: PlotKind = "fronts",
    beta: Annotated[list[str] | None, SEVERAL] = None,
    objectives: Annotated[list[str] | None, SEVERAL] = None,
    variables: Annotated[list[str] | None, SEVERAL] = None,
    out: Annotated[list[Path] | None, SEVERAL, Parameter(group=OUTPUT)] = None,
    output: Output = options.TABLES,
) -> None:
    """Draw a saved result as PNG, SVG or PDF.

    Parameters
    ----------
    result
        A result.json, or the folder of a run.
    kind
        The fronts, the same as parallel coordinates, the price of reliability against beta, the design
        variables along the front, or the shortfall by cycle.
    beta
        The fronts to draw beside the deterministic one; by default all.
    objectives
        The objectives to show, for fronts, parallel and price.
    variables
        The design variables to show, for variables.
    out
        Files to write; by default KIND.png beside the result.
    """
    from morbdo.figures import canvas
    from morbdo.files.result_file import RESULT_NAME

    method, takes = {
        "fronts": ("plot", "objectives"),
        "parallel": ("plot_parallel", "objectives"),
        "price": ("plot_price", "objectives"),
        "variables": ("plot_variables", "variables"),
        "convergence": ("plot_convergence", None),
    }[kind]
    given = {"objectives": objectives, "variables": variables}
    names = {option: value for option, value in given.items() if value is not None}
    for option in names.keys() - {takes}:
        raise ProblemError(f"--{option} does not apply to --kind {kind}. Leave it out, or change the kind.")

    file = result / RESULT_NAME if result.is_dir() else result
    fronts = _selected(morbdo.load(file), options.targets(beta, None))
    each = fronts.fronts if isinstance(fronts, morbdo.Sweep) else (fronts,)
    if kind != "convergence" and not any(map(len, each)):
        raise InfeasibleError(f"{file} has no design to draw. {each[0].message}")
    paths = out or [file.with_name(f"{file.stem}-" * (file.name != RESULT_NAME) + f"{kind}.png")]
    written = [check_output(path, canvas.FORMATS, [file]) for path in paths]
    figure = canvas.new_figure()
    getattr(fronts, method)(figure, **names)
    for path in paths:
        canvas.save_figure(figure, path)
    output.answer({"files": [str(path) for path in paths]}, "\n".join(written))


def _selected(result: Any, betas: list[float] | None) -> Any:
    """The result with only the deterministic front and those for `betas`."""
    if betas is None:
        return result
    if not isinstance(result, morbdo.Sweep):
        raise ProblemError(f"This result is one front, for β = {result.beta:g}, so leave out --beta.")
    try:
        kept = {0.0, *(result[beta].beta for beta in betas)}
    except KeyError as error:
        raise ProblemError(error.args[0]) from None
    return replace(result, fronts=tuple(front for front in result.fronts if front.beta in kept))
