"""`Front`, the certified designs for one target, and `Sweep`, the fronts for several."""

import platform
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import metadata
from numbers import Real
from typing import TYPE_CHECKING, Annotated, Any, Self, cast

import numpy as np

from morbdo import checks
from morbdo.arrays import Bools, Floats, Ints
from morbdo.disk import PathLike, as_path, write_bytes
from morbdo.errors import InfeasibleError, ProblemError
from morbdo.notes import Kind, Note
from morbdo.optimize.history import Cycle
from morbdo.optimize.shifts import Shifts
from morbdo.problem.description import Digests, Stated, check_same_problem
from morbdo.results.base import TABLE_FORMATS, NumberedDesigns, Shape, Tabular, system_header
from morbdo.results.catalogues import CatalogueRecord
from morbdo.results.choice import column_numbers, in_beta, knee, signs, within
from morbdo.results.comparison import Comparison
from morbdo.results.design_points import DesignPoints
from morbdo.results.elements import design_values, labelled, places_by_name
from morbdo.results.surrogate import Evidence
from morbdo.results.verification import Verification
from morbdo.tables.write import Columns, distinct, named, stacked
from morbdo.text import shortened
from morbdo.version import __version__

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from morbdo.display.table import Table
    from morbdo.figures.canvas import Place

# `save` refuses these, since a file of JSON with such a name would mislead.
_OTHER_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".xls", ".xlsm", ".ods", ".tsv", ".py")
_LIBRARIES = ("numpy", "scipy", "pymoo", "moocore")  # whose versions a front records
_SAME_TARGET = 1e-9  # in β: rounding, as when a target is computed again from its probability
_SHOWN_DIGITS = (4, 5)  # of a target, in the report and in a figure
_LISTED = 6  # the most targets that a sentence lists in full
# The numbers in a remark, each with the noun that it counts. Remarks that were read from a file are plain
# text, so only their words can show that two of them say the same.
_NUMBERS = re.compile(r"(?<!\w)-?\d[\d.,]*(e[+-]?\d+)?( (point|design)s?)?")


@cache
def current_versions() -> dict[str, str]:
    """Package → version, for morbdo, Python and the libraries that bear on a result."""
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"morbdo": __version__, "python": platform.python_version(), **libraries}


