"""A study in plain words: what was asked, what reliability costs, and whether the designs were verified."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from morbdo.display import claims, text
from morbdo.display.fronts import caution, findings
from morbdo.display.text import sentence_list
from morbdo.files.sources import check_same_objectives, compared, further_objectives
from morbdo.results.choice import signs
from morbdo.results.comparison import Comparison, measure
from morbdo.results.elements import unit_of, whole_names
from morbdo.results.fronts import Front, Result, Sweep, fronts_of
from morbdo.text import counted

_NAMED = 6  # names in a sentence; more are counted instead
_FREE = 0.05  # per cent: a smaller price rounds to nothing


@dataclass(frozen=True)
class Overview:
    """Name → result, for one result or for several with the same objectives."""

    results: Mapping[str, Result]

    def __post_init__(self) -> None:
        check_same_objectives(self.results)

    @cached_property
    def fronts(self) -> list[tuple[str, Front]]:
        """All fronts, each with the name of its result."""
        return [(name, front) for name, result in self.results.items() for front in fronts_of(result)]

    @property
    def first(self) -> Front:
        """The front that the others are set against."""
        return self.fronts[0][1]

    @property
    def several(self) -> bool:
        """Whether there is more than one result."""
        return len(self.results) > 1

    @property
    def title(self) -> str:
        """The problem's name, or else its objectives."""
        titles = dict.fromkeys(front.title for _, front in self.fronts if front.title)
        return sentence_list(list(titles)) or f"Designs for {sentence_list(self.first.objectives)}"

    @cached_property
    def comparison(self) -> Comparison:
        """A row for each of `fronts`."""
        first = self.first
        rows = [
            row for name, result in self.results.items() for row in compared(name, result, first.objectives)
        ]
        return measure(rows, first.objectives, first.maximized, first.units, first.probabilities)

    def question(self) -> str:
        """What was asked."""
        first = self.first
        aims = [
            f"{verb} {sentence_list([text.titled(name, first.units) for name in names])}"
            for verb, sense in (("minimise", False), ("maximise", True))
            if (names := [n for n, m in zip(first.objectives, first.maximized, strict=True) if m == sense])
        ]
        asked = f"Choose {_named(first.variables, 'design variable')} to {', and to '.join(aims)}"
        if not first.constraints:
            return f"{asked}."
        return (
            f"{asked}, while keeping {_named(first.constraints, 'constraint')} within bounds despite scatter."
        )

    def headline(self) -> str:
        """What the highest target that was reached costs; of several results, in each."""
        highest = {name: row for row, (name, front) in enumerate(self.fronts) if len(front) and front.beta}
        if highest:
            return " ".join(self._answer(row) for row in highest.values())
        if any(front.stopped for _, front in self.fronts):
            return "The run was cut short before it had shown any design to meet a reliability target."
        if any(front.beta for _, front in self.fronts):
            return "No design was found that meets a reliability target."
        return "These designs make no allowance for scatter." if len(self.first) else "No design was found."

    def _answer(self, row: int) -> str:
        name, front = self.fronts[row]
        caveat = "Unconfirmed by true runs: " if front.unconfirmed else ""
        where = f"in “{name}”, " if self.several else ""
        opening = f"{caveat}{where}at β = {front.beta:.4g}, which allows {claims.allowance(front)}"
        if front.taken is not None and len(front) == 1:
            values = zip(front.objectives, front.F[0], strict=True)
            has = [f"{name} {with_its_unit(value, unit_of(name, front.units))}" for name, value in values]
            finding = f"the chosen design (row {front.rows[0]}) has {sentence_list(has)}."
        else:
            finding = self._prices(row)
        return f"{opening[0].upper()}{opening[1:]}, {finding} {claims.exceptions(front)}".rstrip()

    def _prices(self, row: int) -> str:
        """One front's best values. Where some have a price, those that have none are only named."""
        c = self.comparison
        changes = (c.price[row] * signs(c.maximized)).tolist() if row else [math.nan] * len(c.objectives)
        free = [name for name, change in zip(c.objectives, changes, strict=True) if abs(change) < _FREE]
        base = f"β = {self.first.beta:g}" if self.first.beta else "a design that ignores scatter"
        if self.several:
            base += f" in “{self.fronts[0][0]}”"
        if len(free) == len(changes) > 1:  # the price lies between the ends
            kept = f"{100 * c.hypervolume[row]:.1f} %"
            return f"each objective can be as good as for {base}, and {kept} of the trade-off is kept."
        free = free if len(free) < len(changes) else []
        words = sentence_list(
            [
                f"the best {name} is {with_its_unit(value, unit_of(name, c.units))}"
                + (f" ({text.change(change)})" if math.isfinite(change) else "")
                for name, value, change in zip(c.objectives, c.best[row], changes, strict=True)
                if name not in free
            ]
        )
        if any(map(math.isfinite, changes)):
            words += f", compared with {base}"
        if len(self.fronts[row][1]) > 1 and len(changes) - len(free) > 1:
            words += ", though not in one design"
        if not free:
            return f"{words}."
        return f"{words}. The best {sentence_list(free)} {'are' if len(free) > 1 else 'is'} unchanged."

    def basis(self) -> str:
        """How the designs are known to meet their targets; of several results, for each."""
        each = {name: claims.basis(fronts_of(result)) for name, result in self.results.items()}
        if len(set(each.values())) == 1:
            return next(iter(each.values()))
        return " ".join(f"{name}: {sentence}" for name, sentence in each.items() if sentence)

    def verification(self) -> tuple[str, str]:
        """The worst verdict, or "unverified" if some designs were not sampled; and that in a sentence."""
        return claims.verification(front for _, front in self.fronts)

    @cached_property
    def sampling(self) -> str:
        """The header of a column of verdicts."""
        return f"by {claims.sampling(claims.checks_of(front for _, front in self.fronts))}"

    def warnings(self) -> list[str]:
        """What was warned of, and why any front is empty."""
        found = []
        for name, result in self.results.items():
            checks = (note for front in fronts_of(result) for v in front.verifications for note in v.notes)
            found += [(f"{name}: " if self.several else "") + remark for remark in (*result.remarks, *checks)]
        return list(dict.fromkeys(found))

    def findings(self) -> list[str]:
        """What a reader should know that is no warning."""
        return (
            caution(self.comparison)
            + further_objectives(self.results)
            + [
                (f"{name}: " if self.several else "") + finding
                for name, result in self.results.items()
                for finding in findings(fronts_of(result))
            ]
        )

    def deterministic_designs(self, row: int) -> int | None:
        """How many the sweep of one of the `fronts` has."""
        result = self.results[self.fronts[row][0]]
        return len(result.fronts[0]) if isinstance(result, Sweep) and not result.fronts[0].beta else None


def with_its_unit(value: float, unit: str) -> str:
    """``1.11 mm``."""
    return f"{text.number(value)} {unit}".rstrip()


def _named(names: Sequence[str], kind: str) -> str:
    """Scalars and arrays by name, or all by their number."""
    groups = [
        name if size is None else f"{name} ({counted(size, 'element')})" for name, size in whole_names(names)
    ]
    return sentence_list(groups) if len(groups) <= _NAMED else counted(len(names), kind)
