"""Sensitivities as a table: one design in full, or a row for each of several."""

from collections.abc import Mapping

import numpy as np

from morbdo.arrays import Floats, Ints
from morbdo.display import claims, text
from morbdo.display.designs import row_column
from morbdo.display.table import Column, Table
from morbdo.elements import split_element
from morbdo.results.elements import unit_of
from morbdo.results.sensitivity import LESS_SCATTER, Sensitivity
from morbdo.text import counted, shortened

_CONSTRAINTS, _VARIABLES = 8, 6  # the most that are shown for one design, and for one constraint
_LEADING = 3  # variables named in a sentence or in one cell
_SLIGHT = 0.005  # of the importance, or of the best saving: less would print as nothing
_LESS = f"{100 * LESS_SCATTER:g} % less scatter"


def sensitivity_table(s: Sensitivity) -> Table:
    """The table of a `Sensitivity`, with any evidence of a surrogate and its notes beneath."""
    table = _one_design(s) if len(s) == 1 else _several_designs(s)
    without = np.flatnonzero(np.isnan(s.dbeta_dmean).all(axis=(0, 1)))
    if s.dbeta_dmean.size and len(without):
        names = shortened([*dict.fromkeys(split_element(s.random_variables[i])[0] for i in without)])
        table = table.noted(
            f"A derivative by the mean or the scatter has no meaning for {names}, as for any variable "
            "that is discrete or conditional on others."
        )
    return table.noted(*([] if s.surrogate is None else [s.surrogate.summary]), *s.notes)


def sensitivity_summary(s: Sensitivity) -> str:
    """``of 2 designs at β = 3``."""
    system = " for the system" if s.system else ""
    return f"of {counted(len(s), 'design')} at {text.targets(s.targets)}{system}"


def _leading(shares: Floats, count: int) -> Ints:
    """The indices of the `count` largest shares, without those below `_SLIGHT` of the total."""
    order = np.argsort(-shares, kind="stable")[:count]
    return order[shares[order] > _SLIGHT * shares.sum()]


def _one_design(s: Sensitivity) -> Table:
    """A row for each governing constraint and leading variable, with the prices beneath."""
    governing = s.of_interest(0)
    pairs = [(j, i) for j in governing[:_CONSTRAINTS] for i in _leading(s.importance[0, j], _VARIABLES)]
    # A constraint and its β are shown only in the first of its rows.
    heads = [j if row == 0 or pairs[row - 1][0] != j else None for row, (j, _) in enumerate(pairs)]
    names, factors = s.random_variables, s.partial_factors[0]
    reference, references = (
        ("mean", s.means) if s.characteristic is None else ("characteristic value", s.characteristic)
    )
    columns = [
        Column("constraint", ["" if j is None else s.constraints[j] for j in heads], words=True),
        Column("β", ["" if j is None else f"{s.beta_form[0, j]:.2f}" for j in heads]),
        Column(
            "variable", [text.with_unit(names[i], unit_of(names[i], s.units)) for _, i in pairs], words=True
        ),
        Column("share of risk", [f"{100 * s.importance[0, j, i]:.1f} %" for j, i in pairs]),
        Column(reference, [text.number(references[0, i]) for _, i in pairs]),
        Column("design point", [text.number(s.design_point[0, j, i]) for j, i in pairs]),
        Column(
            "partial factor",
            [text.MISSING if np.isnan(factors[pair]) else f"{factors[pair]:.3f}" for pair in pairs],
        ),
    ]
    notes, totals = _likeliest(s), s.total_importance
    if len(totals) < len(names):
        notes += [
            f"{s.constraints[j]}, by whole arrays: {_driven_by(totals, 0, j)}." for j in governing[:_LEADING]
        ]
    notes += [*_price_of_beta(s), *_price_of_scatter(s)]
    if len(governing) > _CONSTRAINTS:
        notes.append(
            f"{len(governing) - _CONSTRAINTS:,} more are left out; to_frame() and a saved table have them."
        )
    if not len(governing):
        notes.append("No constraint depends on a random variable.")
    elif not s.binding[0, governing].any():
        notes.append(
            "No constraint is at its target, so the design points lie farther out than the target does."
        )
    if pairs:
        notes.append(
            f"The design point is the likeliest way to fail; a partial factor is that over the {reference}."
        )
    return Table(f"Sensitivity {sensitivity_summary(s)}", columns, notes)


