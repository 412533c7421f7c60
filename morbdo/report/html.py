"""The report as one HTML file, which needs nothing else and asks nothing of the network."""

import re
from collections.abc import Mapping
from importlib import resources

import jinja2

from morbdo.report import record
from morbdo.report.overview import Overview
from morbdo.report.payload import evidence, payload
from morbdo.results.fronts import Result, fronts_of
from morbdo.version import __version__

_PAGE = resources.files(__package__) / "page"
# Each needs only those before it.
_SCRIPTS = (
    "format",
    "designs",
    "state",
    "controls",
    "traces",
    "charts",
    "download",
    "card",
    "table",
    "evidence",
    "print",
    "main",
)
_STYLES = ("report", "explorer", "print")
_MODULE_WORDS = re.compile(r"^import [^;]*;\n|^export ", re.MULTILINE)


def report_html(results: Mapping[str, Result]) -> bytes:
    """The page for name → result."""
    overview = Overview(results)
    designs = any(len(front) for _, front in overview.fronts)
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_source),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    page = environment.get_template("report.html").render(
        overview=overview,
        prices=record.price_table(overview).noted(*record.survival(overview)),
        records=[_record(name, result) for name, result in results.items()],
        data=payload(overview) if designs else None,
        style="".join(_source(f"{name}.css") for name in _STYLES),
        script=_script(),
        plotly=_plotly() if designs else "",
        version=__version__,
    )
    return page.encode(errors="backslashreplace")


def _record(name: str, result: Result) -> dict[str, object]:
    fronts = fronts_of(result)
    return {
        "name": name,
        "described": bool(fronts[0].description),
        "problem": record.problem_tables(fronts[0]),
        "evidence": record.evidence_tables(fronts),
        "predictions": evidence(fronts),
        "run": [record.cost_table(fronts), record.settings_table(fronts[-1])],
    }


def _source(name: str) -> str:
    return (_PAGE / name).read_text(encoding="utf-8")


def _script() -> str:
    """The modules as one, since a page that is a single file cannot import them."""
    return "\n".join(_MODULE_WORDS.sub("", _source(f"{name}.js")) for name in _SCRIPTS)


def _plotly() -> str:
    from plotly.offline import get_plotlyjs

    return str(get_plotlyjs())
