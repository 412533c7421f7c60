"""The true runs that a surrogate takes on the benchmark problems, judged on the true models.

Usage: python scripts/benchmark_surrogate.py [--seeds 5] [--log table.jsonl] [CASE…]

Each finished solve is added to the log, so the script can be stopped and taken up again. `calculix_truss`
and `stepped_beam` need CalculiX.
"""

import argparse
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import moocore
import numpy as np
from numpy import ndarray
from study_surrogate import Record, logged
from surrogate_judge import shortfall, slowed
from surrogate_problems import builtin

import morbdo

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
support, outside = import_module("support"), import_module("outside")
cases, judge, rough = (import_module(f"hard_cases.{name}") for name in ("cases", "judge", "rough"))

OPTIMA = {**support.EXAMPLES, "short_column": 216.712}


def timed(call: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """The result on a surrogate, and the processor's time in this process: external programs do not count."""
    began = time.process_time()
    return call(*arguments, surrogate=True, **options), time.process_time() - began


def ten_bar_formulas() -> morbdo.ReliabilityProblem:
    """The ten-bar truss with its analysis for many points at once."""
    problem, strain = outside.ten_bar(), outside._STRAIN

    def analysis(*values: ndarray) -> tuple[ndarray, ...]:
        stiffness = np.einsum(
            "bi,bn,bj->nij",
            strain,
            values[12] * (np.array(values[:10]).T * outside.BAR_LENGTHS).T,
            strain,
            optimize=True,
        )
        forces = np.zeros((len(stiffness), 8, 1))
        forces[:, [3, 7], 0] = -np.transpose(values[10:12])
        moves = np.linalg.solve(stiffness, forces)[..., 0].T
        return *(values[12] * (strain @ moves)), -moves[3]

    names = [name for name in problem.variables if name != "S"]
    return support.restated(
        problem, quantities=dict.fromkeys(problem.quantities, outside.taking(names, analysis))
    )


def formulas(name: str, seed: int) -> Record:
    """With all constraints in one slow function."""
    truth = (
        ten_bar_formulas()
        if name == "ten_bar"
        else outside.welded_beam()
        if name == "welded_beam"
        else builtin(name)
    )
    beta = 2.5 if name == "short_column" else 3
    front, seconds = timed(
        morbdo.solve, outside.ten_bar() if name == "ten_bar" else slowed(truth), beta, seed=seed
    )
    known = outside if name in outside.FRONTS else support
    quality = OPTIMA[name] / front.F[0, 0] if name in OPTIMA else known.quality(name, front)[0]
    return described([front], seconds, quality, shortfall(truth, front.X, beta))


def described(fronts: list[morbdo.Front], seconds: float, quality: float, short: float) -> Record:
    evidence = fronts[-1].surrogate
    assert evidence is not None
    rounds, converged = sum(front.rounds for front in fronts), all(front.converged for front in fronts)
    return {
        "runs": len(evidence.runs),
        "rounds": rounds,
        "seconds": seconds,
        "quality": quality,
        "short": short,
        "converged": converged,
    }


def rough_model(name: str, seed: int) -> Record:
    """Within 400 runs. The panel's quality is that of its lightest design."""
    if name.startswith("panel"):
        truth, best = rough.stiffened_panel(), 3.687
    else:
        truth, best = cases.CASES[f"surrogate_{name}"].truth, cases.CASES[f"surrogate_{name}"].known
    caps = {"max_calls": 400, "max_time": 20 if name == "panel_in_20_s" else None}
    try:
        front, seconds = timed(morbdo.solve, cases.slowed(truth), 3, seed=seed, **caps)
    except morbdo.BudgetError:  # no design, which the worst quality shows
        return {"runs": 400, "rounds": 0, "seconds": 0, "quality": 0, "short": -np.inf, "converged": False}
    model = judge.TrueModel(truth)
    quality = 1 - (model.objectives(front.X)[:, 0].min() - best) / abs(best)
    return described([front], seconds, quality, 3 - judge.least_index(model, front.X, 3))


def eight_workers(seed: int) -> Record:
    truth = builtin("two_bar_truss")
    with ThreadPoolExecutor(8) as workers:
        front, seconds = timed(morbdo.solve, slowed(truth), 3, seed=seed, workers=workers)
    return described(
        [front], seconds, support.quality("two_bar_truss", front)[0], shortfall(truth, front.X, 3)
    )


def verify_column(seed: int) -> Record:
    """Its quality is the smaller of the two probabilities over the greater."""
    truth, design = builtin("short_column"), [9.5, 25]
    found, seconds = timed(morbdo.verify, slowed(truth), design, beta=2.5, seed=seed)
    share = found.pf[0, 0] / morbdo.verify(truth, design, beta=2.5, cov=0.005, budget=10**6).pf[0, 0]
    evidence = found.surrogate
    return {
        "runs": len(evidence.runs),
        "rounds": 1 + len(evidence.history),
        "seconds": seconds,
        "quality": min(share, 1 / share),
        "converged": evidence.confirmed,
    }


def calculix_truss(seed: int) -> Record:
    """Judged by the same truss as formulas."""
    sweep, seconds = timed(morbdo.sweep, builtin("calculix_truss"), [2, 2.6, 3], seed=seed)
    quality = min(support.quality("two_bar_truss", front)[0] for front in sweep.fronts)
    short = max(shortfall(builtin("two_bar_truss"), front.X, front.beta) for front in sweep.fronts[1:])
    return described(list(sweep.fronts), seconds, quality, short)


def beam_formulas(x: ndarray) -> morbdo.ReliabilityProblem:
    """One design of the stepped beam. Its stresses are linear in the loads, so two runs give them exactly."""
    problem, loads = builtin("stepped_beam"), np.array([[6000.0, 500.0], [5000.0, 800.0]])
    calculix = import_module("morbdo.problems.stepped_beam").calculix
    runs = [calculix(b=x[0], h1=x[1], h2=x[2], E=210e3, P=P, Q=Q) for P, Q in loads]
    inner, outer = np.linalg.solve(loads, [[run["inner_stress"], run["outer_stress"]] for run in runs]).T
    return morbdo.ReliabilityProblem(
        {name: variable for name, variable in problem.variables.items() if name != "E"},
        {"width": "b"},
        {"inner": lambda P, Q, fy: inner @ [P, Q] - fy, "outer": lambda P, Q, fy: outer @ [P, Q] - fy},
    )


@cache
def direct_beam() -> morbdo.Front:
    return morbdo.solve(builtin("stepped_beam"), 3, search=morbdo.Gradient())


def stepped_beam(seed: int) -> Record:
    """Its hypervolume is set against the direct search's. Its knee and lightest design are verified."""
    problem, reference = builtin("stepped_beam"), direct_beam().F
    front, seconds = timed(morbdo.solve, problem, 3, seed=seed)
    ours, direct = (
        moocore.hypervolume((F - reference.min(axis=0)) / np.ptp(reference, axis=0), ref=[1.1, 1.1])
        for F in (front.F, reference)
    )
    short = max(shortfall(beam_formulas(x), x[None], 3) for x in front.X)
    verified = []
    for design in (front.knee(), front.take(0)):
        found = morbdo.verify(problem, design, surrogate=True, seed=seed)
        truth = morbdo.verify(beam_formulas(design.X[0]), design.X, cov=0.005, budget=10**6)
        verified.append((max(found.calls.values()), abs(found.pf.max() / truth.pf.max() - 1)))
    return {**described([front], seconds, ours / direct, short), "verified": verified}


CASES: dict[str, Callable[[int], Record] | None] = {
    **dict.fromkeys(["two_bar_truss", "constr", "curved_boundary", "short_column", "three_limit_states"]),
    **dict.fromkeys(["speed_reducer", "hock_schittkowski", "welded_beam", "ten_bar"]),
    **{case.__name__: case for case in (eight_workers, verify_column, calculix_truss, stepped_beam)},
    **{name: partial(rough_model, name) for name in ("roof", *cases.ROUGH, "panel", "panel_in_20_s")},
}


def one_run(name: str, seed: int) -> Record:
    case = CASES[name]
    return formulas(name, seed) if case is None else case(seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--log", type=Path, default=Path("results/benchmark_surrogate.jsonl"))
    given = parser.parse_args()
    records = logged(given.log, dict.fromkeys(given.cases, given.seeds), one_run)
    print("| Problem | Converged | Runs | Most | Most rounds | Seconds | Worst quality | Worst shortfall |")
    print("| --- |" + " --: |" * 7)
    for name in given.cases:
        own = {
            key: [record.get(key, np.nan) for record in records if record["name"] == name]
            for key in ("converged", "runs", "rounds", "seconds", "quality", "short")
        }
        counts = sum(own["converged"]), int(np.median(own["runs"])), max(own["runs"]), max(own["rounds"])
        worst = f"{max(own['seconds']):.1f}", f"{min(own['quality']):.4f}", f"{max(own['short']):.3f}"
        print(f"| `{name}` | {' | '.join(map(str, (*counts, *worst)))} |")
    if verified := [pair for record in records for pair in record.get("verified", ())]:
        runs, error = np.max(verified, axis=0)
        print(f"\nVerifying one design of the beam: at most {runs:.0f} more runs, to {error:.1%} of its pf.")


if __name__ == "__main__":
    main()
