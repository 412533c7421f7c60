"""The numbers that the page's script works on, as JSON values.

Tables of numbers are base64 of little-endian doubles, row by row, which keeps every digit in half the room.
A long array of constraints is reduced to its worst element, and a bit for each that says whether it binds.
"""

import base64
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from morbdo.arrays import Floats, Ints
from morbdo.display import claims
from morbdo.display.text import with_unit
from morbdo.elements import split_element
from morbdo.report.overview import Overview
from morbdo.report.record import target_name
from morbdo.results.base import system_header
from morbdo.results.elements import grouped, unit_of
from morbdo.results.fronts import Front, front_headers, fronts_of
from morbdo.results.verification import VERDICTS
from morbdo.tables.write import as_text, distinct

_CHECKS = 2_000  # of a surrogate's predictions, in a chart
_DRIVERS = 4  # variables named for each binding constraint
_NOTICEABLE = 0.005  # of a constraint's importance: less would show as 0 %


def payload(overview: Overview) -> dict[str, Any]:
    """Everything that the script needs."""
    first, names = overview.first, list(overview.results)
    mixed = _in_several_units([front for _, front in overview.fronts])
    return {
        "objectives": [
            {
                "name": name,
                "unit": unit_of(name, first.units),
                "maximized": maximized,
                "probability": name in first.probabilities,
            }
            for name, maximized in zip(first.objectives, first.maximized, strict=True)
        ],
        "verdicts": VERDICTS,
        "sampling": overview.sampling,
        "results": [
            _result(name, fronts_of(result)[0], first, mixed) for name, result in overview.results.items()
        ],
        "fronts": [_front(front, names.index(name), first.objectives) for name, front in overview.fronts],
    }


def evidence(fronts: Sequence[Front]) -> dict[str, Any] | None:
    """What a surrogate predicted of its last runs, and what they gave. None if there is nothing to draw."""
    records = [front.surrogate for front in fronts if front.surrogate is not None]
    pairs = np.hstack([np.empty((2, 0)), *([e.predicted, e.found] for e in records)])
    predicted, found = pairs[:, np.isfinite(pairs).all(axis=0)][:, -_CHECKS:].tolist()
    return {"predicted": predicted, "found": found, "tolerance": records[-1].tolerance} if found else None


def _in_several_units(fronts: Sequence[Front]) -> set[str]:
    """The names that do not have the same unit in all results."""
    pairs = {
        (name, unit_of(name, front.units))
        for front in fronts
        for name in (*front.variables, *front.constraints)
    }
    return {name for name, count in Counter(name for name, _ in pairs).items() if count > 1}


def _further(front: Front, objectives: Sequence[str]) -> list[str]:
    """The front's objectives that are not among those of the first result. They travel behind its X."""
    return [name for name in front.objectives if name not in objectives]


def _result(name: str, front: Front, first: Front, mixed: set[str]) -> dict[str, Any]:
    """What its fronts share. A long array is one variable or constraint, with a `size`."""
    columns = *front.variables, *_further(front, first.objectives)
    variables = [
        {
            "name": front.shown(group),
            "unit": unit_of(columns[places[0]], front.units),
            "at": int(places[0]),
            "size": len(places),
            "labels": front.labels.get(columns[places[0]]),
            "elements": front.element_labels.get(group),
            "objective": bool(places[0] >= len(front.variables)),
        }
        for group, places in grouped(columns).items()
    ]
    equalities = {stated.name for stated in front.description if stated.role == "equality"}
    constraints = [
        {
            "name": front.shown(group),
            "unit": unit_of(front.constraints[places[0]], front.units),
            "at": int(places[0]),
            "size": len(places) if len(places) > 1 else None,
            "elements": front.element_labels.get(group),
            "equality": group in equalities or split_element(group)[0] in equalities,
        }
        for group, places in grouped(front.constraints).items()
    ]
    return {
        "name": name,
        "variables": variables,
        "constraints": constraints,
        "width": len(front.constraints),
        "random": [front.shown(name) for name in grouped(front.random_variables)],
        "headers": _headers(front, columns, first.objectives, mixed),
    }


def _headers(front: Front, columns: Sequence[str], objectives: Sequence[str], mixed: set[str]) -> list[str]:
    """Those of the download: as in the CSV file of a result, so that ``morbdo verify`` reads it.

    A name that has `mixed` units gets its own, so that each unit has a column.
    """

    def titled(header: str, name: str) -> str:
        return with_unit(header, unit_of(name, front.units)) if name in mixed else header

    own = ["beta", *map(titled, front_headers(columns, objectives), (*columns, *objectives))]
    worst = [
        titled(f"g_{group}_worst" if len(places) > 1 else f"g_{group}", front.constraints[places[0]])
        for group, places in grouped(front.constraints).items()
    ]
    system = system_header([*front.variables, *front.objectives])
    extra = ["row", "verdict", "pf_system", "result", system, "unconfirmed"]
    wishes = [*((name, "") for name in own), *((n, "g_") for n in worst), *((n, "all_") for n in extra)]
    return [as_text(header) for header in distinct(wishes)]


