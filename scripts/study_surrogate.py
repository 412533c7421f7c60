"""How often a front that a surrogate calls converged is short of its β, over varied problems and seeds.

Usage: python scripts/study_surrogate.py [--seeds 5] [--log study.jsonl] [CASE…]

Each finished run is added to the log, so the study can be stopped and taken up again. It takes about half an
hour of one core. The three cases that take longest get half as many seeds.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import idle_modes
import idle_modes_held_out
import numpy as np
import surrogate_problems
from surrogate_judge import shortfall, slowed
from surrogate_problems import Case

import morbdo

Record = dict[str, Any]
_LONGEST = ("strut_front", "tanaka", "crash_at_end")
_MAX_CALLS = 400
CASES = {
    **surrogate_problems.CASES,
    **{name: Case("idle mode", problem) for name, problem in idle_modes.PROBLEMS.items()},
    **{name: Case("idle mode, held out", problem) for name, problem in idle_modes_held_out.PROBLEMS.items()},
}


def one_run(name: str, seed: int) -> Record:
    case, began = CASES[name], time.process_time()
    try:
        problem = slowed(case.problem, case.spoil)
        front = morbdo.solve(problem, case.beta, surrogate=True, seed=seed, max_calls=_MAX_CALLS)
    except (morbdo.InfeasibleError, morbdo.BudgetError):
        return {"refused": True, "seconds": time.process_time() - began}
    seconds = time.process_time() - began
    assert front.surrogate is not None
    return {
        "converged": front.converged,
        "status": front.surrogate.status,
        "admitted": front.surrogate.possible_shortfall,
        "runs": len(front.surrogate.runs),
        "short": shortfall(case.problem, front.X, case.beta),
        "held_back": front.surrogate.held_back,
        "best": (front.F * np.where(front.maximized, -1, 1)).min(axis=0).tolist(),
        "seconds": seconds,
    }


def logged(log: Path, seeds: Mapping[str, int], run: Callable[[str, int], Record]) -> list[Record]:
    """A record for each name and each of its seeds: from the log, or else run and added to it."""
    records = [json.loads(line) for line in log.read_text().splitlines()] if log.exists() else []
    log.parent.mkdir(parents=True, exist_ok=True)
    wanted = [(name, seed) for seed in range(max(seeds.values())) for name in seeds if seed < seeds[name]]
    warnings.simplefilter("ignore", morbdo.MorbdoWarning)
    for name, seed in wanted:
        if not any((record["name"], record["seed"]) == (name, seed) for record in records):
            records.append({"name": name, "seed": seed, **run(name, seed)})
            with log.open("a") as file:
                print(json.dumps(records[-1]), file=file)
    return [record for record in records if (record["name"], record["seed"]) in wanted]


def row(title: str, records: list[Record]) -> str:
    found = [record for record in records if "short" in record]
    converged = [record["short"] for record in found if record["converged"]]
    others = [record["short"] for record in found if not record["converged"]]
    runs = [record["runs"] for record in found] or [0]
    cells = [
        len(records),
        len(converged),
        sum(short > 0.01 for short in converged),
        f"{max(converged):.3f}" if converged else "",
        sum(short > 0.01 for short in others),
        len(records) - len(found),
        f"{np.median(runs):.0f}",
        max(runs),
    ]
    return f"| {title} | {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--log", type=Path, default=Path("results/study_surrogate.jsonl"))
    given = parser.parse_args()
    seeds = {name: given.seeds // 2 if name in _LONGEST else given.seeds for name in given.cases}
    records = logged(given.log, seeds, one_run)
    print("| Kind | Solves | Converged | Short | Worst | Others short | Refused | Runs | Most |")
    print("| --- |" + " --: |" * 8)
    for kind in dict.fromkeys(CASES[name].kind for name in given.cases):
        print(row(kind, [record for record in records if CASES[record["name"]].kind == kind]))
    print(row("all", records))


if __name__ == "__main__":
    main()
