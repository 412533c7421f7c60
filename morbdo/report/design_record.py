"""The sheets of a workbook that make it the whole record of a chosen design, for a checking engineer."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from morbdo.arrays import Floats, ratio
from morbdo.display import claims
from morbdo.display.text import titled
from morbdo.elements import element_names
from morbdo.results.design_points import DesignPoints
from morbdo.results.elements import design_values, places_by_name, unit_of
from morbdo.results.fronts import Front
from morbdo.results.verification import Verification
from morbdo.tables.read import RECORD_SHEETS
from morbdo.tables.write import OWN_FIGURES, PROBABILITY, Section, named

_INDEX = "0.000"
_UNVERIFIED = (
    "The design has not been verified, so only the constraints at their limit have an index and a "
    "design point.",
    "To add the others and the sampled probabilities, save front.verified(morbdo.verify(problem, front)), or "
    "choose from a run with --verify.",
)


def record_sheets(fronts: Sequence[Front]) -> dict[str, list[Section]]:
    """Title → sections. Of fronts with several designs, only the catalogues and arrays are given."""
    single = [front for front in reversed(fronts) if len(front)] if is_record(fronts) else []
    sections = (
        [_values(front) for front in single],
        [_constraints(front) for front in single if front.constraints],
        [section for front in single if (section := _design_points(front))],
        _catalogues(fronts),
        _arrays(fronts[0]),
    )
    return {title: own for title, own in zip(RECORD_SHEETS, sections, strict=True) if own}


def is_record(fronts: Sequence[Front]) -> bool:
    """Whether there are designs, and a single one for each target."""
    return max(map(len, fronts)) == 1


def _catalogues(fronts: Sequence[Front]) -> list[Section]:
    """Each catalogue in full, with the rows marked that some design has picked."""
    sections = []
    for name, own in fronts[0].catalogues.items():
        picks = np.concatenate(
            [front.X[:, places_by_name(front.variables)[name]].ravel() for front in fronts]
        )
        units = [
            unit or fronts[0].units.get(column) for column, unit in zip(own.columns, own.units, strict=True)
        ]
        headers = [f"{c} ({unit})" if unit else c for c, unit in zip(own.columns, units, strict=True)]
        marks = np.where(np.isin(range(len(own.labels)), picks), "yes", "")
        columns = named([(["label", "picked"], "_", [own.labels, marks]), (headers, "_", own.values.T)])
        source = (
            f"Read from {own.file}"
            if own.file
            else "Stated in the problem, and not read from a file by morbdo"
        )
        notes = [f"{source}.", *([f"SHA-256: {own.sha256}"] if own.sha256 else [])]
        sections += [Section(title=f"The catalogue of {name}", notes=notes), Section(columns)]
    return sections


def _arrays(front: Front) -> list[Section]:
    """A table for each name that has long arrays in the problem, with a row for each element."""
    tables: dict[str, dict[str, np.ndarray]] = {}
    for title, values in front.arrays.items():
        name, _, what = title.rpartition(": ")
        elements = np.array([front.shown(each) for each in element_names(name, len(values))])
        tables.setdefault(name, {"element": elements})[what] = values
    return [Section(columns, titled(name, front.units)) for name, columns in tables.items()]


def _title(front: Front) -> str:
    caveat = ", unconfirmed" if front.unconfirmed else ""
    return f"Row {front.rows[0]} of the front for β = {front.beta:.4g}{caveat}"


def _check(front: Front) -> tuple[Verification, int] | tuple[None, int]:
    return front.sampled().get(0, (None, 0))


def _values(front: Front) -> Section:
    names = *front.variables, *front.objectives
    values = [
        column[0].item() for column in (*design_values(front.variables, front.X, front.labels), *front.F.T)
    ]
    columns = {
        "name": np.array([front.shown(name) for name in names]),
        "role": np.repeat(["design variable", "objective"], [len(front.variables), len(front.objectives)]),
        "value": np.array(values, dtype=object),
        "unit": np.array([unit_of(name, front.units) for name in names]),
    }
    return Section(columns, _title(front), formats={"value": OWN_FIGURES})


def _constraints(front: Front) -> Section:
    """A row for each constraint or element, and a last one for any system that the target is on."""
    check, row = _check(front)
    members = front.system & (front.targets > 0) & ~front.has_own_target
    targets = np.where((front.targets > 0) & ~members, front.targets, np.nan)
    nothing = np.full(len(targets), np.nan)
    system_index = np.nan if front.beta_system is None else front.beta_system[0]
    # Header → (a value for each constraint, that for the system, the number format).
    table: dict[str, tuple[Any, Any, str]] = {
        "constraint": ([front.shown(name) for name in front.constraints], "the system", ""),
        "at its limit": (np.where(front.binding[0], "yes", ""), "", ""),
        "worst g": (front.G[0], np.nan, OWN_FIGURES),
        "unit": ([unit_of(name, front.units) for name in front.constraints], "", ""),
        "target β": (targets, front.beta, _INDEX),
        "target pf": (special.ndtr(-targets), special.ndtr(-front.beta), PROBABILITY),
        "first-order index β": (_indices(front, check, row), system_index, _INDEX),
    }
    notes = ["worst g: the constraint's worst value at its target, which is safe at or below zero."]
    if "β" in front.units.values():
        notes.append("Where its unit is β, it is the target less the index.")
    notes.append("A constraint without a target is a member of the system, or holds at the means.")
    if check is None:
        estimate = nothing if front.pf_estimate is None else front.pf_estimate[0]
        table["estimated pf"] = estimate, np.nan, PROBABILITY
        notes += _UNVERIFIED if front.beta else ["This design makes no allowance for scatter."]
    else:
        verdicts = np.where(members, "in the system", check.constraint_verdicts[row])
        table |= {
            "sampled pf": (check.pf[row], check.pf_system[row], PROBABILITY),
            "95 % from": (check.pf_low[row], check.pf_system_low[row], PROBABILITY),
            "95 % to": (check.pf_high[row], check.pf_system_high[row], PROBABILITY),
            "samples": (check.samples[row], np.nan, "#,##0"),
            "verdict": (verdicts, check.findings(row)[0].verdict if members.any() else "", ""),
        }
        notes += [f"{claims.verdict(check, row)} The method was “{check.method}”.", check.rule]
    notes += [front.shown(claims.likeliest(name, cuts)) for name, cuts in front.likeliest.items()]
    columns = {
        header: np.array([*each, whole] if members.any() else each)
        for header, (each, whole, _) in table.items()
    }
    return Section(columns, _title(front), notes, {header: entry[2] for header, entry in table.items()})


def _indices(front: Front, check: Verification | None, row: int) -> Floats:
    """The first-order indices: all from a verification, or else those that the optimisation has found."""
    if check is not None:
        return np.where(front.targets > 0, check.beta_form[row], np.nan)
    if front.settings.get("calibrate"):  # its limits and its events' indices are those of sampling
        return np.full(len(front.constraints), np.nan)
    indices = np.where(front.binding[0] & (front.targets > 0), front.working[0], np.nan)
    for name, own in front.event_indices.items():
        if name in front.constraints:
            indices[front.constraints.index(name)] = own[0]
    return indices


def _design_points(front: Front) -> Section | None:
    check, row = _check(front)
    points: DesignPoints | None = front.design_points
    if check is not None and check.design_points is not None:
        points = check.design_points.of_designs(np.array([row]))
    if points is None or not len(points.value):
        return None
    variables = [points.random_variables[i] for i in points.variable]
    columns = {
        "constraint": np.array([front.shown(front.constraints[j]) for j in points.constraint]),
        "variable": np.array([front.shown(name) for name in variables]),
        "unit": np.array([unit_of(name, front.units) for name in variables]),
        "mean": points.mean,
        "std": points.std,
        "design point": points.value,
        "over the mean": ratio(points.value, points.mean, np.nan),
        "importance": points.importance,
    }
    notes = [
        "The design point is the likeliest way in which the constraint fails. A variable's importance is its "
        "share α² of that risk.",
        "A constraint with an index beyond 8 has no design point. Variables that do not bear on a "
        "constraint are left out; in a very large result, so are the least important.",
    ]
    formats = dict.fromkeys(["mean", "std", "design point"], OWN_FIGURES)
    return Section(columns, _title(front), notes, formats | {"over the mean": _INDEX, "importance": "0.0%"})
