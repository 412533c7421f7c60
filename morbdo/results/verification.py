"""`Verification`: sampled failure probabilities beside first-order indices, with a verdict on each design."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, Ints
from morbdo.problem.description import Digests, Stated
from morbdo.results.base import NumberedDesigns, Shape, Tabular, system_header, with_names
from morbdo.results.design_points import DesignPoints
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


class Finding(NamedTuple):
    """One design against one of its targets: the system, or the worst of the constraints with that target."""

    name: str
    beta: float
    pf_target: float
    pf: float
    low: float
    high: float
    verdict: str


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
    design_betas
        For each design, the β that it was judged at, where a constraint has no target of its own.
    design_targets, design_system_targets
        Where the designs carry different targets, as in the table of a sweep: each one's `targets` and
        `system_target`, of which those attributes then have the highest. Otherwise None.
    statistics
        The names of the objectives that are a `Quantile`, a `Mean` or a `Std`.
    statistic_stated, statistic_sampled, statistic_low, statistic_high
        designs × statistics: the value that an optimisation uses, the sampled one and its 95 % interval.
    design_points
        The most probable point of failure of each constraint that has one within reach, as a long table.
    surrogate, labels, element_labels, taken, description, digests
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
    design_betas: Annotated[Floats | None, Shape("X")] = None
    design_targets: Annotated[Floats | None, _EACH] = None
    design_system_targets: Annotated[Floats | None, Shape("X")] = None
    description: tuple[Stated, ...] = ()
    digests: Digests = field(default_factory=dict, compare=False)
    design_points: DesignPoints | None = None

    @property
    def held_to(self) -> Floats:
        """designs × constraints: the target β."""
        targets = self.targets if self.design_targets is None else self.design_targets
        return np.broadcast_to(targets, (len(self), len(self.targets)))

    @property
    def system_held_to(self) -> Floats:
        """For each design, the target β of its system; zero if each constraint is judged by itself."""
        own = self.design_system_targets
        return np.full(len(self), self.system_target) if own is None else own

    @property
    def betas(self) -> Floats:
        """The different targets above zero, in rising order."""
        betas = np.union1d(self.targets, self.held_to)
        return betas[betas > 0]

    @cached_property
    def pooled(self) -> Bools:
        """For each design, whether the constraints in `pf_system` have one target, to set it against."""
        targets = self.held_to[:, self.targets > 0]
        return np.asarray((self.system_held_to > 0) | (targets == targets[:, :1]).all(axis=1))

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

    @cached_property
    def _alone(self) -> Bools:
        """designs × constraints: `alone`, for each design's own target."""
        return self.alone | (self.system_held_to == 0)[:, None]

    def _grade(self, low: Floats, high: Floats, beta: Floats) -> Ints:
        """The verdict on each interval [low, high] of a probability, as an index into `VERDICTS`."""
        limit = special.ndtr(-beta) * (1 + self.tolerance)
        return np.where(high <= limit, _MEETS, np.where(low > limit, _MISSES, _UNDECIDED))

    @cached_property
    def _grades(self) -> Ints:
        """designs × constraints: the verdict on each constraint by itself."""
        sampled = self._grade(self.pf_low, self.pf_high, self.held_to)
        return np.where(self.targets > 0, sampled, np.where(self.at_means, _MEETS, _MISSES))

    @cached_property
    def _system_grades(self) -> Ints:
        """For each design, the verdict on the system. Without a target of its own, a system meets it."""
        grades = self._grade(self.pf_system_low, self.pf_system_high, self.system_held_to)
        return np.where(self.system_held_to > 0, grades, _MEETS)

    @property
    def missed(self) -> tuple[Bools, Bools]:
        """Which constraints that are judged by themselves miss their target, and which designs' systems."""
        return (self._grades == _MISSES) & self._alone, self._system_grades == _MISSES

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
        worst = np.maximum(self._grades.max(axis=1, initial=_MEETS, where=self._alone), self._system_grades)
        return tuple(VERDICTS[grade] for grade in worst)

    @cached_property
    def governing(self) -> Ints:
        """For each design, the index of the constraint that decides its verdict.

        Of the constraints with the worst verdict, it is the one whose probability is the highest multiple of
        its target. A member of the system counts with the system's verdict and target.
        """
        if not self.constraints:
            return np.zeros(0, dtype=np.intp)
        return self._ranking[:, -1]

    @cached_property
    def _ranking(self) -> Ints:
        """For each design, the indices of the constraints from the least to the most `governing`."""
        severity = np.where(self._alone, self._grades, self._system_grades[:, None])
        sampled = self.targets > 0
        target = special.ndtr(-np.where(self._alone, self.held_to, self.system_held_to[:, None]))
        multiple = np.where(sampled | ~sampled.any(), np.nan_to_num(self.pf) / target, -1.0)
        return np.lexsort((-self.beta_form, multiple, severity), axis=1)

    def findings(self, row: int) -> list[Finding]:
        """One design against each of its targets, highest first, and any constraint broken at the means."""

        def finding(name: str, beta: float, grade: int, *estimate: float) -> Finding:
            pf, low, high = map(float, estimate)
            target = float(special.ndtr(-beta)) if beta else math.nan
            return Finding(name, float(beta), target, pf, low, high, VERDICTS[grade])

        found, targets, grades = [], self.held_to[row], self._grades[row]
        if beta := self.system_held_to[row]:
            system = self.pf_system[row], self.pf_system_low[row], self.pf_system_high[row]
            found.append(finding("the system", beta, self._system_grades[row], *system))
        ranking = self._ranking[row]
        ranking = ranking[(self._alone[row] & ((targets > 0) | (grades == _MISSES)))[ranking]]
        worst = dict(zip(targets[ranking].tolist(), ranking.tolist(), strict=True))
        for beta, j in sorted(worst.items(), reverse=True):
            own = self.pf[row, j], self.pf_low[row, j], self.pf_high[row, j]
            found.append(finding(self.constraints[j], beta, grades[j], *own))
        return found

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
        ``sampled_``, ``low_`` and ``high_<objective>``. Last come ``beta`` (or ``β``, if a variable has that
        name) and, for a system, ``system``, so that the designs keep their target when the table is read.
        """
        own, header = self._measured_columns(), "β" if "beta" in self.variables else "beta"
        target = {} if self.design_betas is None else {header: self.design_betas}
        last = {**target, **(self._system_column() if self.system_target else {})}
        return named([(own, "", own.values()), (last, "all_", last.values())])

    def _system_column(self) -> Columns:
        objectives = [stated.name for stated in self.description if stated.role == "objective"]
        return {system_header([*self.variables, *objectives]): (self.system_held_to > 0).astype(int)}

    def _measured_columns(self) -> Columns:
        system = {name: getattr(self, name) for name in ("pf_system", "pf_system_low", "pf_system_high")}
        overall = {"verdict": np.array(self.verdicts, dtype=str), **system}
        each = {
            "target": self.held_to,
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

        return verification_table(self).reworded(self.shown)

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
        """``beta``, the other columns of each `Verification`, and ``system`` if any is of a system."""
        flagged, tables = any(part.system_target for part in self.parts.values()), []
        for beta, part in self.parts.items():
            rest, flag = part._measured_columns(), part._system_column() if flagged else {}
            first = ["beta"], "", [np.full(len(part), beta)]
            tables.append(named([first, (rest, "x_", rest.values()), (flag, "all_", flag.values())]))
        return stacked(tables)

    def by_target(self) -> list[dict[str, Any]]:
        """For each target, the count of each verdict, and the probability that is highest against it."""
        rows = []
        for beta, part in self.parts.items():
            row: dict[str, Any] = {"beta": beta, "tolerance": part.tolerance}
            row |= {verdict: part.verdicts.count(verdict) for verdict in VERDICTS}
            row |= {"constraint": None, "pf": math.nan, "pf_target": math.nan}
            if found := [each for place in range(len(part)) for each in part.findings(place) if each.beta]:
                worst = max(found, key=lambda each: np.nan_to_num(each.pf) / each.pf_target)
                row |= {"constraint": worst.name, "pf": worst.pf, "pf_target": worst.pf_target}
            rows.append(row)
        return rows

    def table(self) -> "Table":
        from morbdo.display.designs import verdicts_table

        return verdicts_table(self).reworded(next(iter(self.parts.values())).shown)

    def save_figure(self, path: Path) -> None:
        """Write a figure with a panel for each target."""
        from morbdo.figures.verification import save_verdicts

        save_verdicts(self, path)
