"""The commands that read saved results: ``compare`` and ``report``."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from morbdo.cli import options
from morbdo.cli.folder import REPORT_NAME, check_output, default_output
from morbdo.cli.options import OUTPUT, SEVERAL, Output
from morbdo.errors import ProblemError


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
