"""`Sweep`: fronts for several targets, beside the deterministic one."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real

from morbdo.display import text
from morbdo.display.table import Table
from morbdo.files.write_table import Columns, stacked
from morbdo.results.front import Front
from morbdo.results.result import Result

_FIGURES = re.compile(r"(?<!\w)-?\d[\d.,]*(e[+-]?\d+)?( (point|design)s?)?")


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Result, Mapping[float, Front]):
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
        if isinstance(beta, Real):
            nearest = min(self.fronts, key=lambda front: abs(front.beta - beta))
            # A target that was given as a probability is found by the six digits that are shown of it.
            if f"{nearest.beta:g}" == f"{float(beta):g}" or abs(nearest.beta - beta) < 1e-9:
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
            f"β = {beta:g}: {remark}" + f" Likewise for β = {text.some(b for b, _ in rest)}." * bool(rest)
            for (beta, remark), *rest in (group.items() for group in alike.values())
        )

    def _fronts(self) -> tuple[Front, ...]:
        return self.fronts

    def columns(self) -> Columns:
        """The `Front.columns` of all fronts, one beneath the other."""
        return stacked([front.columns() for front in self.fronts])

    def table(self) -> Table:
        return self.compare().table().noted(*self.remarks)

    def __repr__(self) -> str:
        sizes = [f"{front.beta:g} ({len(front):,})" for front in self.fronts]
        shown = sizes if len(sizes) <= 8 else [*sizes[:4], "…", *sizes[-2:]]
        return f"<Sweep of {', '.join(self.fronts[0].objectives)}; β (designs): {', '.join(shown)}>"
