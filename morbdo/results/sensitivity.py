"""`Sensitivity`: what drives the risk of given designs, and what reliability costs there."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, ratio
from morbdo.elements import split_element
from morbdo.results.base import NumberedDesigns, Shape, with_names
from morbdo.results.elements import design_values, grouped
from morbdo.results.surrogate import Evidence
from morbdo.tables.write import Columns, named

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from morbdo.display.table import Table
    from morbdo.figures.canvas import Place

#: The fraction by which `Sensitivity.worth_of_less_scatter` reduces a standard deviation.
LESS_SCATTER = 0.1
_BY_CONSTRAINT_AND_VARIABLE = ("importance", "design_point", "dbeta_dmean", "dbeta_dstd")

_EACH = Shape("X", "constraints", "random_variables")
_VARIABLES = Shape("X", "random_variables")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sensitivity(NumberedDesigns):
    """Which variables drive each constraint, and what a change of target or of scatter is worth.

    All figures are those of the first-order reliability method (FORM).

    Attributes
    ----------
    X, variables, constraints, random_variables, units, labels, element_labels, taken, surrogate
        As in `Front`.
    targets
        Each constraint's target β.
    beta_form, binding
        designs × constraints: the first-order index, and whether the constraint is at its target.
    means, stds
        designs × random_variables: their means and standard deviations.
    characteristic
        designs × random_variables: the characteristic values that were asked for, and the means of the other
        variables. None if none was asked for.
    importance
        designs × constraints × random_variables: each variable's share of the risk. It is α², and sums to
        1; with correlation it does not depend on the variables' order. Zero without scatter.
    design_point
        designs × constraints × random_variables: the most probable point of failure, in the variables' own
        units.
    dbeta_dmean, dbeta_dstd
        designs × constraints × random_variables: the derivative of the index by each mean with the standard
        deviation held, and by each standard deviation with the mean held.
    objective, value, maximized
        The name of the objective that is priced, its value at each design, and whether it is maximised.
    price_of_beta
        For each design, the objective's derivative by the target, with the design optimised again and the
        other objectives held. Infinite where the target cannot rise, and NaN where the design is no optimum.
    price_of_scatter
        designs × random_variables: the same derivative by each standard deviation.
    system
        Whether the target, and so the price, is that of the whole system.
    likeliest
        A system's name → for each design, the members that fail at its `design_point`.
    calls
        Function name → the points at which it was evaluated.
    notes
        The text of each warning.
    names
        What the designs are called in the table that ``morbdo sensitivity`` read them from; otherwise empty.
    """

    constraints: tuple[str, ...]
    random_variables: tuple[str, ...]
    units: Mapping[str, str]
    targets: Annotated[Floats, Shape("constraints")]
    beta_form: Annotated[Floats, Shape("X", "constraints")]
    binding: Annotated[Bools, Shape("X", "constraints")]
    means: Annotated[Floats, _VARIABLES]
    stds: Annotated[Floats, _VARIABLES]
    importance: Annotated[Floats, _EACH]
    design_point: Annotated[Floats, _EACH]
    dbeta_dmean: Annotated[Floats, _EACH]
    dbeta_dstd: Annotated[Floats, _EACH]
    objective: str
    value: Annotated[Floats, Shape("X")]
    maximized: bool
    price_of_beta: Annotated[Floats, Shape("X")]
    price_of_scatter: Annotated[Floats, _VARIABLES]
    system: bool
    calls: Mapping[str, int]
    notes: tuple[str, ...]
    names: tuple[str, ...] = ()
    surrogate: Evidence | None = None
    likeliest: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    characteristic: Annotated[Floats | None, _VARIABLES] = None

    @property
    def partial_factors(self) -> Floats:
        """designs × constraints × random_variables: the design point over the characteristic value, which is
        the mean unless another was asked for; NaN where that is 0."""
        reference = self.means if self.characteristic is None else self.characteristic
        return ratio(self.design_point, reference[:, None], np.nan)

    @property
    def total_importance(self) -> dict[str, Floats]:
        """A stated random variable → designs × constraints: its importance, summed over an array."""
        stems = np.array([split_element(name)[0] for name in self.random_variables], dtype=str)
        return {
            name: self.importance[..., stems == name].sum(axis=2) for name in dict.fromkeys(stems.tolist())
        }

    @property
    def worth_of_less_scatter(self) -> Floats:
        """designs × random_variables: the change of the objective for 10 % less scatter, to first order."""
        return 0.0 - LESS_SCATTER * self.stds * self.price_of_scatter

    def governing(self, design: int) -> Ints:
        """The indices of the constraints that bind at a design, the one with the least β − target first.

        If none binds, that first one alone is given. Constraints without scatter are left out, and so are
        those without a target unless no constraint has one.
        """
        order = self._nearest_first(design)
        binding = order[self.binding[design, order]]
        return binding if len(binding) else order[:1]

    def of_interest(self, design: int) -> Ints:
        """The constraints that bind, and the systems. If none binds, as with a catalogue, it is the nearest
        element of each constraint instead."""
        order = self._nearest_first(design)
        stems = np.array([split_element(self.constraints[j])[0] for j in order], dtype=str)
        if not self.binding[design, order].any():
            return order[np.sort(np.unique(stems, return_index=True)[1])]
        return order[self.binding[design, order] | np.isin(stems, list(self.likeliest))]

    def _nearest_first(self, design: int) -> Ints:
        order = np.argsort(np.round(self.beta_form[design] - self.targets, 2), kind="stable")
        order = order[self.importance[design, order].any(axis=1)]
        return order[(self.targets[order] > 0) | ~self.targets[order].any()]

    def columns(self) -> Columns:
        """Header → values: the contents of `to_frame` and of the CSV file.

        The headers are ``name`` if the designs have names, the design variables, the objective,
        ``price_of_beta`` and ``price_of_scatter_<variable>``. Each constraint adds ``beta_form_<constraint>``
        and, for each variable that it depends on, ``importance_``, ``design_point_``, ``dbeta_dmean_`` and
        ``dbeta_dstd_<constraint>_<variable>``. Of a long array only the elements `of_interest` are given.
        With characteristic values there are also ``characteristic_<variable>`` and ``partial_factor_…``.
        """
        prices = {"price_of_beta": self.price_of_beta}
        prices |= {
            f"price_of_scatter_{n}": p
            for n, p in zip(self.random_variables, self.price_of_scatter.T, strict=True)
        }
        each = {kind: getattr(self, kind) for kind in _BY_CONSTRAINT_AND_VARIABLE}
        if self.characteristic is not None:
            each["partial_factor"] = self.partial_factors
            headers = [f"characteristic_{name}" for name in self.random_variables]
            prices |= zip(headers, self.characteristic.T, strict=True)
        groups = [
            (self.variables, "x_", design_values(self.variables, self.X, self.labels)),
            ([self.objective], "f_", [self.value]),
            (list(prices), "f_", list(prices.values())),
        ]
        shown = {int(places[0]) for places in grouped(self.constraints).values() if len(places) == 1}
        for j in sorted(shown.union(*(self.of_interest(design).tolist() for design in range(len(self))))):
            figures = {f"beta_form_{self.constraints[j]}": self.beta_form[:, j]}
            for i in np.flatnonzero(self.importance[:, j].any(axis=0)):
                pair = f"{self.constraints[j]}_{self.random_variables[i]}"
                figures |= {f"{kind}_{pair}": values[:, j, i] for kind, values in each.items()}
            groups.append((list(figures), "g_", list(figures.values())))
        return with_names(named(groups), self.names)

    def plot(self, ax: "Place" = None) -> "Axes":
        """Draw each variable's share of the risk, and beneath it what less scatter or a higher β is worth.

        Parameters
        ----------
        ax
            An empty figure to draw on, or the axes for the shares alone; by default a new figure.
        """
        from morbdo.figures.sensitivity import plot_sensitivity

        return plot_sensitivity(self, ax)

    def table(self) -> "Table":
        from morbdo.display.sensitivity import sensitivity_table

        return sensitivity_table(self).reworded(self.shown)

    def __repr__(self) -> str:
        from morbdo.display.sensitivity import sensitivity_summary

        return f"<Sensitivity {sensitivity_summary(self)}>"
