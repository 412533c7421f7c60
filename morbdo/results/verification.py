"""`Verification`: sampled failure probabilities beside first-order indices, with a verdict on each design."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, Ints
from morbdo.results.base import NumberedDesigns, Shape, Tabular, with_names
from morbdo.results.elements import design_values
from morbdo.results.surrogate import Evidence
from morbdo.tables.write import Columns, named, stacked

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from morbdo.display.table import Table
    from morbdo.figures.canvas import Place

VERDICTS = ("meets", "undecided", "misses")
_MEETS, _UNDECIDED, _MISSES = range(3)  # indices into VERDICTS, so that the worse of two is the larger
STATISTIC_PARTS = ("stated", "sampled", "low", "high")

_EACH = Shape("X", "constraints")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Verification(NumberedDesigns):
    """How often each design fails, as `verify` found by sampling.

    `verdicts` says for each design whether it meets its target, and `rule` how that is decided.

    Attributes
    ----------
    X, variables, constraints, units
        The designs, the names of their columns and of the constraints, and units by name.
    targets
        Each constraint's target β. A constraint with zero is deterministic, and is judged by `at_means`.
    tolerance
        The fraction by which a probability may exceed its target and still meet it.
    beta_form
        designs × constraints: the first-order index, negative where the median point fails. Infinite
        where there is no limit state within reach.
    pf, pf_low, pf_high
        designs × constraints: the failure probability and its 95 % interval.
    pf_system, pf_system_low, pf_system_high
        For each design, the probability that any constraint with a target fails, and its interval.
    at_means
        designs × constraints: whether the constraint holds at the means.
    samples, mpps
        designs × constraints: the number of samples drawn, and of most probable points found.
    method
        ``"importance"`` or ``"monte-carlo"``.
    calls
        Function name → the points at which it was evaluated.
    notes
        The text of each warning.
    names
        What the designs are called in the table that ``morbdo verify`` read them from; otherwise empty.
    system_target, members
        With ``system=True``, the index that the constraints marked in `members` must reach together. Their
        own verdicts then do not count. Otherwise zero and None.
    statistics
        The names of the objectives that are a `Quantile`, a `Mean` or a `Std`.
    statistic_stated, statistic_sampled, statistic_low, statistic_high
        designs × statistics: the value that an optimisation uses, the sampled one and its 95 % interval.
    surrogate, labels, taken
        As in `Front`.
    """

    constraints: tuple[str, ...]
    units: Mapping[str, str]
    targets: Annotated[Floats, Shape("constraints")]
    tolerance: float
    beta_form: Annotated[Floats, _EACH]
    pf: Annotated[Floats, _EACH]
    pf_low: Annotated[Floats, _EACH]
    pf_high: Annotated[Floats, _EACH]
    pf_system: Annotated[Floats, Shape("X")]
    pf_system_low: Annotated[Floats, Shape("X")]
    pf_system_high: Annotated[Floats, Shape("X")]
    at_means: Annotated[Bools, _EACH]
    samples: Annotated[Ints, _EACH]
    mpps: Annotated[Ints, _EACH]
    method: str
    calls: Mapping[str, int]
    notes: tuple[str, ...]
    names: tuple[str, ...] = ()
    system_target: float = 0.0
    members: Annotated[Bools | None, Shape("constraints")] = None
    statistics: tuple[str, ...] = ()
    statistic_stated: Annotated[Floats | None, Shape("X", "statistics")] = None
    statistic_sampled: Annotated[Floats | None, Shape("X", "statistics")] = None
    statistic_low: Annotated[Floats | None, Shape("X", "statistics")] = None
    statistic_high: Annotated[Floats | None, Shape("X", "statistics")] = None
    surrogate: Evidence | None = None

    @property
    def pf_target(self) -> Floats:
        """Each constraint's target as a probability."""
        return np.asarray(special.ndtr(-self.targets))

    @property
    def pf_system_target(self) -> float:
        """The system's target as a probability."""
        return float(special.ndtr(-self.system_target))

    @property
    def alone(self) -> Bools:
        """For each constraint, whether it is judged by itself rather than in the system."""
        in_system = self.system_target > 0 and self.members is not None
        return ~np.asarray(self.members) if in_system else np.ones(len(self.constraints), dtype=bool)

    def _grade(self, low: Floats, high: Floats, target: Floats | float) -> Ints:
        """The verdict on each interval [low, high] of a probability, as an index into `VERDICTS`."""
        limit = target * (1 + self.tolerance)
        return np.where(high <= limit, _MEETS, np.where(low > limit, _MISSES, _UNDECIDED))

    @cached_property
    def _grades(self) -> Ints:
        """designs × constraints: the verdict on each constraint by itself."""
        sampled = self._grade(self.pf_low, self.pf_high, self.pf_target)
        return np.where(self.targets > 0, sampled, np.where(self.at_means, _MEETS, _MISSES))

    @cached_property
    def _system_grades(self) -> Ints:
        """For each design, the verdict on the system. Without a target of its own, a system meets it."""
        grades = self._grade(self.pf_system_low, self.pf_system_high, self.pf_system_target)
        return np.where(self.system_target > 0, grades, _MEETS)

    @property
    def constraint_verdicts(self) -> np.ndarray:
        """designs × constraints: "meets", "misses" or "undecided".

        With limit = (1 + tolerance) × the target probability, a constraint meets its target if pf_high ≤
        limit, and misses it if pf_low > limit. One without a target meets it if it holds at the means.
        """
        return np.array(VERDICTS)[self._grades]

    @cached_property
    def verdicts(self) -> tuple[str, ...]:
        """For each design, the worst of its constraints' verdicts and any system's."""
        worst = np.maximum(self._grades[:, self.alone].max(axis=1, initial=_MEETS), self._system_grades)
        return tuple(VERDICTS[grade] for grade in worst)

    @cached_property
    def governing(self) -> Ints:
        """For each design, the index of the constraint that decides its verdict.

        Of the constraints with the worst verdict, it is the one whose probability is the highest multiple of
        its target. A member of the system counts with the system's verdict and target.
        """
        if not self.constraints:
            return np.zeros(0, dtype=np.intp)
        severity = np.where(self.alone, self._grades, self._system_grades[:, None])
        sampled = self.targets > 0
        target = np.where(self.alone, self.pf_target, self.pf_system_target)
        multiple = np.where(sampled | ~sampled.any(), np.nan_to_num(self.pf) / target, -1.0)
        return np.lexsort((-self.beta_form, multiple, severity), axis=1)[:, -1]

    @property
    def rule(self) -> str:
        """How the verdicts are reached, in words."""
        judged = "every constraint"
        if self.system_target:
            others = self.targets[self.alone].any()
            judged = "the system, and of every constraint outside it," if others else "the system"
        remedy = "more samples" if self.surrogate is None else "a surrogate with a finer tolerance"
        return (
            f"Tolerance {100 * self.tolerance:g} %: a design meets its target if the 95 % interval of "
            f"{judged} lies below {1 + self.tolerance:g} × the target probability, and misses it if "
            f"one lies wholly above. Otherwise it is undecided, and needs {remedy}."
        )

    def columns(self) -> Columns:
        """Header → values: the contents of `to_frame` and of the CSV file.

        The headers are ``name`` if the designs have names, the design variables, ``verdict``, and
        ``pf_system`` with its interval. Each constraint adds ``target_``, ``beta_form_``, ``pf_``,
        ``pf_low_``, ``pf_high_`` and ``verdict_<constraint>``. Each of the `statistics` adds ``stated_``,
        ``sampled_``, ``low_`` and ``high_<objective>``.
        """
        system = {name: getattr(self, name) for name in ("pf_system", "pf_system_low", "pf_system_high")}
        overall = {"verdict": np.array(self.verdicts, dtype=str), **system}
        each = {
            "target": np.broadcast_to(self.targets, self.pf.shape),
            **{name: getattr(self, name) for name in ("beta_form", "pf", "pf_low", "pf_high")},
            "verdict": self.constraint_verdicts,
        }
        groups = [
            ([f"{kind}_{name}" for kind in each], "g_", [values[:, place] for values in each.values()])
            for place, name in enumerate(self.constraints)
        ]
        parts = [getattr(self, f"statistic_{part}") for part in STATISTIC_PARTS]
        groups += [
            ([f"{part}_{name}" for part in STATISTIC_PARTS], "f_", [values[:, place] for values in parts])
            for place, name in enumerate(self.statistics)
        ]
        designs = self.variables, "x_", design_values(self.variables, self.X, self.labels)
        return with_names(named([designs, (overall, "all_", overall.values()), *groups]), self.names)

    def plot(self, ax: "Place" = None) -> "Axes":
        """Draw each design's failure probabilities, with their intervals, against the target.

        One design gets a row for each constraint.

        Parameters
        ----------
        ax
            The axes, or an empty figure, to draw on; by default a new figure.
        """
        from morbdo.figures.verification import plot_verification

        return plot_verification(self, ax)

    def table(self) -> "Table":
        from morbdo.display.designs import verification_table

        return verification_table(self)

    def __repr__(self) -> str:
        from morbdo.display.designs import verification_summary

        return f"<Verification {verification_summary(self)}>"


