"""`Verification`: sampled failure probabilities beside first-order indices."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from morbdo.arrays import Floats, Ints
from morbdo.display import text
from morbdo.display.table import Column, Table, design_columns
from morbdo.files.write_table import Columns, distinct, named
from morbdo.results.tabular import Tabular

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from morbdo.figures.canvas import Place

VERDICTS = ("meets", "undecided", "misses")
_SHOWN_VARIABLES = 2  # more would crowd the probabilities off the line


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Verification(Tabular):
    """How often each design fails, by sampling.

    Attributes
    ----------
    X, variables, constraints, units
        The designs, the names of their columns and of the constraints, and units by name.
    targets
        Each constraint's β. One with zero is deterministic: it is judged by `at_means`.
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
        designs × constraints: the samples drawn, and the most probable points found.
    method
        ``"importance"`` or ``"monte-carlo"``.
    calls
        Function name → points evaluated.
    notes
        What was warned of.
    names
        What the designs are called in the table that ``morbdo verify`` read them from; otherwise empty.
    """

    X: Floats
    variables: tuple[str, ...]
    constraints: tuple[str, ...]
    units: Mapping[str, str]
    targets: Floats
    tolerance: float
    beta_form: Floats
    pf: Floats
    pf_low: Floats
    pf_high: Floats
    pf_system: Floats
    pf_system_low: Floats
    pf_system_high: Floats
    at_means: np.ndarray
    samples: Ints
    mpps: Ints
    method: str
    calls: Mapping[str, int]
    notes: tuple[str, ...]
    names: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.X)

    @property
    def pf_target(self) -> Floats:
        """Each constraint's target as a probability."""
        return np.asarray(special.ndtr(-self.targets))

    @property
    def constraint_verdicts(self) -> np.ndarray:
        """designs × constraints: "meets" where the whole interval is within the tolerance of the target,
        "misses" where all of it is beyond, and otherwise "undecided"."""
        limit, sampled = self.pf_target * (1 + self.tolerance), self.targets > 0
        meets = np.where(sampled, self.pf_high <= limit, self.at_means)
        misses = np.where(sampled, self.pf_low > limit, ~self.at_means)
        return np.where(meets, "meets", np.where(misses, "misses", "undecided"))

    @property
    def verdicts(self) -> tuple[str, ...]:
        """For each design, the worst of its constraints' verdicts."""
        return tuple(
            next((verdict for verdict in ("misses", "undecided") if verdict in row), "meets")
            for row in self.constraint_verdicts
        )

    @property
    def governing(self) -> Ints:
        """For each design, the constraint that decides its verdict: of those with the worst one, the
        one whose probability is the highest multiple of its target."""
        if not self.constraints:
            return np.zeros(0, dtype=np.intp)
        verdicts = self.constraint_verdicts
        severity = (verdicts == "undecided") + 2 * (verdicts == "misses")
        sampled = self.targets > 0
        load = np.where(sampled | ~sampled.any(), np.nan_to_num(self.pf) / self.pf_target, -1.0)
        return np.lexsort((-self.beta_form, load, severity), axis=1)[:, -1]

    @property
    def rule(self) -> str:
        """How the verdicts are reached, in words."""
        return (
            f"Tolerance {100 * self.tolerance:g} %: a design meets its target if the 95 % interval of "
            f"every constraint lies below {1 + self.tolerance:g} × the target probability, and misses it if "
            "one lies wholly above. Otherwise it is undecided, and needs more samples."
        )

    def columns(self) -> Columns:
        """Any ``name``; the design variables; ``verdict``; ``pf_system`` and its interval; and for each
        constraint ``target_``, ``beta_form_``, ``pf_``, ``pf_low_``, ``pf_high_`` and
        ``verdict_<constraint>``."""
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
        columns = named([(self.variables, "x_", self.X.T), (overall, "all_", overall.values()), *groups])
        if not self.names:
            return columns
        header = distinct([*((taken, "") for taken in columns), ("name", "design_")])[-1]
        return {header: np.array(self.names, dtype=str), **columns}

    def table(self) -> Table:
        shown = len(self.variables) * (len(self.variables) <= _SHOWN_VARIABLES and not self.names)
        columns = design_columns(self.variables[:shown], self.X[:, :shown], self.units)
        if self.names:
            columns.append(Column("name", self.names, words=True))
        notes = [self.rule]
        if self.constraints:
            at = np.arange(len(self)), self.governing
            names = [self.constraints[i] + "*" * (not self.targets[i]) for i in at[1]]
            intervals = zip(self.pf_low[at], self.pf_high[at], strict=True)
            columns += [
                Column("worst constraint", names, words=True),
                Column("FORM β", [f"{beta:.2f}" for beta in self.beta_form[at]]),
                Column("sampled pf", [text.probability(pf) for pf in self.pf[at]]),
                Column("95 % interval", [text.interval(low, high) for low, high in intervals]),
            ]
            if len(self.constraints) > 1 and not shown and not self.names:
                columns.append(Column("pf of any", [text.probability(pf) for pf in self.pf_system]))
            notes += ["*: has no target, and is judged at the means."] * (not self.targets[at[1]].all())
        columns.append(Column("verdict", self.verdicts, words=True))
        return Table(f"Verification {self._summary()}", columns, [*notes, *self.notes])

    def plot(self, ax: "Place" = None) -> "Axes":
        """Draw each design's failure probabilities, with their intervals, against the target.

        Parameters
        ----------
        ax
            The axes, or an empty figure, to draw on; by default a new figure.
        """
        from morbdo.figures.verification import plot_verification

        return plot_verification(self, ax)

    def _summary(self) -> str:
        verdicts, targets = self.verdicts, np.unique(self.pf_target[self.targets > 0])[::-1]
        tally = ", ".join(
            f"{verdict} {verdicts.count(verdict):,}" for verdict in VERDICTS if verdict in verdicts
        )
        chances = f" (pf {', '.join(map(text.probability, targets))})" * bool(len(targets))
        return f"at {text.targets(self.targets)}{chances}: {tally or 'no designs'}"

    def __repr__(self) -> str:
        return f"<Verification {self._summary()}>"