class _Fronts(Tabular):
    """The methods that `Front` and `Sweep` share: saving, comparing and plotting."""

    @property
    def _result(self) -> "Result":
        return cast("Result", self)

    def save(self, path: PathLike) -> None:
        """Write the file that the end of its name asks for.

        ``.html`` is a report to explore and to send, ``.xlsx`` a workbook, and ``.csv`` the table alone.
        The workbook of a single design is its whole record. Any other name gets everything as JSON, which
        `morbdo.load` reads back.

        Missing folders are made. An existing file is replaced whole or, on any failure, left as it was.
        """
        file = as_path(path)
        suffix = file.suffix.lower()
        if suffix in _OTHER_FORMATS:
            raise ProblemError(
                f"save writes .json, .html, .xlsx and .csv files, not {file.suffix}. For a figure, use "
                "plot().figure.savefig(path)."
            )
        if suffix in TABLE_FORMATS:
            super().save(file)
        elif suffix in (".html", ".htm"):
            from morbdo.report.html import report_html

            write_bytes(file, report_html({"": self._result}))
        else:
            from morbdo.files.result_file import to_json

            write_bytes(file, to_json(self._result))

    def _workbook(self) -> bytes:
        from morbdo.report.workbook import result_workbook

        return result_workbook(self._result)

    def verified(self, *verifications: Verification) -> Self:
        """Return a copy that holds what `morbdo.verify` found for some or all of its designs.

        The copy's report, workbook and file show the verdicts and the sampled probabilities. Each
        verification must be at the target of the front that its designs come from, and for the same problem:
        one with other distributions, constants, limits or functions behind its constraints is refused.
        """
        return cast(Self, _with_verifications(self._result, verifications))

    def compare(self, *others: "Result | PathLike", encoding: str | None = None) -> Comparison:
        """Compare each front with the first, which for a sweep is the one with the lowest β.

        The table that is returned has each front's hypervolume, its best value of each objective, and by
        how much that is worse than in the first front.

        Parameters
        ----------
        others
            More fronts with the same objectives: each a `Front`, a `Sweep`, or the path of a saved
            result or of a table (CSV or ``.xlsx``) from another tool.
        encoding
            The text encoding of the CSV files. By default it is detected.
        """
        from morbdo.files.sources import compare

        return compare([self._result, *others], encoding=encoding)

    def plot(
        self, ax: "Place" = None, *, objectives: Sequence[str] | None = None, mark: "Front | None" = None
    ) -> "Axes":
        """Draw the designs in the space of the objectives, and return the axes; of several, the first.

        One objective is drawn against β, two in the plane, three as a panel for each pair, and more as
        parallel coordinates. On axes that are given, three are drawn in space if those are 3-D, and
        otherwise as parallel coordinates.

        Parameters
        ----------
        ax
            The axes, or an empty figure, to draw on; by default a new figure.
        objectives
            The names of the objectives to show, in order; by default all.
        mark
            Designs to ring and to label with their row numbers, such as the result of `best`.
        """
        from morbdo.figures.fronts import plot_fronts

        return plot_fronts(fronts_of(self._result), ax, objectives, mark)

    def plot_parallel(
        self, ax: "Place" = None, *, objectives: Sequence[str] | None = None, mark: "Front | None" = None
    ) -> "Axes":
        """Draw the designs as parallel coordinates: one axis an objective, one line a design. See `plot`."""
        from morbdo.figures.fronts import plot_parallel

        return plot_parallel(fronts_of(self._result), ax, objectives, mark)

    def plot_price(self, ax: "Place" = None, *, objectives: Sequence[str] | None = None) -> "Axes":
        """Draw the price of reliability: the best value of each objective against β. See `plot`."""
        from morbdo.figures.trends import plot_price

        return plot_price(fronts_of(self._result), ax, objectives)

    def plot_variables(
        self, ax: "Place" = None, *, variables: Sequence[str] | None = None, mark: "Front | None" = None
    ) -> "Axes":
        """Draw the design variables along the front with the highest β, or against β for one objective.

        Each has a panel in its own unit, and a long array one panel for all its elements. On axes that are
        given, several variables are each scaled to their range. See `plot`.
        """
        from morbdo.figures.variables import plot_variables

        return plot_variables(fronts_of(self._result), ax, variables, mark)

    def plot_convergence(self, ax: "Place" = None) -> "Axes":
        """Draw by how much the worst design missed its target after each cycle. See `plot`."""
        from morbdo.figures.trends import plot_convergence

        return plot_convergence(fronts_of(self._result), ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Front(_Fronts, NumberedDesigns):
    """The best designs that `solve` found for one target: a Pareto front, or a single optimum.

    Every design meets its first-order target, to 0.01 in β, for every constraint. Rows are in rising order
    of the first objective, and columns in the order in which the problem declares them. ``front["name"]``
    gives a column; `best`, `knee` and `take` choose designs. A front cannot be changed.

    Attributes
    ----------
    beta
        The target reliability index of the run; zero for the deterministic front.
    X
        designs × variables: the design variables.
    F
        designs × objectives: the objectives. One that is maximised keeps its own sign.
    G
        designs × constraints: each constraint's worst value at its target. It is safe at or below zero.
        That of a system, or of a constraint with a discrete variable, is its target less its index.
    variables, objectives, constraints
        The names of the columns of X, F and G.
    maximized
        For each objective, whether it is maximised.
    units
        Name → unit, where the problem gives one.
    targets
        Each constraint's target β in this run; zero for one that is taken at the means.
    working
        designs × constraints: the β at which `G` was found. Calibration or a target for the system moves
        it away from `targets`.
    binding
        designs × constraints: whether the constraint is at its limit.
    converged
        Whether the optimisation converged. The designs are certified either way; if it did not, better
        ones may exist.
    calls
        Function name → the points at which it was evaluated, for any purpose.
    constraint_functions
        The keys of `calls` that give the constraints' values.
    rounds
        How many batches of pointwise evaluations there were. With enough workers, each batch takes as long
        as one evaluation.
    shifts, history
        The final shift vectors, and a record of each cycle of optimisation and reliability assessment.
    repaired, dropped
        How often a design failed certification and was moved, and how many designs were left out.
    failures
        Function name → the points at which it gave no finite value.
    notes
        The text of each warning about this front.
    message
        Why the front is empty. It is an empty string if the front has designs.
    settings
        The method, the search, the seed and the other options, as JSON values.
    stopped
        What cut the run short: ``"max_calls"``, ``"max_time"``, ``"interrupt"`` or ``"runs_needed"``;
        otherwise empty.
    labels
        The name of a variable that is a `Catalogue` → its labels. `X` holds their row numbers.
    element_labels
        An array's name → the labels of its elements, as the problem gave them.
    catalogues
        The name of each `Catalogue` → its rows' properties, and the name and hash of its file.
    arrays
        The long arrays of numbers in the problem, which `description` cuts short.
    own_targets
        For each constraint, whether it has a target of its own in place of the run's.
    design_points
        The most probable point of failure of each constraint that binds, as a long table.
    random_variables
        The names of the random variables, which are the last axis of `importance`.
    binding_importance
        The compact form of `importance`: a row for each true entry of `binding`, design by design.
    pf_estimate
        designs × constraints: the failure probability allowing for curvature and for further most probable
        points, or as sampled after calibration. NaN where the constraint is far from its limit.
    beta_system
        For each design, the first-order index of the event that any constraint with the run's target fails.
        Where that hangs on a constraint with a margin, it is searched for at a few designs, and else NaN.
    probabilities
        The names of the objectives that are a `FailureProbability`.
    events, event_betas
        The systems, and the failures that an objective prices; and designs × events: the index of each.
    likeliest
        An event's name → for each design, the members that fail in its likeliest failure.
    surrogate
        If the front was found on a surrogate, how well that predicted the true model: ``runs``, ``error``,
        ``history``, a ``summary`` in words and ``plot()``. Otherwise None.
    verifications
        The results of sampling that `verified` has added, for some or all of the designs.
    description
        The problem as it was stated: a line of words for each variable, objective and constraint.
    digests
        Hashes of what the constraints depend on, by which `verified` knows the problem again.
    versions
        Package → version, of the software that made the front.
    title
        The problem's name, if ``morbdo run`` solved it.
    taken
        The row numbers of designs that were chosen from a larger front; otherwise None. See `rows`.

    Files of format 1 lack the attributes from `stopped` on, which are then empty or None, except `versions`.
    """

    beta: float
    F: Annotated[Floats, Shape("X", "objectives")]
    G: Annotated[Floats, Shape("X", "constraints")]
    objectives: tuple[str, ...]
    constraints: tuple[str, ...]
    maximized: Annotated[tuple[bool, ...], Shape("objectives")]
    units: Mapping[str, str]
    targets: Annotated[Floats, Shape("constraints")]
    working: Annotated[Floats, Shape("X", "constraints")]
    binding: Annotated[Bools, Shape("X", "constraints")]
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
    random_variables: tuple[str, ...] = ()
    binding_importance: Floats | None = None
    pf_estimate: Annotated[Floats | None, Shape("X", "constraints")] = None
    beta_system: Annotated[Floats | None, Shape("X")] = None
    surrogate: Evidence | None = None
    verifications: tuple[Verification, ...] = ()
    description: tuple[Stated, ...] = ()
    versions: Mapping[str, str] = field(default_factory=current_versions)
    title: str = ""
    digests: Digests = field(default_factory=dict, compare=False)
    probabilities: tuple[str, ...] = ()
    events: tuple[str, ...] = ()
    event_betas: Annotated[Floats | None, Shape("X", "events")] = None
    likeliest: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    catalogues: Mapping[str, CatalogueRecord] = field(default_factory=dict)
    arrays: Mapping[str, Floats] = field(default_factory=dict)
    own_targets: Annotated[Bools | None, Shape("constraints")] = None
    design_points: DesignPoints | None = None

    def __getitem__(self, name: str) -> Any:
        """The column of a design variable, an objective or a constraint, by its name.

        An array gives designs × size, and a catalogue its labels. A name is looked for among the variables,
        the objectives and the constraints in that order, and then among the headers of `columns`.
        """
        if not isinstance(name, str):
            raise KeyError(f"A front's columns go by name, not by {name!r}. For rows, use take().")
        if name in self.labels:
            return labelled(self.X[:, self.variables.index(name)], self.labels[name])
        known: list[str] = []
        for names, table in ((self.variables, self.X), (self.objectives, self.F), (self.constraints, self.G)):
            if name in names:
                return table[:, names.index(name)]
            if name in (places := places_by_name(names)):
                labels = self.labels.get(f"{name}[0]") if names is self.variables else None
                return labelled(table[:, places[name]], labels) if labels else table[:, places[name]]
            known += places
        if name in (columns := self.columns()):
            return columns[name]
        raise KeyError(f"The front has no column {name!r}. {checks.suggestion(name, known)}")

    @property
    def system(self) -> bool:
        """Whether it was solved with ``system=True``."""
        return bool(self.settings.get("system"))

    @property
    def event_indices(self) -> dict[str, Floats]:
        """`event_betas` by name: an event → its index at each design."""
        return {} if self.event_betas is None else dict(zip(self.events, self.event_betas.T, strict=True))

    @property
    def has_own_target(self) -> Bools:
        """`own_targets`; or for a result that was saved without them, which targets are not the run's."""
        return self.targets != self.beta if self.own_targets is None else self.own_targets

    @property
    def importance(self) -> Floats | None:
        """designs × constraints × `random_variables`: the importance factors α² of FORM.

        They sum to 1 for a binding constraint that has scatter, and are zero for the other constraints.
        """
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
        """Return the front with only some of its designs, given by their positions on it.

        `rows` is one position, several, a slice or a mask. The designs stay in their order, each once. The
        new front keeps the β, the row numbers and the record of the run, so it can be given to `verify`,
        saved or plotted.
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
        likeliest = {name: tuple(each[row] for row in chosen) for name, each in self.likeliest.items()}
        return replace(
            self._with_rows(chosen),
            binding_importance=importance,
            taken=taken,
            likeliest=likeliest,
            design_points=self.design_points and self.design_points.of_designs(chosen),
        )

    @property
    def unconfirmed(self) -> bool:
        """Whether it was found on a surrogate that true runs have not confirmed."""
        return self.surrogate is not None and not self.surrogate.confirmed

    def numbered(self, rows: Sequence[int]) -> Self:
        """Return the designs with these row numbers, as tables and the report show them. See `rows`."""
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
        return self.take(
            rows[knee(in_beta(self.F, self.objectives, self.probabilities)[rows] * signs(self.maximized))]
        )

    def _within(self, caps: Mapping[str, float] | None) -> Ints:
        if not len(self):
            raise InfeasibleError(f"The front has no design to choose. {self.message}".strip())
        return within(self.F, self.objectives, self.maximized, caps, self.beta)

    def sampled(self) -> dict[int, tuple[Verification, int]]:
        """For each design that has been verified, its position on this front → (verification, row in that).

        If several of the `verifications` have the design, the one that was added last is given.
        """
        found: dict[int, tuple[Verification, int]] = {}
        for verification in self.verifications:
            own = np.flatnonzero(_at_target(verification, self)).tolist()
            there = {(verification.X[row] + 0.0).tobytes(): row for row in own}
            rows = (there.get(x.tobytes()) for x in self.X + 0.0)
            found |= {place: (verification, row) for place, row in enumerate(rows) if row is not None}
        return found

    def columns(self) -> Columns:
        """``beta``, the design variables, the objectives, ``g_<constraint>`` and, for a system, ``system``.

        An `unconfirmed` front has a column of that name too. A header already taken gains ``x_`` for a
        variable, ``f_`` for an objective, or another ``g_``.
        """
        return self._columns(self.system, self.unconfirmed)

    def _columns(self, with_system: bool, with_unconfirmed: bool) -> Columns:
        header = system_header([*self.variables, *self.objectives])
        flag = {header: np.full(len(self), int(self.system))} if with_system else {}
        flag |= {"unconfirmed": np.full(len(self), int(self.unconfirmed))} if with_unconfirmed else {}
        return named(
            [
                (["beta"], "", [np.full(len(self), self.beta)]),
                (self.variables, "x_", design_values(self.variables, self.X, self.labels)),
                (self.objectives, "f_", self.F.T),
                ([f"g_{name}" for name in self.constraints], "g_", self.G.T),
                (flag, "all_", flag.values()),
            ]
        )

    @property
    def remarks(self) -> tuple[str, ...]:
        """Why the front is empty, or else its `notes`."""
        return (self.message,) if self.message else self.notes

    def table(self) -> "Table":
        from morbdo.display.fronts import front_table

        return front_table(self).reworded(self.shown)

    def __repr__(self) -> str:
        from morbdo.display.fronts import front_line

        return front_line(self)


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(_Fronts, Mapping[float, Front]):
    """The fronts that `sweep` found, as a mapping of β → `Front` in rising order of β.

    ``sweep[3]`` is the front for β = 3, and ``sweep[0]`` the deterministic one. Printing a sweep compares
    its fronts.

    Attributes
    ----------
    fronts
        The fronts, in rising order of β.
    survivors
        β → how many of the deterministic designs meet the targets of that front, to first order.
    """

    fronts: tuple[Front, ...]
    survivors: Mapping[float, int]

    def __getitem__(self, beta: float) -> Front:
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
        """The `Front.remarks` of all fronts, each after its β.

        Remarks that differ only in their numbers are given once, with the other targets that they apply to.
        """
        alike: dict[str, dict[float, str]] = {}
        for front in self.fronts:
            for remark in front.remarks:
                wording = _NUMBERS.sub("", remark) if len(front) else ""
                alike.setdefault(wording, {}).setdefault(front.beta, remark)
        return tuple(_on_fronts(remarks) for remarks in alike.values())

    def columns(self) -> Columns:
        """The `Front.columns` of all fronts, one beneath the other."""
        with_system = any(front.system for front in self.fronts)
        with_unconfirmed = any(front.unconfirmed for front in self.fronts)
        return stacked([front._columns(with_system, with_unconfirmed) for front in self.fronts])

    def table(self) -> "Table":
        from morbdo.display.fronts import sweep_table

        return sweep_table(self).reworded(self.fronts[0].shown)

    def __repr__(self) -> str:
        from morbdo.display.fronts import sweep_line

        return sweep_line(self)


Result = Front | Sweep


def fronts_of(result: Front | Sweep) -> tuple[Front, ...]:
    """A sweep's fronts, or a front alone."""
    return result.fronts if isinstance(result, Sweep) else (result,)


def front_at(result: Front | Sweep, beta: float) -> Front:
    """The front for one target, also by the few digits that a report shows; or an error that names them."""
    nearest = min(fronts_of(result), key=lambda front: abs(front.beta - beta))
    if f"{beta:g}" in (f"{nearest.beta:.{digits}g}" for digits in _SHOWN_DIGITS):
        return nearest
    try:
        return Sweep(fronts_of(result), {})[beta]
    except KeyError as error:
        raise ProblemError(error.args[0].replace("sweep", "result")) from None


def _with_verifications(result: Result, verifications: Iterable[Verification]) -> Result:
    """Give each verification to the fronts that have its targets and some of its designs."""
    fronts = list(fronts_of(result))
    for verification in verifications:
        if not isinstance(verification, Verification):
            raise ProblemError(f"verified takes what morbdo.verify returns, not {verification!r:.80}.")
        places = [place for place, front in enumerate(fronts) if _belongs(verification, front)]
        if len(verification) and not places:
            raise ProblemError(
                "The verification has no design of this result at that design's own target. Verify one of "
                "its fronts, or designs chosen from one, with the same beta and system."
            )
        for place in places:
            check_same_problem(fronts[place], verification.description, verification.digests)
            fronts[place] = replace(fronts[place], verifications=(*fronts[place].verifications, verification))
    return replace(result, fronts=tuple(fronts)) if isinstance(result, Sweep) else fronts[0]


def _belongs(verification: Verification, front: Front) -> bool:
    """Whether a verification has the front's columns and targets, and at least one of its designs."""
    same = (verification.variables, verification.constraints) == (front.variables, front.constraints)
    return same and bool(replace(front, verifications=(verification,)).sampled())


def _at_target(verification: Verification, front: Front) -> Bools:
    """For each design of a verification, whether it was judged at the targets of the front."""
    alike = np.isclose(verification.held_to, front.targets, rtol=0, atol=_SAME_TARGET).all(axis=1)
    as_system = front.system and front.beta > 0
    return np.asarray(alike & ((verification.system_held_to > 0) == as_system))


def _on_fronts(remarks: dict[float, str]) -> Note:
    """The first of several fronts' `remarks`, with the targets of the others."""
    first, *others = remarks
    likewise = f" Likewise for β = {some_targets(others)}." if others else ""
    return Note(f"β = {first:g}: {remarks[first]}{likewise}", Kind.FRONT)


def some_targets(betas: Iterable[float]) -> str:
    """``2, 3, 4``, with the middle left out of a long list."""
    words = [f"{beta:.4g}" for beta in betas]
    return shortened(words, _LISTED, keep_last=1)


def front_headers(variables: Sequence[str], objectives: Sequence[str] = ()) -> list[str]:
    """The headers under which `Front.columns` holds the variables, then the objectives."""
    return distinct([("beta", ""), *((n, "x_") for n in variables), *((n, "f_") for n in objectives)])[1:]
