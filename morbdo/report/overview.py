"""A study in plain words: what was asked, what reliability costs, and whether the designs were verified."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from scipy import special

from morbdo.display import text
from morbdo.display.fronts import caution, findings
from morbdo.files.sources import check_same_objectives, compared
from morbdo.results.choice import signs
from morbdo.results.comparison import Comparison, measure
from morbdo.results.elements import unit_of, whole_names
from morbdo.results.fronts import Front, Result, Sweep, fronts_of
from morbdo.results.verification import VERDICTS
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
        """What the highest target that was reached costs."""
        reached = [row for row, (_, front) in enumerate(self.fronts) if len(front) and front.beta]
        if not reached:
            if any(front.stopped for _, front in self.fronts):
                return "The run was cut short before it had shown any design to meet a reliability target."
            if any(front.beta for _, front in self.fronts):
                return "No design was found that meets a reliability target."
            return (
                "These designs make no allowance for scatter." if len(self.first) else "No design was found."
            )
        row = max(reached, key=lambda row: self.fronts[row][1].beta)
        front = self.fronts[row][1]
        caveat = "Unconfirmed by true runs. " if front.unconfirmed else ""
        opening = f"{caveat}At β = {front.beta:.4g}, which allows {_allowance(front)}"
        if front.taken is not None and len(front) == 1:
            values = zip(front.objectives, front.F[0], strict=True)
            has = [f"{name} {with_its_unit(value, unit_of(name, front.units))}" for name, value in values]
            return f"{opening}, the chosen design (row {front.rows[0]}) has {sentence_list(has)}."
        return f"{opening}, {self._prices(row)}"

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
        unchanged = f" The best {sentence_list(free)} {'are' if len(free) > 1 else 'is'} unchanged."
        return f"{words}." + unchanged * bool(free)

    def verification(self) -> tuple[str, str]:
        """The worst verdict, or "unverified" if some designs were not sampled; and that in a sentence."""
        reliable = [front for _, front in self.fronts if front.beta]
        counts, total = sum(map(verdict_counts, reliable), Counter[str]()), sum(map(len, reliable))
        if not total:
            return "unverified", "There is no reliable design to verify."
        if not counts:
            how = "calibrated by sampling" if reliable[0].settings.get("calibrate") else "held to first order"
            return "unverified", (
                f"Not verified. The designs were {how}, and no independent sampling is recorded here. "
                "The command “morbdo verify” adds it."
            )
        checks = [verification for front in reliable for verification, _ in front.sampled().values()]
        on = " on a surrogate" if any(check.surrogate is not None for check in checks) else ""
        if counts["meets"] == total:
            within = f"{100 * max(check.tolerance for check in checks):g} %"
            designs = f"all {total:,} reliable designs meet their" if total > 1 else "the design meets its"
            return "meets", f"Verified by sampling{on}: {designs} target, with a tolerance of {within}."
        found = {"misses": "miss their target", "undecided": "are undecided", "meets": "meet their target"}
        alone = {"misses": "misses its target", "undecided": "is undecided", "meets": "meets its target"}
        parts = [f"{counts[v]:,} {(found if counts[v] > 1 else alone)[v]}" for v in found if counts[v]]
        sampled = f"{counts.total():,} of the {total:,}" if counts.total() < total else f"all {total:,}"
        worst = next((verdict for verdict in ("misses", "undecided") if counts[verdict]), "unverified")
        return worst, f"Sampling{on} has checked {sampled} reliable designs: {sentence_list(parts)}."

    def warnings(self) -> list[str]:
        """What was warned of, and why any front is empty."""
        found = []
        for name, result in self.results.items():
            checks = (note for front in fronts_of(result) for v in front.verifications for note in v.notes)
            found += [(f"{name}: " if self.several else "") + remark for remark in (*result.remarks, *checks)]
        return list(dict.fromkeys(found))

    def findings(self) -> list[str]:
        """What a reader should know that is no warning."""
        return caution(self.comparison) + [
            (f"{name}: " if self.several else "") + finding
            for name, result in self.results.items()
            for finding in findings(fronts_of(result))
        ]

    def deterministic_designs(self, row: int) -> int | None:
        """How many the sweep of one of the `fronts` has."""
        result = self.results[self.fronts[row][0]]
        return len(result.fronts[0]) if isinstance(result, Sweep) and not result.fronts[0].beta else None


def verdict_counts(front: Front) -> Counter[str]:
    """Verdict → how many of the front's designs have it."""
    return Counter(verification.verdicts[row] for verification, row in front.sampled().values())


def verdict_words(front: Front) -> str:
    """``meets 98, misses 2``."""
    counts = verdict_counts(front)
    return ", ".join(f"{verdict} {counts[verdict]:,}" for verdict in VERDICTS if counts[verdict])


def odds(beta: float) -> str:
    """``1 in 741``: how often something with this index fails."""
    trials = 1 / special.ndtr(-beta)
    return f"1 in {text.number(float(f'{trials:.3g}') if trials >= 10 else round(trials, 1))}"


def with_its_unit(value: float, unit: str) -> str:
    """``1.11 mm``."""
    return f"{text.number(value)} {unit}".rstrip()


def sentence_list(words: Sequence[str]) -> str:
    """``a, b and c``."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _named(names: Sequence[str], kind: str) -> str:
    """Scalars and arrays by name, or all by their number."""
    groups = [
        name if size is None else f"{name} ({counted(size, 'element')})" for name, size in whole_names(names)
    ]
    return sentence_list(groups) if len(groups) <= _NAMED else counted(len(names), kind)


def _allowance(front: Front) -> str:
    failures = odds(front.beta).replace("1 in", "1 failure in")
    if front.settings.get("system"):
        return f"the system as a whole {failures}"
    own = " without a target of its own" if (front.targets != front.beta).any() else ""
    return f"each constraint{own} {failures}"
