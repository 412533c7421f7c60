"""The command ``run``."""

import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import morbdo
from morbdo.cli import options, terminal
from morbdo.cli.folder import RunFolder
from morbdo.cli.options import OUTPUT, SEARCH, SEVERAL, TARGETS, Evaluation, Output
from morbdo.cli.problems import open_problem
from morbdo.cli.terminal import Status
from morbdo.errors import InfeasibleError, MorbdoWarning, ProblemError

if TYPE_CHECKING:
    from morbdo.cli.verdicts import Verdicts
    from morbdo.model.problem import ReliabilityProblem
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
    if verify and not any(betas):
        raise ProblemError(
            "--verify needs a target above β = 0. To judge the deterministic designs against one, run "
            "without it, and then: morbdo verify PROBLEM RESULT --beta 3"
        )
    verdicts = None
    with output.guarded(), open_problem(problem) as (name, stated):
        settings = {"method": method, "search": _search(stated, search, population, generations, points)}
        keeper = _Keeper(RunFolder(out or Path("results", name), overwrite))
        try:
            with evaluation.opened() as where:
                shared = {"seed": seed, "progress": not output.quiet, **where}
                with warnings.catch_warnings():
                    # The keeper gives the remarks on each front, without repeating them for every target.
                    warnings.filterwarnings("ignore", "β = ", MorbdoWarning)
                    fronts = morbdo.sweep(
                        stated, betas, calibrate=calibrate, callback=keeper, **settings, **shared
                    )
                keeper.finish()
                if verify:
                    from morbdo.cli.verdicts import verify_designs
                    from morbdo.report.reading import Rows

                    designs = {b: Rows(front.X) for b, front in fronts.items() if b and len(front)}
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
    _answer(output, name, stated, fronts, verdicts, keeper.folder, evaluation.cache is not None)
    reached = all(len(front) for front in fronts.fronts)
    return Status.DONE if reached and not missed else Status.MISSED


def _search(
    problem: "ReliabilityProblem",
    name: str | None,
    population: int | None,
    generations: int | None,
    points: int | None,
) -> Any:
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
        if discrete := [variable for variable, design in problem.space.designs.items() if design.discrete]:
            given = "--search gradient" if points is None else "--points is for the gradient search, which"
            raise ProblemError(
                f"{given} cannot choose the discrete variable {discrete[0]!r}. Leave it out; --population "
                "sets the most designs on a front."
            )
        return morbdo.Gradient() if points is None else morbdo.Gradient(points)
    return morbdo.Evolution(**evolution) if evolving else None


class _Keeper:
    """Saves a sweep as it grows, so that even a killed run leaves the fronts that it finished.

    A sweep without a design is not saved, and so displaces no earlier result.
    """

    def __init__(self, folder: RunFolder) -> None:
        self.folder = folder
        self._latest: Sweep | None = None
        self._due, self._finished = 0.0, False

    def __call__(self, fronts: "Sweep") -> None:
        if not any(map(len, fronts.fronts)):
            return
        self._latest = fronts
        if (start := time.monotonic()) >= self._due:
            self._save(fronts)
            self._due = start + (time.monotonic() - start) / _SAVING_SHARE

    def _save(self, fronts: "Sweep") -> None:
        for name in ("result.json", "fronts.csv"):
            self.folder.write(name, fronts.save)

    def finish(self) -> None:
        """Pass on the remarks of the latest sweep, and write all its files."""
        from morbdo.report.canvas import new_figure, save_figure

        if self._latest is not None and not self._finished:
            for remark in self._latest.remarks:
                warnings.warn(remark, MorbdoWarning, stacklevel=1)
            self._save(self._latest)
            self._latest.plot(figure := new_figure())
            self.folder.write("fronts.png", lambda path: save_figure(figure, path))
            self._finished = True

    def rescue(self) -> None:
        """After an error or Ctrl-C: keep what is finished, and say so."""
        if self._latest is None:
            return
        self.finish()
        if self.folder.files:
            betas = ", ".join(f"{beta:g}" for beta in self._latest)
            terminal.complain("kept", "\n".join([f"The fronts for β = {betas}.", *_written(self.folder)]))


def _written(folder: RunFolder) -> Sequence[str]:
    moved = [f"Moved the earlier result to {folder.earlier}"] * bool(folder.earlier)
    stale = ", ".join(folder.stale[:6]) + ", …" * (len(folder.stale) > 6)
    left = [f"These figures there are older than this result: {stale}"] * bool(stale)
    return [*moved, f"Wrote to {folder.path}:", f"  {', '.join(path.name for path in folder.files)}", *left]


def _answer(
    output: Output,
    name: str,
    problem: "ReliabilityProblem",
    fronts: "Sweep",
    verdicts: "Verdicts | None",
    folder: RunFolder,
    cached: bool,
) -> None:
    from morbdo.cli.cost import cost_line
    from morbdo.cli.summary import front_tables
    from morbdo.report.columns import records

    document = {
        "problem": name,
        "comparison": records(fronts.compare().columns()),
        "designs": records(fronts.columns()),
        "remarks": [{"beta": f.beta, "text": remark} for f in fronts.fronts for remark in f.remarks],
        "calls": fronts.calls,
        "verification": verdicts and verdicts.tallies(),
        "files": [str(path) for path in folder.files],
        "earlier": folder.earlier and str(folder.earlier),
    }
    if not any(map(len, fronts.fronts)):
        if output.json:
            terminal.show_json(document)
        kept = f"; the result in {folder.path} is an earlier one" * (folder.path / "result.json").exists()
        raise InfeasibleError(f"{fronts[0].message}\nNothing was written{kept}.")
    tables = front_tables(name, fronts, cost_line(problem, fronts.calls, cached))
    if verdicts:
        tables.append(verdicts.table().noted(cost_line(problem, verdicts.calls, cached)))
    output.answer(document, *tables, "\n".join(_written(folder)))
    if output.quiet and folder.earlier:
        terminal.complain("note", _written(folder)[0])
