"""The record of a surrogate's runs and errors, and the warning where they did not confirm the answer."""

from typing import Any

import numpy as np

from morbdo.results.surrogate import beta_words
from morbdo.surrogate.rounds import Ending, Rounds
from morbdo.surrogate.runs import TrueRuns
from morbdo.surrogate.surrogate import Surrogate


def run_table(surrogate: Surrogate) -> dict[str, Any]:
    """The fields of `RunsData`."""
    emulators = [surrogate.emulators[function.name] for function in surrogate.functions]
    own_names = [(*each.function.input_names, *each.function.output_names) for each in emulators]
    columns = {
        name: place for place, name in enumerate(dict.fromkeys(n for names in own_names for n in names))
    }
    tables = []
    for emulator, names in zip(emulators, own_names, strict=True):
        tables.append(np.full((len(emulator.rows), len(columns)), np.nan))
        tables[-1][:, [columns[name] for name in names]] = np.hstack([emulator.rows, emulator.values])
    functions = tuple(each.function.name for each in emulators for _ in each.rows)
    return {"functions": functions, "names": tuple(columns), "values": np.vstack(tables)}


def findings(rounds: Rounds) -> dict[str, Any]:
    """The fields of `EvidenceData` that tell of the predicted runs."""
    if not rounds.findings:
        return {"error": np.nan, "history": (), "predicted": np.empty(0), "found": np.empty(0)}
    last = rounds.findings[-1]
    return {
        "error": last.error,
        "history": tuple(rounds.history),
        "predicted": last.errors.excess,
        "found": last.errors.excess + last.errors.above - last.errors.below,
    }


def shortcoming(ending: Ending, rounds: Rounds, runs: TrueRuns, tolerance: float, consequence: str) -> str:
    """Why the answer is not confirmed, with the error, its `consequence` and the next step."""
    if not rounds.findings:
        measured = "No run was left to measure its error."
    else:
        error = beta_words(max(finding.error for finding in rounds.telling(ending)))
        doubt = beta_words(rounds.history[-1].doubt)
        measured = (
            f"Its last runs were predicted to {error} in β, and it was in doubt by {doubt}; the tolerance is "
            f"{tolerance:g}."
        )
    budget = runs.runner.budget
    caps = {"max_calls": budget.max_calls, "max_time": budget.max_time}
    cap = " or ".join(f"{name}={value:g}" for name, value in caps.items() if value is not None)
    go_on = "with the same cache= no run is made again, and Kriging(data=) takes a result's runs."
    cause, remedy = {
        Ending.CAPPED: (f"{cap} was reached before the surrogate was confirmed.", f"Raise the cap; {go_on}"),
        Ending.INTERRUPTED: (
            "The run was interrupted before the surrogate was confirmed.",
            f"Start it again; {go_on}",
        ),
        Ending.ROUGH: (
            "The surrogate's errors stopped falling, so the model is too rough or too noisy for it.",
            "If the model has changed since the earlier runs, leave them out. "
            * bool(runs.given)
            + "Print more digits, return each failure mode as an output of its own rather than their "
            "greatest, or narrow the bounds to keep out any pole. Otherwise allow the error with "
            "Kriging(tolerance=), or leave out surrogate=.",
        ),
        Ending.CRASHES: (
            "The answer borders on a region in which the model gives no value, and runs cannot place its "
            "edge to within the tolerance.",
            "Keep clear of that region with a bound or a constraint of its own, or mend the model there.",
        ),
    }[ending]
    return f"{cause} {measured} {consequence} {remedy}"
