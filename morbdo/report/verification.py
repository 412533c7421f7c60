"""`Verification`: sampled failure probabilities beside first-order indices."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo.arrays import Floats, Ints
from morbdo.report.frozen import Frozen


@dataclass(frozen=True, eq=False, kw_only=True)
class Verification(Frozen):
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
