"""The commands that read saved results: ``choose``, ``compare`` and ``report``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

import morbdo
from morbdo import checks
from morbdo.cli import options
from morbdo.cli.folder import FIGURES, REPORT_NAME, check_output, default_output
from morbdo.cli.options import OUTPUT, SEVERAL, TARGETS, Output
from morbdo.errors import InfeasibleError, ProblemError

if TYPE_CHECKING:
    from morbdo.results.fronts import Front, Sweep

_FILES = (".json", ".csv", ".xlsx", ".html")


def choose(
    result: Path,
    /,
    *,
    best: str | None = None,
    knee: bool = False,
    row: int | None = None,
    cap: Annotated[list[str] | None, SEVERAL] = None,
    beta: Annotated[float | None, Parameter(group=TARGETS)] = None,
    pf: Annotated[float | None, Parameter(group=TARGETS)] = None,
    out: Annotated[list[Path] | None, SEVERAL, Parameter(group=OUTPUT)] = None,
    output: Output = options.TABLES,
) -> None:
    """Choose one design from a saved result.

    Parameters
    ----------
    result
        A result.json, or the folder of a run.
    best
        The objective in which it is to be best; by default the first.
    knee
        Take the balanced design instead, beyond which a gain in one objective costs more in the others.
    row
        Take the design with this row number instead.
    cap
        The worst value allowed in an objective, such as deflection=4.
    beta
        The target whose front to choose from; by default the highest.
    pf
        That target as a failure probability instead.
    out
        Files to write: the design as .json, .csv, .xlsx or .html; or the fronts with the design marked, as
        .png, .svg or .pdf.
    """
    from morbdo.tables.write import records

    if (best is not None) + knee + (row is not None) > 1 or (cap and row is not None):
        raise ProblemError("Give one of --best, --knee and --row; --cap goes with the first two.")
    written = [check_output(path, (*_FILES, *FIGURES), [result]) for path in out or ()]
    fronts, caps = morbdo.load(result), options.named_numbers(cap, "--cap", "objective", "deflection=4")
    front = _front(fronts, checks.target(beta, pf))
    if row is not None:
        chosen = front.numbered([row])
    else:
        chosen = front.knee(caps) if knee else front.best(best, caps)
    for path in out or ():
        if path.suffix.lower() in FIGURES:
            from morbdo.figures.canvas import new_figure, save_figure

            fronts.plot(figure := new_figure(), mark=chosen)
            save_figure(figure, path)
        else:
            chosen.save(path)
    document = {
        "beta": chosen.beta,
        "row": int(chosen.rows[0]),
        "design": records(chosen.columns())[0],
        "files": [str(path) for path in out or ()],
    }
    output.answer(document, chosen.table(), "\n".join(written))


def _front(result: "Front | Sweep", target: float | None) -> "Front":
    """It never falls back on a lower target, whose designs the user might take for more reliable ones."""
    from morbdo.results.fronts import front_at, fronts_of

    fronts: tuple[Front, ...] = fronts_of(result)
    front: Front = fronts[-1] if target is None else front_at(result, target)
    if not len(front):
        others = ", ".join(f"{other.beta:g}" for other in fronts if len(other))
        remedy = f" There are designs for --beta {others}." if others else ""
        raise InfeasibleError(f"The front for β = {front.beta:g} has no design. {front.message}{remedy}")
    return front


def compare(
    *results: Path,
    objectives: Annotated[list[str] | None, SEVERAL] = None,
    maximize: Annotated[list[str] | None, SEVERAL] = None,
    encoding: str | None = None,
    out: Annotated[Path | None, Parameter(group=OUTPUT)] = None,
    output: Output = options.TABLES,
) -> None:
    """Compare saved runs, and fronts from other tools, with the first front given.

    Parameters
    ----------
    results
        Each a result.json, the folder of a run, or a table (CSV or .xlsx) with a column for each objective.
    objectives
        Those to compare; by default all. Needed if there are only tables.
    maximize
        Those that are maximised, if there are only tables.
    encoding
        That of the CSV files, such as cp1251 or gbk; by default it is detected.
    out
        Also write the comparison to this .csv or .xlsx file.
    """
    if not results:
        raise ProblemError("Give compare one result or more, such as: morbdo compare results/two-bar-truss")
    from morbdo.files import sources
    from morbdo.tables.write import records

    written = [check_output(out, (".csv", ".xlsx"), results)] if out else []
    comparison = sources.compare(results, objectives, maximize, encoding)
    if out:
        comparison.save(out)
    output.answer({"comparison": records(comparison.columns())}, comparison.table(), *written)


def report(
    *results: Path,
    out: Annotated[list[Path] | None, SEVERAL, Parameter(group=OUTPUT)] = None,
    output: Output = options.TABLES,
) -> None:
    """Write saved results as one HTML page, to explore and to send.

    Parameters
    ----------
    results
        Each a result.json or the folder of a run. Several must have the same objectives.
    out
        Files to write: .html, or for one result an .xlsx workbook too. By default report.html, beside one
        result or here for several.
    """
    if not results:
        raise ProblemError("Give report one result or more, such as: morbdo report results/two-bar-truss")
    from morbdo.disk import write_bytes
    from morbdo.files.sources import read_results
    from morbdo.report.html import report_html
    from morbdo.report.workbook import result_workbook

    opened = read_results(results)
    paths = out or [default_output(results, REPORT_NAME)]
    formats = (".html", ".xlsx") if len(opened) == 1 else (".html",)
    written = [check_output(path, formats, results) for path in paths]
    for path in paths:
        is_page = path.suffix.lower() == ".html"
        write_bytes(path, report_html(opened) if is_page else result_workbook(*opened.values()))
    output.answer({"files": [str(path) for path in paths]}, "\n".join(written))
