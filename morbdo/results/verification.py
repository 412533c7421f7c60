"""`VerificationData`: sampled failure probabilities beside first-order indices."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo.arrays import Floats, Ints
from morbdo.results.frozen import Frozen
from morbdo.tables.columns import Columns, distinct, named

VERDICTS = ("meets", "undecided", "misses")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class VerificationData(Frozen):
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


def __getattr__(name: str):  # type: ignore[no-untyped-def]  # moved to morbdo.api.results
    if name != "Verification":
        raise AttributeError(name)
    return getattr(__import__("morbdo.api.results", fromlist=[name]), name)