def _likeliest(s: Sensitivity) -> list[str]:
    return [words for name, cuts in s.likeliest.items() if (words := claims.likeliest(name, cuts))]


def _driven_by(totals: Mapping[str, Floats], design: int, constraint: int) -> str:
    """``su 81%, P 19%``, from a `Sensitivity.total_importance`."""
    names, shares = list(totals), np.array([own[design, constraint] for own in totals.values()])
    return ", ".join(f"{names[i]} {100 * shares[i]:.0f}%" for i in _leading(shares, _LEADING))


def _amount(s: Sensitivity, change: float) -> str:
    """``334,869 mm³ (30.8 %)``."""
    share = f" ({text.number(100 * abs(change / s.value[0]), 3)} %)" if s.value[0] else ""
    return f"{text.number(abs(change), 4)} {s.units.get(s.objective, '')}".rstrip() + share


def _price_of_beta(s: Sensitivity) -> list[str]:
    price = s.price_of_beta[0]
    if np.isnan(price):
        return []
    if np.isinf(price):
        return ["The target cannot rise here: bounds, other limits or the other objectives hold the design."]
    if not price:
        return [f"A slightly higher β costs nothing in {s.objective}."]
    return [f"One more unit of β {'raises' if price > 0 else 'lowers'} {s.objective} by {_amount(s, price)}."]


def _savings(s: Sensitivity) -> Floats:
    """designs × random variables: by how much less scatter would improve the objective."""
    return np.maximum(np.nan_to_num(s.worth_of_less_scatter) * (1 if s.maximized else -1), 0)


def _price_of_scatter(s: Sensitivity) -> list[str]:
    savings = _savings(s)[0]
    parts = [f"in {s.random_variables[i]} by {_amount(s, savings[i])}" for i in _leading(savings, _LEADING)]
    verb = "raises" if s.maximized else "lowers"
    return [f"{_LESS} {verb} {s.objective}: {'; '.join(parts)}."] if parts else []


def _several_designs(s: Sensitivity) -> Table:
    """A row a design, with its prices, its nearest constraint and the variables that drive that."""
    nearest, savings = [s.governing(design)[:1] for design in range(len(s))], _savings(s)
    totals = s.total_importance
    constraints, drivers, best = [], [], []
    for design, chosen in enumerate(nearest):
        constraints.append("".join(s.constraints[j] + ("" if s.binding[design, j] else "*") for j in chosen))
        drivers.append("".join(_driven_by(totals, design, j) for j in chosen))
        worth = s.worth_of_less_scatter[design]
        best.append(
            "".join(
                f"{s.random_variables[i]}: {text.number(worth[i], 4)}" for i in _leading(savings[design], 1)
            )
        )
    columns = [
        Column("name", s.names, words=True) if s.names else row_column(s.rows),
        Column(text.titled(s.objective, s.units), [text.number(value) for value in s.value]),
        Column("one more unit of β", [text.number(price, 4) for price in s.price_of_beta]),
        Column(_LESS, [cell or text.MISSING for cell in best]),
        Column("nearest constraint", constraints, words=True),
        Column("driven by", drivers, words=True),
    ]
    notes = [f"Columns 3 and 4 are changes in {s.objective}; 4 is for the variable that saves most."]
    notes += _likeliest(s)
    if np.isinf(s.price_of_beta).any():
        notes.append("inf: the target cannot rise there with the other objectives held.")
    if any(name.endswith("*") for name in constraints):
        notes.append("*: is not at its target.")
    return Table(f"Sensitivity {sensitivity_summary(s)}", columns, notes)
