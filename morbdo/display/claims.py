"""What a result claims about the reliability of its designs.

The terminal, the page and the workbook all take these sentences from here, so that none says more than
another.
"""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import special

from morbdo.display import text
from morbdo.results.elements import places_by_name
from morbdo.results.fronts import Front
from morbdo.results.verification import VERDICTS, Verification
from morbdo.text import shortened

_NAMED = 6  # constraints in a sentence
_CUT_SETS = 3  # of a system, along a front
_FOUND = {"misses": "miss their target", "undecided": "are undecided", "meets": "meet their target"}
_FOUND_OF_ONE = {"misses": "misses its target", "undecided": "is undecided", "meets": "meets its target"}


def odds(beta: float) -> str:
    """``1 in 741``: how often something with this index fails."""
    trials = 1 / special.ndtr(-beta)
    return f"1 in {text.number(float(f'{trials:.3g}') if trials >= 10 else round(trials, 1))}"


def allowance(front: Front) -> str:
    """``each constraint 1 failure in 741``: what the target allows, and to what it applies."""
    failures = odds(front.beta).replace("1 in", "1 failure in")
    if front.system:
        return f"the system{'' if exceptions(front) else ' as a whole'} {failures}"
    return f"each constraint{' without a target of its own' if exceptions(front) else ''} {failures}"


def exceptions(front: Front) -> str:
    """A sentence that names the constraints which the target does not cover; empty if there are none."""
    own, parts = front.has_own_target, []
    for name, span in places_by_name(front.constraints).items():
        beta = float(np.max(front.targets[span]))
        if np.any(own[span]) and (front.system or beta != front.beta):
            held = f"β = {beta:.4g}, or {odds(beta)}" if beta else "at the means"
            parts.append(f"{name} ({held})")
    opening = "Outside the system" if front.system else "With a target of its own"
    return f"{opening}: {shortened(parts, _NAMED)}." if parts and front.beta else ""


def basis(fronts: Iterable[Front]) -> str:
    """A sentence on how the designs are known to meet their target; empty if none has a target."""
    reliable = [front for front in fronts if front.beta and len(front)]
    if not reliable:
        return ""
    if any(front.unconfirmed for front in reliable):
        which = "The" if all(front.unconfirmed for front in reliable) else "Some"
        return f"{which} designs may miss their β: true runs have not confirmed the surrogate behind them."
    ways = dict.fromkeys(
        ("as calibrated by sampling" if front.settings.get("calibrate") else "to first order")
        + ("" if front.surrogate is None else ", on a surrogate that true runs have confirmed")
        for front in reliable
    )
    return f"Each design meets its β {', or '.join(ways)}."


def promise(fronts: Sequence[Front]) -> str:
    """The `basis`, with any system that the target is on, and the `exceptions` to the highest."""
    reliable = [front for front in fronts if front.beta and len(front)]
    if not reliable:
        return ""
    system = "The target is on the system, which fails if any of its constraints does."
    parts = basis(reliable), system if reliable[-1].system else "", exceptions(reliable[-1])
    return " ".join(filter(None, parts))


def likeliest(name: str, cuts: Iterable[str]) -> str:
    """A sentence on the members by which a system is likeliest to fail, at one design or at several."""
    sets = [cut for cut in dict.fromkeys(cuts) if cut != name][:_CUT_SETS]
    return f"“{name}” is likeliest to fail by {'; or by '.join(sets)}." if sets else ""


def sampling(checks: Iterable[Verification]) -> str:
    """``sampling``, and on what if that was not the true model."""
    evidence = [check.surrogate for check in checks if check.surrogate is not None]
    if not evidence:
        return "sampling"
    return f"sampling on {'a' if all(e.confirmed for e in evidence) else 'an unconfirmed'} surrogate"


def checks_of(fronts: Iterable[Front]) -> list[Verification]:
    """The verifications that have judged designs of these fronts."""
    return list({id(check): check for front in fronts for check, _ in front.sampled().values()}.values())


def verdict(check: Verification, row: int) -> str:
    """One design's verdict as a sentence."""
    how = sampling([check])
    return {
        "meets": f"Meets its target by {how}.",
        "undecided": f"Undecided: {how} was not precise enough.",
        "misses": f"Misses its target by {how}.",
    }[check.verdicts[row]]


def verification(fronts: Iterable[Front]) -> tuple[str, str]:
    """The worst verdict, or "unverified" if some designs were not sampled; and that in a sentence."""
    reliable = [front for front in fronts if front.beta]
    counts, total = sum(map(_verdict_counts, reliable), Counter[str]()), sum(map(len, reliable))
    if not total:
        return "unverified", "There is no reliable design to verify."
    if not counts:
        return "unverified", (
            "Not verified: no independent sampling is recorded here. The command “morbdo verify” adds it."
        )
    checks = checks_of(reliable)
    how = sampling(checks)
    if counts["meets"] == total:
        within = f"{100 * max(check.tolerance for check in checks):g} %"
        designs = f"all {total:,} reliable designs meet their" if total > 1 else "the design meets its"
        return "meets", f"Verified by {how}: {designs} target, with a tolerance of {within}."
    parts = [f"{counts[v]:,} {(_FOUND if counts[v] > 1 else _FOUND_OF_ONE)[v]}" for v in _FOUND if counts[v]]
    sampled = f"{counts.total():,} of the {total:,}" if counts.total() < total else f"all {total:,}"
    worst = next((each for each in ("misses", "undecided") if counts[each]), "unverified")
    return worst, f"{how.capitalize()} has checked {sampled} reliable designs: {text.sentence_list(parts)}."


def verdict_words(front: Front) -> str:
    """``meets 98, misses 2``."""
    counts = _verdict_counts(front)
    return ", ".join(f"{each} {counts[each]:,}" for each in VERDICTS if counts[each])


def _verdict_counts(front: Front) -> Counter[str]:
    return Counter(check.verdicts[row] for check, row in front.sampled().values())