@dataclass(frozen=True, eq=False)
class Verdicts(Tabular):
    """The verifications of designs with several targets, which the command line gives as one result."""

    parts: Mapping[float, Verification]  #: target β → the verification of the designs that have it

    @property
    def missed(self) -> bool:
        """Whether any design misses its target."""
        return any("misses" in part.verdicts for part in self.parts.values())

    @property
    def calls(self) -> dict[str, int]:
        """Function name → points evaluated for all targets together."""
        total: Counter[str] = Counter()
        for part in self.parts.values():
            total.update(part.calls)
        return dict(total)

    def columns(self) -> Columns:
        """``beta``, then the columns of each `Verification`."""
        tables = [(np.full(len(part), beta), part.columns()) for beta, part in self.parts.items()]
        return stacked([named([(["beta"], "", [b]), (rest, "x_", rest.values())]) for b, rest in tables])

    def by_target(self) -> list[dict[str, Any]]:
        """For each target, the count of each verdict, and the probability that is highest against it."""
        rows = []
        for beta, part in self.parts.items():
            row: dict[str, Any] = {"beta": beta, "tolerance": part.tolerance}
            row |= {verdict: part.verdicts.count(verdict) for verdict in VERDICTS}
            row |= {"constraint": None, "pf": math.nan, "pf_target": math.nan}
            if part.system_target and len(part):
                row |= {"constraint": "the system", "pf": float(np.nan_to_num(part.pf_system).max())}
                row["pf_target"] = part.pf_system_target
            elif part.targets.any():
                multiple = np.where(part.targets > 0, np.nan_to_num(part.pf) / part.pf_target, -1)
                design, worst = np.unravel_index(multiple.argmax(), multiple.shape)
                row["constraint"] = part.constraints[worst]
                row |= {"pf": float(part.pf[design, worst]), "pf_target": float(part.pf_target[worst])}
            rows.append(row)
        return rows

    def table(self) -> "Table":
        from morbdo.display.designs import verdicts_table

        return verdicts_table(self)

    def save_figure(self, path: Path) -> None:
        """Write a figure with a panel for each target."""
        from morbdo.figures.verification import save_verdicts

        save_verdicts(self, path)