def _front(front: Front, result: int, objectives: tuple[str, ...]) -> dict[str, Any]:
    groups = list(grouped(front.constraints).values())
    worst, rows = _worst(front.G, groups), np.arange(len(front))[:, None]
    F = front.F[:, [front.objectives.index(name) for name in (*objectives, *_further(front, objectives))]]
    estimate = front.pf_estimate
    return {
        "result": result,
        "beta": front.beta,
        "target": target_name(front),
        "allowance": f"The target allows {claims.allowance(front)} (pf {special.ndtr(-front.beta):.2e}).",
        "exceptions": claims.exceptions(front),
        "basis": claims.basis([front]),
        "unconfirmed": front.unconfirmed,
        "system": front.system,
        "rows": front.rows.tolist(),
        "X": _packed(np.hstack([front.X, F[:, len(objectives) :]])),
        "F": _packed(F[:, : len(objectives)]),
        "G": _packed(front.G[rows, worst]),
        "element": worst.ravel().tolist(),
        "binding": base64.b64encode(np.packbits(front.binding).tobytes()).decode(),
        "targets": [float(front.targets[places].max()) for places in groups],
        "allowed": [float(special.ndtr(-front.targets[places].max())) for places in groups],
        "estimate": None if estimate is None else _packed(estimate[rows, _worst(estimate, groups)]),
        "likeliestToFail": None if estimate is None else _worst(estimate, groups).ravel().tolist(),
        "betaSystem": None if front.beta_system is None else _packed(front.beta_system),
        "events": _events(front),
        "drivers": _drivers(front, groups),
        "sampled": _sampled(front, groups),
        "verdicts": {place: claims.verdict(*found) for place, found in front.sampled().items()},
    }


def _events(front: Front) -> list[dict[str, Any]]:
    """Each system and priced failure, with its index at each design and the members that fail likeliest."""
    return [
        {
            "name": front.shown(name),
            "index": [f"{index:.2f}" for index in indices],
            "how": "as calibrated" if front.settings.get("calibrate") else "to first order",
            "members": ["" if cut == name else front.shown(cut) for cut in front.likeliest[name]],
        }
        for name, indices in front.event_indices.items()
    ]


def _worst(values: Floats, groups: list[Ints]) -> Ints:
    """designs × groups: the place of the highest value in each group."""
    filled = np.where(np.isnan(values), -np.inf, values)
    places = [group[filled[:, group].argmax(axis=1)] for group in groups]
    return np.array(places, dtype=np.intp).reshape(len(groups), len(values)).T


def _drivers(front: Front, groups: list[Ints]) -> list[list[list[int]]] | None:
    """For each design and binding group: [group, variable, per cent, variable, per cent, …].

    Of an array, the binding elements are averaged.
    """
    if front.binding_importance is None or not front.random_variables:
        return None
    starts = [places[0] for places in grouped(front.random_variables).values()]
    design, constraint = np.nonzero(front.binding)
    group = np.searchsorted([places[0] for places in groups], constraint, "right") - 1
    pairs, first = np.unique(np.column_stack([design, group]), axis=0, return_index=True)
    found: list[list[list[int]]] = [[] for _ in range(len(front))]
    if len(pairs):
        shares = np.add.reduceat(
            np.add.reduceat(np.nan_to_num(front.binding_importance), starts, axis=1), first
        )
        for (row, place), own in zip(pairs.tolist(), shares, strict=True):
            leading = [i for i in np.argsort(-own)[:_DRIVERS].tolist() if own[i] > _NOTICEABLE * own.sum()]
            if leading:
                found[row].append(
                    [place, *(n for i in leading for n in (i, round(100 * own[i] / own.sum())))]
                )
    return found


def _sampled(front: Front, groups: list[Ints]) -> str | None:
    """A row a design: its verdict, the system's pf with its interval, and for each group the highest pf with
    its interval, and the constraint that has it. NaN for a design that was not sampled, and for a system
    whose constraints have different targets."""
    if not (sampled := front.sampled()):
        return None
    table = np.full((len(front), 4 + 4 * len(groups)), np.nan)
    worst = {id(v): _worst(v.pf, groups) for v in front.verifications}
    for place, (v, row) in sampled.items():
        at = worst[id(v)][row]
        each = np.column_stack([v.pf[row, at], v.pf_low[row, at], v.pf_high[row, at], at])
        system = v.pf_system[row], v.pf_system_low[row], v.pf_system_high[row]
        table[place] = [
            VERDICTS.index(v.verdicts[row]),
            *np.where(v.pooled[row], system, np.nan),
            *each.ravel(),
        ]
    return _packed(table)


def _packed(values: Floats) -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype="<f8").tobytes()).decode()
