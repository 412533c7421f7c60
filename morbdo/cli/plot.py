"""The command ``plot``."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from morbdo.cli import options
from morbdo.cli.folder import FIGURES, PlotKind, check_output, default_output
from morbdo.cli.options import OUTPUT, SEVERAL, Output
from morbdo.errors import InfeasibleError, ProblemError

if TYPE_CHECKING:
    from morbdo.results.fronts import Front, Result

_OPTIONS = {
    "fronts": ("objectives", "mark"),
    "parallel": ("objectives", "mark"),
    "price": ("objectives",),
    "variables": ("variables", "mark"),
    "convergence": (),
}


def plot(
    *results: Path,
    kind: PlotKind = "fronts",
    beta: Annotated[list[str] | None, SEVERAL] = None,
    objectives: Annotated[list[str] | None, SEVERAL] = None,
    variables: Annotated[list[str] | None, SEVERAL] = None,
    mark: Annotated[list[str] | None, SEVERAL] = None,
    out: Annotated[list[Path] | None, SEVERAL, Parameter(group=OUTPUT)] = None,
    output: Output = options.TABLES,
) -> None:
    """Draw a saved result as PNG, SVG or PDF, or several over each other.

    Parameters
    ----------
    results
        Each a result.json, or the folder of a run.
    kind
        The fronts, the same as parallel coordinates, the price of reliability against beta, the design
        variables along the front, or the shortfall by cycle.
    beta
        The fronts to draw beside the deterministic one; by default all.
    objectives
        The objectives to show, for fronts, parallel and price.
    variables
        The design variables to show, for variables.
    mark
        Designs to ring: row numbers on the first result's highest front, or a .json file from choose.
    out
        Files to write; by default KIND.png, beside one result or here for several.
    """
    if not results:
        raise ProblemError("Give plot one result or more, such as: morbdo plot results/two-bar-truss")
    given = {"objectives": objectives, "variables": variables, "mark": mark}
    for option in (name for name, value in given.items() if value is not None and name not in _OPTIONS[kind]):
        raise ProblemError(f"--{option} does not apply to --kind {kind}. Leave it out, or change the kind.")
    if kind == "variables" and len(results) > 1:
        raise ProblemError("--kind variables draws one result at a time.")
    from morbdo.figures.canvas import new_figure, save_figure
    from morbdo.files.sources import read_results

    fronts = _overlaid(read_results(results), options.targets(beta, None))
    if kind != "convergence" and not any(map(len, fronts)):
        raise InfeasibleError(f"{results[0]} has no design to draw. {fronts[0].message}")
    paths = out or [default_output(results, f"{kind}.png")]
    written = [check_output(path, FIGURES, results) for path in paths]
    arguments: dict[str, Any] = {**given, "mark": _marked(fronts, mark) if mark else None}
    if kind in ("fronts", "parallel"):
        fronts.sort(key=lambda front: front.beta)  # the most reliable are drawn last, over the others
    _drawing(kind)(fronts, figure := new_figure(), *(arguments[name] for name in _OPTIONS[kind]))
    for path in paths:
        save_figure(figure, path)
    output.answer({"files": [str(path) for path in paths]}, "\n".join(written))


def _drawing(kind: PlotKind) -> Any:
    from morbdo.figures import fronts, trends, variables

    return {
        "fronts": fronts.plot_fronts,
        "parallel": fronts.plot_parallel,
        "price": trends.plot_price,
        "variables": variables.plot_variables,
        "convergence": trends.plot_convergence,
    }[kind]


def _overlaid(results: Mapping[str, "Result"], betas: list[float] | None) -> list["Front"]:
    """The fronts to draw, each titled by its result, with the objectives of the first in its order."""
    from morbdo.files.sources import check_same_objectives
    from morbdo.results.fronts import fronts_of

    check_same_objectives(results)
    first, drawn = fronts_of(next(iter(results.values())))[0], []
    for name, result in results.items():
        for front in _selected(result, betas):
            F = front.F[:, [front.objectives.index(objective) for objective in first.objectives]]
            drawn.append(
                replace(front, title=name, F=F, objectives=first.objectives, maximized=first.maximized)
            )
    return drawn


def _selected(result: "Result", betas: list[float] | None) -> list["Front"]:
    """The deterministic front and those for `betas`."""
    from morbdo.results.fronts import front_at, fronts_of

    kept = {0.0, *(front_at(result, beta).beta for beta in betas or ())}
    return [front for front in fronts_of(result) if betas is None or front.beta in kept]


def _marked(fronts: list["Front"], words: list[str]) -> "Front":
    from morbdo.files.result_file import load
    from morbdo.results.fronts import fronts_of

    if all(word.isdecimal() for word in words):
        own = [front for front in fronts if front.title == fronts[0].title]
        return ([front for front in own if len(front)] or own)[-1].numbered([int(word) for word in words])
    if len(words) > 1:
        raise ProblemError(f"--mark takes row numbers or one file, not {' '.join(words)}.")
    return fronts_of(load(words[0]))[-1]
