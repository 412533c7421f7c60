"""`SweepData`: fronts for several targets, beside the deterministic one."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TypeVar

from morbdo.results.front import FrontData
from morbdo.results.frozen import Frozen
from morbdo.tables.columns import Columns, stacked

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
        return tuple(
            f"β = {beta:g}: {remark}" + f" Likewise for β = {some_targets(b for b, _ in rest)}." * bool(rest)
            for (beta, remark), *rest in (group.items() for group in alike.values())
        )

    def columns(self) -> Columns:
        """The `Front.columns` of all fronts, one beneath the other."""
        return stacked([front.columns() for front in self.fronts])


ResultData = FrontData | SweepData[FrontData]


def fronts_of(result: AnyFront | SweepData[AnyFront]) -> tuple[AnyFront, ...]:
    """A sweep's fronts, or a front alone."""
    return result.fronts if isinstance(result, SweepData) else (result,)


def some_targets(betas: Iterable[float]) -> str:
    """``2, 3, 4``, with the middle left out of a long list."""
    words = [f"{beta:.4g}" for beta in betas]
    return ", ".join(words if len(words) <= _LISTED else [*words[:2], "…", words[-1]])


def __getattr__(name: str):  # type: ignore[no-untyped-def]  # moved to morbdo.api.results
    if name != "Sweep":
        raise AttributeError(name)
    return getattr(__import__("morbdo.api.results", fromlist=[name]), name)
