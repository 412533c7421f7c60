"""What ``run`` leaves behind: its files, saved as the fronts grow, and its closing summary."""

import textwrap
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from morbdo.cli import terminal
from morbdo.cli.folder import REPORT_NAME, RunFolder
from morbdo.cli.options import Output
from morbdo.errors import InfeasibleError
from morbdo.notes import warn
from morbdo.text import shortened

if TYPE_CHECKING:
    from morbdo.problem.problem import ReliabilityProblem
    from morbdo.results.fronts import Sweep
    from morbdo.results.verification import Verdicts

_WIDTH = 78  # of a line of names
_NAMED = 6  # older figures
_SAVING_SHARE = 0.1  # of a run's time, at most, goes into saving it as it grows


class CheckpointWriter:
    """Saves a sweep as it grows, so that even a killed run leaves the fronts that it finished.

    A sweep without a design is not saved, and so displaces no earlier result.
    """

    def __init__(self, folder: RunFolder, title: str = "") -> None:
        self.folder, self._title = folder, title
        self._latest: Sweep | None = None
        self._due, self._finished = 0.0, False

    def __call__(self, fronts: "Sweep") -> None:
        if not any(map(len, fronts.fronts)):
            return
        # A target that Ctrl-C left no time for is not one that is out of reach.
        reached = (front for front in fronts.fronts if len(front) or front.stopped != "interrupt")
        titled = {front.beta: replace(front, title=self._title) for front in reached}
        survivors = {beta: count for beta, count in fronts.survivors.items() if beta in titled}
        self._latest = fronts = replace(fronts, fronts=tuple(titled.values()), survivors=survivors)
        if (start := time.monotonic()) >= self._due:
            self._save(fronts)
            self._due = start + (time.monotonic() - start) / _SAVING_SHARE

    def _save(self, fronts: "Sweep") -> None:
        for name in ("result.json", "fronts.csv"):
            self.folder.write(name, fronts.save)

    def finish(self) -> None:
        """Pass on the remarks of the latest sweep, and write all its files."""
        from morbdo.figures.canvas import new_figure, save_figure

        if self._latest is not None and not self._finished:
            warn(*self._latest.remarks)
            self._save(self._latest)
            self._latest.plot(figure := new_figure())
            self.folder.write("fronts.png", lambda path: save_figure(figure, path))
            if evidence := [front.surrogate for front in self._latest.fronts if front.surrogate is not None]:
                evidence[-1].plot(errors := new_figure())
                self.folder.write("surrogate.png", lambda path: save_figure(errors, path))
            self.folder.write(REPORT_NAME, self._latest.save)
            self._finished = True

    def add(self, verdicts: "Verdicts") -> None:
        """Write what sampling found, in files of its own and into the result and its report."""
        self.folder.write("verification.csv", verdicts.save)
        self.folder.write("verification.png", verdicts.save_figure)
        if self._latest is not None:
            self._latest = self._latest.verified(*verdicts.parts.values())
            for name in ("result.json", REPORT_NAME):
                self.folder.write(name, self._latest.save)

    def rescue(self) -> None:
        """After an error or Ctrl-C: keep what is finished, and say so."""
        if self._latest is None:
            return
        self.finish()
        if self.folder.files:
            betas = ", ".join(f"{beta:g}" for beta in self._latest)
            terminal.complain("kept", "\n".join([f"The fronts for β = {betas}.", *_written(self.folder)]))


def _written(folder: RunFolder) -> Sequence[str]:
    moved = [f"Moved the earlier result to {folder.earlier}"] if folder.earlier else []
    stale = shortened(folder.stale, _NAMED)
    left = [f"These figures there are older than this result: {stale}"] if stale else []
    names = textwrap.wrap(", ".join(path.name for path in folder.files), _WIDTH)
    return [*moved, f"Wrote to {folder.path}:", *(f"  {line}" for line in names), *left]


def answer(
    output: Output,
    name: str,
    problem: "ReliabilityProblem",
    fronts: "Sweep",
    verdicts: "Verdicts | None",
    folder: RunFolder,
    cached: bool,
) -> None:
    from morbdo.cli.summary import cost_line, front_tables
    from morbdo.tables.write import records

    document = {
        "problem": name,
        "comparison": records(fronts.compare().columns()),
        "designs": records(fronts.columns()),
        "remarks": [{"beta": f.beta, "text": remark} for f in fronts.fronts for remark in f.remarks],
        "calls": fronts.calls,
        "verification": verdicts and verdicts.by_target(),
        "files": [str(path) for path in folder.files],
        "earlier": folder.earlier and str(folder.earlier),
    }
    if not any(map(len, fronts.fronts)):
        if output.json:
            terminal.show_json(document)
        kept = (
            f"; the result in {folder.path} is an earlier one"
            if (folder.path / "result.json").exists()
            else ""
        )
        raise InfeasibleError(f"{fronts.fronts[0].message}\nNothing was written{kept}.")
    slow = any(function.declared_pointwise for function in problem.graph.functions)
    tables = front_tables(name, fronts, cost_line(problem, fronts.calls, cached), slow)
    if verdicts:
        tables.append(verdicts.table().noted(cost_line(problem, verdicts.calls, cached)))
    output.answer(document, *tables, "\n".join(_written(folder)))
    if output.quiet and folder.earlier:
        terminal.complain("note", _written(folder)[0])
