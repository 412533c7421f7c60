"""`Sweep`: fronts for several targets, beside the deterministic one."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real

from morbdo.report.front import Front
from morbdo.report.frozen import Frozen


@dataclass(frozen=True, eq=False)
class Sweep(Frozen, Mapping[float, Front]):
    """β → `Front`, in rising order. ``sweep[0]`` is the deterministic front.

    Attributes
    ----------
    fronts
        The fronts in that order.
    survivors
        β → how many of the deterministic designs meet the targets of that front, to first order.
    """

    fronts: tuple[Front, ...]
    survivors: Mapping[float, int]

    def __getitem__(self, beta: float) -> Front:
        for front in self.fronts:
            if isinstance(beta, Real) and abs(front.beta - beta) < 1e-9:
                return front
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
