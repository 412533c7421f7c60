"""`FrontData`: the certified designs for one target."""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import metadata
from typing import Annotated, Any, Self

import numpy as np

from morbdo import checks
from morbdo.arrays import Bools, Floats, Ints, ratio
from morbdo.errors import InfeasibleError, ProblemError
from morbdo.optimize.history import Cycle
from morbdo.optimize.shifts import Shifts
from morbdo.problem.description import Stated
from morbdo.results.elements import design_values, labelled, spans
from morbdo.results.frozen import Axes, Frozen
from morbdo.results.surrogate import EvidenceData
from morbdo.results.verification import VerificationData
from morbdo.tables.write import Columns, distinct, named
from morbdo.version import __version__

# Choosing one design from a front.


_BULGE = 0.01  # of the objectives' ranges: a front that bulges less is straight


def signs(maximized: tuple[bool, ...]) -> Floats:
    """The factors that turn objectives into ones to minimise."""
    return np.where(maximized, -1.0, 1.0)


def column_numbers(names: Any, known: tuple[str, ...], kind: str) -> list[int]:
    """Where one name, or each of several, stands among the `known`; all of them for None."""
    if names is None:
        return list(range(len(known)))
    chosen = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    for name in chosen or [""]:
        if name not in known:
            raise ProblemError(f"There is no {kind} {name!r}. {checks.suggestion(name, known)}")
    return [known.index(name) for name in chosen]


def within(
    F: Floats,
    objectives: tuple[str, ...],
    maximized: tuple[bool, ...],
    caps: Mapping[str, float] | None,
    beta: float,
) -> Ints:
    """The rows of F that are no worse than `caps`; an error if there are none. `beta` is for that."""
    if not isinstance(caps, Mapping | None):
        raise ProblemError(f"caps must be a dict of objective → worst value allowed, not {caps!r}.")
    sign = signs(maximized)
    Z = F * sign
    rows, met = np.arange(len(Z)), list[str]()
    for name, value in (caps or {}).items():
        (column,) = column_numbers([name], objectives, "objective")
        cap = checks.number(value, f"The cap on {name!r}")
        wish = f"{name} {'≥' if maximized[column] else '≤'} {cap:g}"
        kept = Z[rows, column] <= sign[column] * cap
        if not kept.any():
            among = f"with {' and '.join(met)} " * bool(met)
            raise InfeasibleError(
                f"No design {among}on the front for β = {beta:g} has {wish}; the best has "
                f"{sign[column] * Z[rows, column].min():.7g}. Ease the cap or lower the target."
            )
        rows, met = rows[kept], [*met, wish]
    return rows


def knee(Z: Floats) -> int:
    """The row of Z, all minimised, that bulges most towards the ideal point, or else the most even one."""
    Z = ratio(Z - Z.min(axis=0), np.ptp(Z, axis=0))
    total = Z.sum(axis=1)
    bulges = total.min() < total[Z.argmin(axis=0)].min() - _BULGE
    return int((total if bulges else Z.max(axis=1)).argmin())


# The versions of the software that makes a result.


_LIBRARIES = ("numpy", "scipy", "pymoo", "moocore")


@cache
def current_versions() -> dict[str, str]:
    """Package → version."""
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"morbdo": __version__, "python": platform.python_version(), **libraries}


