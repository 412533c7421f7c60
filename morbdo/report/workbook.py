"""A result as a workbook: a summary, a sheet for each front, the problem as stated, and the run."""

from typing import Any

import numpy as np
from scipy import special

from morbdo.display import text
from morbdo.display.claims import verdict_words
from morbdo.display.fronts import KEPT, KEPT_NOTE
from morbdo.display.table import Column, Table
from morbdo.files.sources import FRONT_SHEET
from morbdo.report import record
from morbdo.report.design_record import is_record, record_sheets
from morbdo.report.overview import Overview
from morbdo.results.base import system_header
from morbdo.results.choice import signs
from morbdo.results.elements import design_values, grouped, those_binding, unit_of
from morbdo.results.fronts import Front, Result, front_headers
from morbdo.results.surrogate import RUNS_SHEET
from morbdo.tables.write import PROBABILITY, Section, named, to_workbook

_ELEMENTS = 50  # an array of more constraints gets one column, for its worst element
_CHANGE = "+0.0%;-0.0%;0%"


def result_workbook(result: Result) -> bytes:
    """The contents of the ``.xlsx`` file."""
    overview = Overview({"": result})
    fronts = [front for _, front in overview.fronts]
    sheets = {"Summary": _summary(overview)}
    sheets |= {f"{FRONT_SHEET}{front.beta:.13g}"[:31]: [_designs(front)] for front in fronts if len(front)}
    sheets |= record_sheets(fronts)
    sheets["Problem"] = [_section(table) for table in record.problem_tables(overview.first)]
    run = *record.evidence_tables(fronts), record.cost_table(fronts), record.settings_table(fronts[-1])
    sheets["Run"] = [_section(table) for table in run]
    if evidence := [front.surrogate for front in fronts if front.surrogate is not None]:
        sheets[RUNS_SHEET] = [Section(evidence[-1].runs.columns())]
    return to_workbook(sheets)


def _summary(overview: Overview) -> list[Section]:
    sentences = [
        overview.question(),
        overview.headline(),
        overview.basis(),
        overview.verification()[1],
        *overview.findings(),
    ]
    sections = [Section(title=overview.title, notes=sentences), _prices(overview)]
    if warnings := overview.warnings():
        sections.append(Section(title="Warnings", notes=warnings))
    legend = [
        "row: the design's place on its front. binding: the constraints that are at their limit.",
        "g_…: a constraint's worst value at its target, which is safe at or below zero. A long array of "
        "constraints has one column, for its worst element.",
    ]
    if overview.first.system:
        legend.append("system: 1 says that the target is on the event that any constraint fails.")
    if not is_record([front for _, front in overview.fronts]):
        legend.append(
            "The workbook of one design, as from “morbdo choose --out design.xlsx”, also has each "
            "constraint's index, design point and importance."
        )
    return [*sections, Section(title="On the sheets of designs", notes=legend)]


def _prices(overview: Overview) -> Section:
    c, fronts = overview.comparison, [front for _, front in overview.fronts]
    pf = np.where(c.beta > 0, special.ndtr(-c.beta), np.nan)
    entries: list[tuple[str, Any, str]] = [
        ("target β", c.beta, "General"),
        ("failure probability", pf, PROBABILITY),
        ("designs", c.designs, ""),
    ]
    for name, values, changes in zip(c.objectives, c.best.T, (c.price * signs(c.maximized)).T, strict=True):
        entries.append((text.with_unit(f"best {name}", c.units.get(name)), values, ""))
        if len(c) > 1:
            entries.append((f"price of {name}", changes / 100, _CHANGE))
    notes = ["price: the change in that best value from the first row."] if len(c) > 1 else []
    if len(c) > 1 and len(c.objectives) > 1:
        entries.append((KEPT, c.hypervolume, "0.0%"))
        notes.append(f"{KEPT}: {KEPT_NOTE}")
    entries.append(("limited by", [text.listed(c.binding_words(row)) for row in range(len(c))], ""))
    if any(verdicts := [verdict_words(front) for front in fronts]):
        entries.append((overview.sampling, verdicts, ""))
    columns = named(([header], "f_", [values]) for header, values, _ in entries)
    formats = {header: entry[2] for header, entry in zip(columns, entries, strict=True)}
    return Section(columns, "What each level of reliability costs", notes, formats)


def _designs(front: Front) -> Section:
    """Under the headers of the CSV file, with their units, so that morbdo reads the sheet back."""
    names = (*front.variables, *front.objectives)
    headers = [
        text.with_unit(header, unit_of(name, front.units))
        for header, name in zip(front_headers(front.variables, front.objectives), names, strict=True)
    ]
    values = [*design_values(front.variables, front.X, front.labels), *front.F.T]
    binding = [text.listed(those_binding(front.constraints, row)) for row in front.binding]
    sampled = _sampled(front)
    flag = {system_header(names): np.ones(len(front), dtype=int)} if front.system else {}
    flag |= {"unconfirmed": np.ones(len(front), dtype=int)} if front.unconfirmed else {}
    groups = [
        (["row"], "", [front.rows]) if "row" not in names else ([], "", []),
        (["beta"], "", [np.full(len(front), front.beta)]),
        (headers, "x_", values),
        (["binding"], "all_", [binding]),
        (sampled, "all_", sampled.values()),
        *(([header], "g_", [worst]) for header, worst in _constraints(front).items()),
        (flag, "all_", flag.values()),
    ]
    return Section(
        named(groups), formats={"row": "0", "beta": "General"} | dict.fromkeys(sampled, PROBABILITY)
    )


def _sampled(front: Front) -> dict[str, np.ndarray]:
    """The verdict and the system's probability; and where targets differ, each probability beside its own."""
    if not (sampled := front.sampled()):
        return {}
    verdicts, pf = [""] * len(front), np.full((len(front), len(front.constraints) + 1), np.nan)
    for place, (v, row) in sampled.items():
        verdicts[place], pf[place] = v.verdicts[row], [*v.pf[row], v.pf_system[row]]
    # All were judged at this front's targets, so the last one speaks for the others.
    pooled, of_system = v.pooled[row], v.system_held_to[row]
    columns = {"verdict": np.array(verdicts)} | ({"sampled system pf": pf[:, -1]} if pooled else {})
    apart = (front.targets > 0) & (v.alone if of_system else not pooled)
    if of_system and apart.any():
        columns["target system pf"] = np.full(len(front), special.ndtr(-of_system))
    for name, places in grouped(front.constraints, _ELEMENTS).items():
        if len(own := places[apart[places]]):
            worst = f", worst of {len(places):,}" if len(places) > 1 else ""
            columns[f"sampled pf of {front.shown(name)}{worst}"] = pf[:, own].max(axis=1)
            columns[f"target pf of {front.shown(name)}"] = np.full(
                len(front), special.ndtr(-front.targets[own].max())
            )
    return columns


def _constraints(front: Front) -> dict[str, np.ndarray]:
    columns = {}
    for name, places in grouped(front.constraints, _ELEMENTS).items():
        header = f"g_{front.shown(name)}" + (f", worst of {len(places):,}" if len(places) > 1 else "")
        unit = unit_of(front.constraints[places[0]], front.units)
        columns[text.with_unit(header, unit)] = front.G[:, places].max(axis=1)
    return columns


def _section(table: Table) -> Section:
    """Numbers become numbers again."""

    def values(column: Column) -> np.ndarray:
        cells = (cell.replace(",", "").replace(text.MISSING, "nan") for cell in column.cells)
        return np.array(column.cells) if column.words else np.array([*map(float, cells)])

    return Section({column.header: values(column) for column in table.columns}, table.title, table.notes)
