"""The rows of ``table.csv``: how one is measured, stored and compared with a later one."""

import csv
import hashlib
import warnings
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
from scipy import stats

import morbdo
from hard_cases import judge
from hard_cases.cases import CASES, CEILINGS, ERRATIC, Reference

PATH = Path(__file__).with_name("table.csv")
SEEDS = (0, 1, 2)

WORSE = 0.002  # of the optimum or the hypervolume: about what 0.01 in β, the promised accuracy, is worth
DEARER = 0.10  # of the evaluations: round-off alone moves a count by a few per cent
LESS_SAFE = 0.001  # in β: a rise of the shortfall that the judge resolves on kinks and steps too

# In β: shortfalls that the method allows itself, so that a change within them is no loss of safety.
CERTIFIED = 0.003  # by certification
PREDICTED = 0.005  # by a surrogate, or in the index of a system
SAMPLED = 0.015  # by calibration, which holds the failure probability to 5 %


@dataclass(frozen=True)
class Row:
    """What one seed of one case gave. Either `optimum` or `hypervolume` is None."""

    case: str
    seed: int
    designs: int
    known: float | None  #: the true optimum, for the reader; it takes no part in a comparison
    optimum: float | None  #: on the true model, negated if it is maximised
    hypervolume: float | None  #: as a ratio to that of the case's reference
    shortfall: (
        float  #: in β, of the least safe design; negative if all have room, and inf if one is infeasible
    )
    evaluations: int
    converged: bool

    def __str__(self):
        quality = f"optimum {self.optimum:.7g}" if self.hypervolume is None else f"HV {self.hypervolume:.5f}"
        state = "converged" if self.converged else "not converged"
        return f"{quality}, shortfall {self.shortfall:.4f}, {self.evaluations:,} evaluations, {state}"


def solve(case, seed):
    """The case's front. Many cases are warned of, and rightly."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", morbdo.MorbdoWarning)
        return morbdo.solve(case.problem, case.beta, seed=seed, **case.options)


def digest(front):
    """What a change that leaves the arithmetic alone must reproduce exactly, on the same machine."""
    return {"X": hashlib.sha256(front.X.tobytes()).hexdigest()[:16], "calls": dict(front.calls)}


def measure(case, seed, front):
    model = judge.TrueModel(case.truth or case.problem)
    F, is_front = model.objectives(front.X), isinstance(case.known, Reference)
    return Row(
        case=case.name,
        seed=seed,
        designs=len(front),
        known=None if is_front or case.known is None else float(f"{case.known:.7g}"),
        optimum=None if is_front else float(f"{F.min():.7g}"),
        hypervolume=round(case.known.ratio(F), 5) if is_front else None,
        shortfall=round(_shortfall(case, model, front.X), 4) + 0.0,
        evaluations=case.evaluations(front),
        converged=bool(front.converged),
    )


def _shortfall(case, model, X):
    if not model.holds_at_the_means(X, case.beta):
        return np.inf
    if not case.beta or not case.problem.constraints:
        return 0.0
    if case.pf:
        return case.beta - float(stats.norm.isf(max(map(case.pf, X))))
    if case.options.get("system") or case.options.get("calibrate"):
        return case.beta - judge.sampled_index(model, X, case.beta, case.options.get("system"))
    return case.beta - judge.least_index(model, X, case.beta)


def losses(row, recorded):
    """The ways in which `row` is worse than the `recorded` one, beyond what is tolerated."""
    options = CASES[row.case].options
    allowed = PREDICTED if options.get("surrogate") or options.get("system") else CERTIFIED
    allowed = SAMPLED if options.get("calibrate") else allowed
    if row.hypervolume is None:
        holds_quality = row.optimum <= recorded.optimum + WORSE * abs(recorded.optimum)
    else:
        holds_quality = row.hypervolume >= (1 - WORSE) * recorded.hypervolume
    holds = {
        "less safe": row.shortfall <= max(recorded.shortfall + LESS_SAFE, allowed),
        "worse": holds_quality,
        "dearer": row.evaluations <= (1 + DEARER) * recorded.evaluations,
        "no longer converged": row.converged or not recorded.converged,
    }
    return [loss for loss, held in holds.items() if not held]


def checked(name, seed=0, problem=None, **options):
    """The front of a case, after asserting that it keeps to its ceiling and, for a recorded seed, to its row.

    A test may pass the same `problem` with counters in its functions, and `options` such as a cache.
    """
    case = CASES[name]
    front = morbdo.solve(problem or case.problem, case.beta, seed=seed, **case.options, **options)
    evaluations, ceiling = case.evaluations(front), CEILINGS.get(name, np.inf)
    assert evaluations <= ceiling, f"{name} took {evaluations:,} evaluations, and may take {ceiling:,}"
    if seed in SEEDS:
        row, recorded = measure(case, seed, front), read()[name, seed]
        lost = [loss for loss in losses(row, recorded) if loss == "less safe" or name not in ERRATIC]
        assert not lost, f"{name} is {', '.join(lost)}: {row}; was {recorded}"
    return front


def read():
    """(case, seed) → row."""
    parsers = {"case": str, "seed": int, "designs": int, "evaluations": int, "converged": "True".__eq__}
    with PATH.open(newline="", encoding="utf-8") as file:
        rows = [
            Row(**{name: parsers.get(name, float)(text) if text else None for name, text in line.items()})
            for line in csv.DictReader(file)
        ]
    return {(row.case, row.seed): row for row in rows}


def write(rows):
    """Store the rows in the order of the cases, leaving out those of cases that no longer exist."""
    with PATH.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, [column.name for column in fields(Row)], lineterminator="\n")
        writer.writeheader()
        for name in CASES:
            writer.writerows(vars(rows[key]) for key in sorted(rows) if key[0] == name)
