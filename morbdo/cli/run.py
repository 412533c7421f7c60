"""The command ``run``."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import morbdo
from morbdo.cli import options, terminal
from morbdo.cli.folder import RunFolder
from morbdo.cli.options import OUTPUT, SEARCH, SEVERAL, TARGETS, Evaluation, Output
from morbdo.cli.problems import open_problem
from morbdo.cli.terminal import Status
from morbdo.errors import MorbdoWarning, ProblemError

if TYPE_CHECKING:
    from morbdo.cli.verdicts import Verdicts
    from morbdo.report.sweep import Sweep

_SAVING_SHARE = 0.1  # of a run's time, at most, goes into saving it as it grows


def run(
    problem: str,
    /,
    *,
    beta: Annotated[list[str] | None, SEVERAL, Parameter(group=TARGETS)] = None,
    pf: Annotated[list[float] | None, SEVERAL, Parameter(group=TARGETS)] = None,
    verify: Annotated[bool, Parameter(group=TARGETS)] = False,
    calibrate: Annotated[bool, Parameter(group=TARGETS)] = False,
    method: Annotated[Literal["asora", "sora", "pma", "ria"], Parameter(group=SEARCH)] = "asora",
    search: Annotated[Literal["evolution", "gradient"] | None, Parameter(group=SEARCH)] = None,
    population: Annotated[int | None, Parameter(group=SEARCH, alias="--pop-size")] = None,
    generations: Annotated[int | None, Parameter(group=SEARCH)] = None,
    points: Annotated[int | None, Parameter(group=SEARCH)] = None,
    seed: Annotated[int, Parameter(group=SEARCH)] = 0,
    evaluation: Evaluation = options.LOCALLY,
    out: Annotated[Path | None, Parameter(group=OUTPUT)] = None,
    overwrite: Annotated[bool, Parameter(group=OUTPUT)] = False,
    output: Output = options.TABLES,
) -> Status:
    """Find a reliable front for each target, and compare it with the deterministic one.

    Writes fronts.csv, result.json and fronts.png. Ctrl-C keeps the fronts that are finished.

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
    calibrate
        Make the sampled failure probability meet the target, not only the first-order one.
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
    out
        The folder to write; by default results/PROBLEM. An earlier result there moves to a subfolder.
    overwrite
        Replace an earlier result instead.
    """
    betas = options.targets(beta, pf) or [3.0]
    settings = {"method": method, "search": _search(search, population, generations, points)}
    verdicts = None
    with output.guarded(), open_problem(problem) as (name, stated):
        keeper = _Keeper(RunFolder(out or Path("results", name), overwrite))
        try:
            with evaluation.opened() as where:
                shared = {"seed": seed, "progress": not output.quiet, **where}
                fronts = morbdo.sweep(
                    stated, betas, calibrate=calibrate, callback=keeper, **settings, **shared
                )
                keeper.finish()
                if verify:
                    from morbdo.cli.verdicts import verify_designs

                    designs = {b: front.X for b, front in fronts.items() if b in betas and len(front)}
                    verdicts = verify_designs(stated, designs, **shared) if designs else None
            if verdicts is not None:
                keeper.folder.write("verification.csv", verdicts.save)
                keeper.folder.write("verification.png", verdicts.save_figure)
        except BaseException:
            keeper.rescue()
            raise
    missed = verdicts is not None and verdicts.missed
    if missed and not calibrate:
        advice = "Sampling finds designs that miss their target. To correct that, run with --calibrate."
        warnings.warn(advice, MorbdoWarning, stacklevel=1)
    _answer(output, name, fronts, verdicts, keeper.folder)
    reached = all(len(front) for front in fronts.fronts)
    return Status.DONE if reached and not missed else Status.MISSED


def _search(name: str | None, population: int | None, generations: int | None, points: int | None) -> Any:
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
        return morbdo.Gradient() if points is None else morbdo.Gradient(points)
    return morbdo.Evolution(**evolution) if evolving else None


class _Keeper:
    """Saves a sweep as it grows, so that even a killed run leaves the fronts that it finished."""

    def __init__(self, folder: RunFolder) -> None:
        self.folder = folder
        self._latest: Sweep | None = None
        self._due, self._finished = 0.0, False

    def __call__(self, fronts: "Sweep") -> None:
        self._latest = fronts
        if (start := time.monotonic()) >= self._due:
            self._save(fronts)
            self._due = start + (time.monotonic() - start) / _SAVING_SHARE

    def _save(self, fronts: "Sweep") -> None:
        for name in ("result.json", "fronts.csv"):
            self.folder.write(name, fronts.save)

    def finish(self) -> None:
        """Write all the files of the latest sweep."""
        from morbdo.report.canvas import new_figure, save_figure

        if self._latest is not None and not self._finished:
            self._save(self._latest)
            self._latest.plot(figure := new_figure())
            self.folder.write("fronts.png", lambda path: save_figure(figure, path))
            self._finished = True

    def rescue(self) -> None:
        """After an error or Ctrl-C: keep what is finished, and say so."""
        if self._latest is None:
            return
        for front in self._latest.fronts:
            for remark in front.remarks:
                warnings.warn(f"β = {front.beta:g}: {remark}", MorbdoWarning, stacklevel=1)
        self.finish()
        if self.folder.files:
            betas = ", ".join(f"{beta:g}" for beta in self._latest)
            terminal.complain("kept", "\n".join([f"The fronts for β = {betas}.", *_written(self.folder)]))


def _written(folder: RunFolder) -> Sequence[str]:
    moved = [f"Moved the earlier result to {folder.earlier}"] * bool(folder.earlier)
    return [*moved, f"Wrote to {folder.path}:", f"  {', '.join(path.name for path in folder.files)}"]


def _answer(
    output: Output, name: str, fronts: "Sweep", verdicts: "Verdicts | None", folder: RunFolder
) -> None:
    from morbdo.report.columns import records

    comparison, calls = fronts.compare(), sum(front.constraint_calls for front in fronts.fronts)
    table = comparison.table()
    title = f"{name}: each front against the deterministic one"
    cost = f"{calls:,} constraint evaluations for all fronts."
    document = {
        "problem": name,
        "comparison": records(comparison.columns()),
        "remarks": [{"beta": f.beta, "text": remark} for f in fronts.fronts for remark in f.remarks],
        "calls": fronts.calls,
        "verification": verdicts and verdicts.tallies(),
        "files": [str(path) for path in folder.files],
        "earlier": folder.earlier and str(folder.earlier),
    }
    tables = [
        replace(table, title=title, notes=[*table.notes, cost]),
        *([verdicts.table()] if verdicts else []),
    ]
    output.answer(document, *tables, "\n".join(_written(folder)))
    if output.quiet and folder.earlier:
        terminal.complain("note", _written(folder)[0])
