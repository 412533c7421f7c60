"""Solve the hard cases of tests/hard_cases, and compare the results with its table.

A line is printed for each row that differs. The exit status is 1 if a case raises, has no row, is less safe,
more than 0.2 % worse or more than 10 % dearer than its row, or no longer converges.
"""

import argparse
import importlib
import json
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any

import morbdo

# The package has this script's name, so its folder must come first on the path.
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
cases = importlib.import_module("hard_cases.cases")
table = importlib.import_module("hard_cases.table")

Verdict = tuple[str, str]  #: "same", "changed", "written" or "FAILED", and what there is to say about it


def parse() -> argparse.Namespace:
    tags = sorted({tag for case in cases.CASES.values() for tag in case.tags.split()})
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Tags: {', '.join(tags)}.")
    add = parser.add_argument
    add("--only", nargs="+", default=[], metavar="NAME_OR_TAG", help="the default is all but the slow cases")
    add("--seeds", nargs="+", type=int, default=[0], help="the table has 0, 1 and 2; the default is 0")
    add("--record", action="store_true", help="rewrite the rows that are run")
    add("--digests", type=Path, metavar="FILE", help="add each run's calls and a hash of its designs to FILE")
    add("--same-as", type=Path, metavar="FILE", help="compare exactly with such a file, not with the table")
    add("--verbose", action="store_true", help="print every row, with its time")
    arguments = parser.parse_args()
    if arguments.same_as and arguments.record:
        parser.error("--same-as judges nothing, so it leaves nothing to --record.")
    try:
        arguments.cases = cases.select(arguments.only)
    except ValueError as error:
        parser.error(str(error))
    return arguments


def against_digest(found: dict[str, Any], stored: dict[str, Any] | None) -> Verdict:
    if stored is None:
        return "FAILED", "the file has no digest of it"
    if found == stored:
        return "same", ""
    designs = "the same designs" if found["X"] == stored["X"] else "other designs"
    return (
        "FAILED",
        f"{designs}; {sum(found['calls'].values()):,} calls, was {sum(stored['calls'].values()):,}",
    )


def against_row(row: Any, recorded: Any, recording: bool) -> Verdict:
    if recorded is None:
        return "changed" if recording else "FAILED", f"not in the table: {row}"
    if row == recorded:
        return "same", str(row)
    if losses := table.losses(row, recorded):
        return "FAILED", f"{', '.join(losses)}: {row}; was {recorded}"
    return "changed", f"{row}; was {recorded}"


def add_digest(path: Path, key: str, digest: dict[str, Any]) -> None:
    stored = json.loads(path.read_text()) if path.exists() else {}
    path.write_text(json.dumps(stored | {key: digest}, indent=1))


def run(case: Any, seed: int, arguments: argparse.Namespace) -> Verdict:
    """Solve one case. Files are written at once, so that a run that is cut short loses nothing."""
    try:
        front = table.solve(case, seed)
    except Exception as error:
        return "FAILED", f"raised {type(error).__name__}: {error}"
    key, digest = f"{case.name}/{seed}", table.digest(front)
    stored = json.loads(arguments.same_as.read_text()) if arguments.same_as else None
    if arguments.digests:
        add_digest(arguments.digests, key, digest)
    if stored is not None:
        return against_digest(digest, stored.get(key))
    if arguments.digests and not arguments.record:
        return "written", ""
    row, rows = table.measure(case, seed, front), table.read()
    if arguments.record:
        table.write(rows | {(case.name, seed): row})
    return against_row(row, rows.get((case.name, seed)), arguments.record)


def main() -> int:
    arguments, began = parse(), time.perf_counter()
    counts: Counter[str] = Counter()
    for seed in arguments.seeds:
        for case in arguments.cases:
            started = time.perf_counter()
            verdict, remark = run(case, seed, arguments)
            counts[verdict] += 1
            if arguments.verbose:
                remark += f" ({time.perf_counter() - started:.1f} s)"
            if arguments.verbose or verdict in ("changed", "FAILED"):
                print(f"{verdict:8}{case.name}, seed {seed}: {remark}", flush=True)
    summary = ", ".join(f"{count} {verdict.lower()}" for verdict, count in counts.items())
    print(f"{summary}, in {time.perf_counter() - began:.0f} s, with {Path(morbdo.__file__).parent}")
    return int(counts["FAILED"] > 0)


if __name__ == "__main__":
    sys.exit(main())
