"""The command ``choose``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

import morbdo
from morbdo import checks
from morbdo.cli import options
from morbdo.cli.folder import FIGURES, check_output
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
    fronts, caps = morbdo.load(result), _caps(cap or [])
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
    output.answer(document, chosen.table(), *["\n".join(written)] * bool(written))


def _front(result: "Front | Sweep", target: float | None) -> "Front":
    """It never falls back on a lower target, whose designs the user might take for more reliable ones."""
    from morbdo.results.fronts import front_at, fronts_of

    fronts: tuple[Front, ...] = fronts_of(result)
    front: Front = fronts[-1] if target is None else front_at(result, target)
    if not len(front):
        others = ", ".join(f"{other.beta:g}" for other in fronts if len(other))
        remedy = f" There are designs for --beta {others}." * bool(others)
        raise InfeasibleError(f"The front for β = {front.beta:g} has no design. {front.message}{remedy}")
    return front


def _caps(words: list[str]) -> dict[str, float]:
    caps = {}
    for word in words:
        name, _, value = word.rpartition("=")
        try:
            limit = float(value)
        except ValueError:
            name = ""
        if not name or name.endswith(("<", ">")) or name in caps:
            raise ProblemError(
                f"--cap takes OBJECTIVE=NUMBER, once for each objective, such as deflection=4; not {word!r}."
            )
        caps[name] = limit
    return caps
