"""`SweepData`: fronts for several targets, beside the deterministic one."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import TypeVar

import numpy as np

from morbdo.errors import ProblemError
from morbdo.notes import Kind, Note
from morbdo.results.front import FrontData
from morbdo.results.frozen import Frozen
from morbdo.results.verification import VerificationData
from morbdo.tables.write import Columns, stacked
from morbdo.text import shortened

_FIGURES = re.compile(r"(?<!\w)-?\d[\d.,]*(e[+-]?\d+)?( (point|design)s?)?")
_SAME_TARGET = 1e-9  # in β: rounding, as when a target is computed again from its probability
_LISTED = 6  # targets in a sentence

AnyFront = TypeVar("AnyFront", bound=FrontData, covariant=True)


@dataclass(frozen=True, eq=False, repr=False)
class SweepData(Frozen, Mapping[float, AnyFront]):
    """β → `Front`, in rising order. ``sweep[0]`` is the deterministic front.

    Attributes
    ----------
    fronts
        The fronts in that order.
    survivors
        β → how many of the deterministic designs meet the targets of that front, to first order.
    """

    fronts: tuple[AnyFront, ...]
    survivors: Mapping[float, int]

    def __getitem__(self, beta: float) -> AnyFront:
        if isinstance(beta, Real):
            nearest = min(self.fronts, key=lambda front: abs(front.beta - beta))
            # A target that was given as a probability is found by the six digits that are shown of it.
            if f"{nearest.beta:g}" == f"{float(beta):g}" or abs(nearest.beta - beta) < _SAME_TARGET:
                return nearest
        raise KeyError(f"The sweep has no front for β = {beta}. It has {', '.join(f'{b:g}' for b in self)}.")

    def __iter__(self) -> Iterator[float]:
        return (front.beta for front in self.fronts)

    def __len__(self) -> int:
        return len(self.fronts)

    @property
    def calls(self) -> dict[str, int]:
        """Function name → points evaluated for all fronts together."""
        total: Counter[str] = Counter()
        for front in self.fronts:
            total.update(front.calls)
        return dict(total)

    @property
    def remarks(self) -> tuple[str, ...]:
        """The `Front.remarks`, each once. Of those alike but for their figures, the first stands for all."""
        alike: dict[str, dict[float, str]] = {}
        for front in self.fronts:
            for remark in front.remarks:
                gist = _FIGURES.sub("", remark) if len(front) else ""
                alike.setdefault(gist, {}).setdefault(front.beta, remark)
        return tuple(_on_fronts(remarks) for remarks in alike.values())

    def columns(self) -> Columns:
        """The `Front.columns` of all fronts, one beneath the other."""
        return stacked([front.columns() for front in self.fronts])


ResultData = FrontData | SweepData[FrontData]


def fronts_of(result: AnyFront | SweepData[AnyFront]) -> tuple[AnyFront, ...]:
    """A sweep's fronts, or a front alone."""
    return result.fronts if isinstance(result, SweepData) else (result,)


def front_at(result: AnyFront | SweepData[AnyFront], beta: float) -> AnyFront:
    """The front for one target, or an error that names those there are."""
    try:
        return SweepData(fronts_of(result), {})[beta]
    except KeyError as error:
        raise ProblemError(error.args[0].replace("sweep", "result")) from None


def with_fronts(result: ResultData, fronts: Iterable[FrontData]) -> ResultData:
    """A result of the same kind with other fronts."""
    return replace(result, fronts=tuple(fronts)) if isinstance(result, SweepData) else next(iter(fronts))


def with_verifications(result: ResultData, verifications: Iterable[VerificationData]) -> ResultData:
    """Give each verification to the fronts that have its targets and some of its designs."""
    fronts = list(fronts_of(result))
    for verification in verifications:
        if not isinstance(verification, VerificationData):
            raise ProblemError(f"verified takes what morbdo.verify returns, not {verification!r:.80}.")
        places = [place for place, front in enumerate(fronts) if _belongs(verification, front)]
        if len(verification) and not places:
            raise ProblemError(
                "The verification has no design of this result at that design's own target. Verify one of "
                "its fronts, or designs chosen from one, with the same beta and system."
            )
        for place in places:
            fronts[place] = replace(fronts[place], verifications=(*fronts[place].verifications, verification))
    return with_fronts(result, fronts)


def _belongs(verification: VerificationData, front: FrontData) -> bool:
    return (
        (verification.variables, verification.constraints) == (front.variables, front.constraints)
        and np.allclose(verification.targets, front.targets, rtol=0, atol=_SAME_TARGET)
        and bool(verification.system_target) == bool(front.settings.get("system") and front.beta)
        and bool(replace(front, verifications=(verification,)).sampled())
    )


def _on_fronts(remarks: dict[float, str]) -> Note:
    """The first of several fronts' `remarks`, with the targets of the others."""
    first, *others = remarks
    likewise = f" Likewise for β = {some_targets(others)}." if others else ""
    return Note(f"β = {first:g}: {remarks[first]}{likewise}", Kind.FRONT, f"{first:g}")


def some_targets(betas: Iterable[float]) -> str:
    """``2, 3, 4``, with the middle left out of a long list."""
    words = [f"{beta:.4g}" for beta in betas]
    return shortened(words, _LISTED, keep_last=1)
