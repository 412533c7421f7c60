"""The verifications of several fronts, as one table, one file and one figure."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import morbdo
from morbdo.cli.folder import FIGURES, check_output
from morbdo.display import text
from morbdo.display.progress import open_progress
from morbdo.display.table import Column, Table
from morbdo.errors import ProblemError
from morbdo.evaluation.budget import Budget
from morbdo.files.result_file import is_result
from morbdo.problem.problem import ReliabilityProblem
from morbdo.results.base import TABLE_FORMATS, Tabular
from morbdo.results.fronts import Front
from morbdo.results.verification import VERDICTS, Verification
from morbdo.tables.read import Rows
from morbdo.tables.write import Columns, named, stacked

_WHOLE = (".html", ".json")  # files that hold a result with its verdicts
_PANELS = 12  # with more fronts than this, the figure shows some, evenly spaced
_DOWN = 4  # panels in one column; more go in two


@dataclass(frozen=True, eq=False)
class Verdicts(Tabular):
    """Target → the `Verification` of the designs that have it."""

    parts: Mapping[float, Verification]

    @property
    def missed(self) -> bool:
        """Whether any design misses its target."""
        return any("misses" in part.verdicts for part in self.parts.values())

    @property
    def calls(self) -> dict[str, int]:
        """Function name → points evaluated for all targets together."""
        total: Counter[str] = Counter()
        for part in self.parts.values():
            total.update(part.calls)
        return dict(total)

    def columns(self) -> Columns:
        """``beta``, then the columns of each `Verification`."""
        tables = [(np.full(len(part), beta), part.columns()) for beta, part in self.parts.items()]
        return stacked([named([(["beta"], "", [b]), (rest, "x_", rest.values())]) for b, rest in tables])

    def by_target(self) -> list[dict[str, Any]]:
        """For each target, the count of each verdict, and the probability that is highest against it."""
        rows = []
        for beta, part in self.parts.items():
            row: dict[str, Any] = {"beta": beta, "tolerance": part.tolerance}
            row |= {verdict: part.verdicts.count(verdict) for verdict in VERDICTS}
            row |= {"constraint": None, "pf": math.nan, "pf_target": math.nan}
            if part.system_target and len(part):
                row |= {"constraint": "the system", "pf": float(np.nan_to_num(part.pf_system).max())}
                row["pf_target"] = part.pf_system_target
            elif part.targets.any():
                load = np.where(part.targets > 0, np.nan_to_num(part.pf) / part.pf_target, -1)
                design, worst = np.unravel_index(load.argmax(), load.shape)
                row["constraint"] = part.constraints[worst]
                row |= {"pf": float(part.pf[design, worst]), "pf_target": float(part.pf_target[worst])}
            rows.append(row)
        return rows

    def table(self) -> Table:
        rows = self.by_target()
        columns = [
            Column("β", [f"{row['beta']:g}" for row in rows]),
            *(Column(verdict, [f"{row[verdict]:,}" for row in rows]) for verdict in VERDICTS),
            Column("worst constraint", [row["constraint"] or text.MISSING for row in rows], words=True),
            Column("its highest pf", [text.probability(row["pf"]) for row in rows]),
            Column("target pf", [text.probability(row["pf_target"]) for row in rows]),
        ]
        return Table("Verification by sampling", columns, [next(iter(self.parts.values())).rule])

    def save_figure(self, path: Path) -> None:
        """One panel a target."""
        from morbdo.figures.canvas import new_figure, save_figure

        betas = list(self.parts)
        betas = [betas[i] for i in np.unique(np.linspace(0, len(betas) - 1, _PANELS).round().astype(int))]
        across = 1 + (len(betas) > _DOWN)
        down = math.ceil(len(betas) / across)
        figure = new_figure((7.0 * across, 1.0 + 2.6 * down))
        for place, beta in enumerate(betas, 1):
            ax = self.parts[beta].plot(figure.add_subplot(down, across, place))
            ax.set_title(f"β = {beta:g}", loc="left", fontsize="medium")
        save_figure(figure, path)


def verify_designs(
    problem: ReliabilityProblem, designs: Mapping[float, Rows | Front], progress: bool, **options: Any
) -> Verdicts:
    """Verify each target's designs, under one progress display and within one pair of caps."""
    parts: dict[float, Verification] = {}
    sizes = [len(given.values if isinstance(given, Rows) else given) for given in designs.values()]
    budget = Budget(options.get("max_calls"), options.get("max_time"))
    budget.govern(problem.graph.functions)
    with open_progress(progress) as monitor:
        for place, (beta, given) in enumerate(designs.items()):
            caps = budget.share(sizes[place], of=sum(sizes[place:])).keywords()
            values, names = given if isinstance(given, Rows) else (given, ())
            with monitor.stage(f"β = {beta:.4g}"):
                found = morbdo.verify(problem, values, beta=beta, progress=monitor, **options | caps)
            parts[beta] = replace(found, names=names)
            budget.calls.update(found.calls)
            if found.surrogate is not None:  # the next target goes on from these runs
                options["surrogate"] = replace(options["surrogate"], data=found)
    return Verdicts(parts)


def check_outputs(paths: Sequence[Path], designs: Path, own_targets: bool) -> list[str]:
    """Refuse what ``verify`` could not write, before any work. Returns the lines that report the files."""
    for path in paths:
        if path.suffix.lower() in _WHOLE and not (own_targets and is_result(designs)):
            raise ProblemError(
                f"--out {path} is a result with its verdicts, so it needs a result rather than a table, "
                "verified at its own targets: without --beta, --pf or --system."
            )
    return [check_output(path, (*TABLE_FORMATS, *_WHOLE, *FIGURES), [designs]) for path in paths]


def write_outputs(verdicts: Verdicts, paths: Sequence[Path], designs: Path) -> None:
    """Tables and figures of the verdicts, or the result `designs` with them. That comes last, since it can be
    refused for a problem that has changed."""
    for path in sorted(paths, key=lambda path: path.suffix.lower() in _WHOLE):
        if path.suffix.lower() in _WHOLE:
            morbdo.load(designs).verified(*verdicts.parts.values()).save(path)
        else:
            (verdicts.save_figure if path.suffix.lower() in FIGURES else verdicts.save)(path)


def most_runs(problem: ReliabilityProblem, calls: Mapping[str, int]) -> int:
    """What these calls have taken of --max-calls."""
    slow = [function.name for function in problem.graph.functions if function.declared_pointwise]
    return max((calls.get(name, 0) for name in slow or calls), default=0)