# `FrontData`: the certified designs for one target.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FrontData(Frozen):
    """Designs that each meet their first-order target, to 0.01 in β, for every constraint.

    Rows are in rising order of the first objective; columns are in the order declared.

    Attributes
    ----------
    beta
        The run's target; zero for the deterministic front.
    X, F, G
        Design variables; objectives, each with its own sign; each constraint's worst value at its target.
    variables, objectives, constraints
        The names of their columns.
    maximized
        For each objective, whether it is maximised.
    units
        Name → unit, where the problem gives one.
    targets
        Each constraint's stated β in this run; zero for one taken at the means.
    working
        designs × constraints: the β at which `G` was found. It differs from `targets` after calibration.
    binding
        designs × constraints: whether the constraint is at its limit.
    converged
        Whether the shifts settled. The designs are certified either way; if not, better ones may exist.
    calls
        Function name → points evaluated, nothing left out.
    constraint_functions
        The keys of `calls` that give the constraints' values.
    rounds
        Batches of pointwise evaluations. With enough workers each takes as long as one evaluation.
    shifts, history
        The final `Shifts`, and each `Cycle`.
    repaired, dropped
        How often a design failed certification and was moved, and how many designs were left out.
    failures
        Function name → points at which it gave no finite value.
    notes
        What was warned of.
    message
        Why the front is empty; otherwise empty itself.
    settings
        Method, search, seed and the like, as JSON values.
    stopped
        What cut the run short: ``"max_calls"``, ``"max_time"`` or ``"interrupt"``; otherwise empty.
    labels
        A catalogue's name → its labels. `X` holds their row numbers.
    random_variables, binding_importance
        Their names, and a row of `importance` for each true entry of `binding`, design by design.
    pf_estimate
        designs × constraints: the failure probability allowing for curvature and further MPPs, or as
        sampled after calibration. NaN where the constraint is too far from its limit to be examined.
    beta_system
        For each design, the first-order index of the event that any constraint with the run's target fails.
    surrogate
        None, or how well the surrogate that it was found on predicted true runs: ``runs``, ``error``,
        ``history``, a ``summary`` in words and ``plot()``.
    verifications
        What `verified` has added: the sampling of some or all of the designs.
    description
        The problem as it was stated: a line of words for each variable, objective and constraint.
    versions
        Package → version, of the software that made the front.
    title
        The problem's name, where ``morbdo run`` solved it.
    taken
        See `rows`.

    Files of format 1 lack those from `stopped` on, which are then empty or None, except `versions`.
    """

    beta: float
    X: Annotated[Floats, Axes("X", "variables")]
    F: Annotated[Floats, Axes("X", "objectives")]
    G: Annotated[Floats, Axes("X", "constraints")]
    variables: tuple[str, ...]
    objectives: tuple[str, ...]
    constraints: tuple[str, ...]
    maximized: Annotated[tuple[bool, ...], Axes("objectives")]
    units: Mapping[str, str]
    targets: Annotated[Floats, Axes("constraints")]
    working: Annotated[Floats, Axes("X", "constraints")]
    binding: Annotated[Bools, Axes("X", "constraints")]
    converged: bool
    calls: Mapping[str, int]
    constraint_functions: tuple[str, ...]
    rounds: int
    shifts: Shifts
    history: tuple[Cycle, ...]
    repaired: int
    dropped: int
    failures: Mapping[str, int]
    notes: tuple[str, ...]
    message: str
    settings: Mapping[str, Any]
    stopped: str = ""
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    random_variables: tuple[str, ...] = ()
    binding_importance: Floats | None = None
    pf_estimate: Annotated[Floats | None, Axes("X", "constraints")] = None
    beta_system: Annotated[Floats | None, Axes("X")] = None
    surrogate: EvidenceData | None = None
    verifications: tuple[VerificationData, ...] = ()
    description: tuple[Stated, ...] = ()
    versions: Mapping[str, str] = field(default_factory=current_versions)
    title: str = ""
    taken: Annotated[Ints | None, Axes("X")] = None

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, name: str) -> Any:
        """The column of a design variable, an objective or a constraint.

        An array gives designs × size, and a catalogue its labels. Where they share a name it is the first
        of these; the headers of `columns` reach the others.
        """
        if not isinstance(name, str):
            raise KeyError(f"A front's columns go by name, not by {name!r}. For rows, use take().")
        if name in self.labels:
            return labelled(self.X[:, self.variables.index(name)], self.labels[name])
        known: list[str] = []
        for names, table in ((self.variables, self.X), (self.objectives, self.F), (self.constraints, self.G)):
            if name in names:
                return table[:, names.index(name)]
            if name in (places := spans(names)):
                return table[:, places[name]]
            known += places
        if name in (columns := self.columns()):
            return columns[name]
        raise KeyError(f"The front has no column {name!r}. {checks.suggestion(name, known)}")

    @property
    def rows(self) -> Ints:
        """Each design's row number on the whole front, which it keeps when it is chosen."""
        return np.arange(len(self)) if self.taken is None else self.taken

    @property
    def importance(self) -> Floats | None:
        """designs × constraints × `random_variables`: α², which sums to 1 for a binding constraint that
        has scatter, and is zero for the others."""
        if self.binding_importance is None:
            return None
        importance = np.zeros((*self.binding.shape, len(self.random_variables)))
        importance[self.binding] = self.binding_importance
        return importance

    @property
    def constraint_calls(self) -> int:
        """Constraint evaluations: the calls of the functions that give the constraints' values."""
        return sum(self.calls[name] for name in self.constraint_functions)

    def take(self, rows: Any) -> Self:
        """The front with only some designs: a row number, several, a slice or a mask.

        It keeps its β, its `rows` and its record of the run, so it goes straight to `verify`, `save` or
        `plot`.
        """
        try:
            chosen = np.unique(np.arange(len(self))[rows])
        except (IndexError, TypeError, ValueError) as error:
            raise ProblemError(
                f"rows must be row numbers, a slice or a mask; the front has {len(self)}. ({error})"
            ) from None
        importance = self.binding_importance
        if importance is not None:
            importance = importance[np.isin(np.nonzero(self.binding)[0], chosen)]
        whole = len(chosen) == len(self)
        taken = self.taken if whole else self.rows[chosen]
        return replace(self._with_rows(chosen), binding_importance=importance, taken=taken)

    def numbered(self, rows: Sequence[int]) -> Self:
        """The designs that have these row numbers in `rows`, as tables and the report show them."""
        if missing := [row for row in rows if row not in self.rows]:
            there = f"rows {self.rows[0]} to {self.rows[-1]}" if len(self) else "no design"
            raise ProblemError(f"The front for β = {self.beta:g} has no row {missing[0]}. It has {there}.")
        return self.take(np.isin(self.rows, rows))

    def best(self, objective: str | None = None, caps: Mapping[str, float] | None = None) -> Self:
        """The design that is best in one objective, as a front of one.

        Parameters
        ----------
        objective
            Its name; by default the first.
        caps
            Objective → the worst value allowed: the highest if it is minimised, the lowest if maximised.

        Raises
        ------
        InfeasibleError
            If no design is within the caps. The message has the nearest value.
        """
        (goal,) = [0] if objective is None else column_numbers([objective], self.objectives, "objective")
        rows = self._within(caps)
        return self.take(rows[(self.F[rows, goal] * signs(self.maximized)[goal]).argmin()])

    def knee(self, caps: Mapping[str, float] | None = None) -> Self:
        """The design at the knee, beyond which a gain in one objective costs more in the others.

        With each objective scaled to its range on the front, it has the least sum: for two objectives,
        the point farthest from the line between the ends. A straight or hollow front has no knee, and
        gives the design whose worst scaled objective is least. With `caps`, as for `best`, it is the knee
        of the part within them.
        """
        rows = self._within(caps)
        return self.take(rows[knee(self.F[rows] * signs(self.maximized))])

    def _within(self, caps: Mapping[str, float] | None) -> Ints:
        if not len(self):
            raise InfeasibleError(f"The front has no design to choose. {self.message}".strip())
        return within(self.F, self.objectives, self.maximized, caps, self.beta)

    def sampled(self) -> dict[int, tuple[VerificationData, int]]:
        """Place on this front → the latest of the `verifications` that has that design, and its row there."""
        found: dict[int, tuple[VerificationData, int]] = {}
        for verification in self.verifications:
            there = {x.tobytes(): row for row, x in enumerate(verification.X + 0.0)}
            rows = (there.get(x.tobytes()) for x in self.X + 0.0)
            found |= {place: (verification, row) for place, row in enumerate(rows) if row is not None}
        return found

    def columns(self) -> Columns:
        """``beta``, the design variables, the objectives and ``g_<constraint>``.

        A header already taken gains ``x_`` for a variable, ``f_`` for an objective, or another ``g_``.
        """
        return named(
            [
                (["beta"], "", [np.full(len(self), self.beta)]),
                (self.variables, "x_", design_values(self.variables, self.X, self.labels)),
                (self.objectives, "f_", self.F.T),
                ([f"g_{name}" for name in self.constraints], "g_", self.G.T),
            ]
        )

    @property
    def remarks(self) -> tuple[str, ...]:
        """Why the front is empty, or else its `notes`."""
        return (self.message,) if self.message else self.notes


def front_headers(variables: Sequence[str], objectives: Sequence[str] = ()) -> list[str]:
    """The headers under which `FrontData.columns` holds the variables, then the objectives."""
    return distinct([("beta", ""), *((n, "x_") for n in variables), *((n, "f_") for n in objectives)])[1:]
