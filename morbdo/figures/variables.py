"""The design variables along a front, or against β where each front is one design."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from morbdo.arrays import Floats, ratio
from morbdo.display import text
from morbdo.figures import canvas, joining
from morbdo.figures.callouts import check_mark, ring
from morbdo.figures.trends import BETA_AXIS
from morbdo.results.choice import column_numbers
from morbdo.results.elements import LONG, grouped, labelled, unit_of
from morbdo.results.fronts import Front

_PANELS = 30  # at most: further variables must be asked for by name
_ACROSS = 5  # panels, at most
_PANEL, _LARGE_PANEL, _ARRAY_PANEL = (2.7, 2.0), (3.2, 2.7), (5.0, 3.6)  # inches
_PROFILES = 25  # designs drawn of a long array; more only blur the picture
_CONSTANT = 1e-3  # of a variable's size: a smaller range is the solver's noise, and is drawn flat
_ELEMENT_TICKS = 30  # labels of an array's elements on an axis
_TICKS = 18  # labels of a catalogue on an axis


@dataclass(frozen=True)
class _Designs:
    """The designs to draw, and where each lies on the level axis."""

    front: Front
    X: Floats
    along: Floats
    label: str
    style: dict[str, Any]
    mark: Front | None

    @classmethod
    def of(cls, fronts: Sequence[Front], mark: Front | None) -> "_Designs":
        front = ([front for front in fronts if len(front)] or fronts)[-1]
        if len(front.objectives) > 1:
            label = canvas.title_of(front, front.objectives[0])
            return cls(front, front.X, front.F[:, 0], label, {"markersize": 3.2, "linestyle": "none"}, mark)
        along = np.concatenate([np.full(len(each), each.beta) for each in fronts])
        style = {"markersize": 5, "linestyle": joining.across_targets(fronts)}
        return cls(front, np.vstack([each.X for each in fronts]), along, BETA_AXIS, style, mark)


def plot_variables(
    fronts: Sequence[Front],
    place: canvas.Place,
    variables: Sequence[str] | None,
    mark: Front | None = None,
) -> Axes:
    """A panel for each variable or long array; on one set of axes, each scaled to its range."""
    check_mark(mark, fronts[0])
    groups, designs = _groups(fronts[0].variables, variables), _Designs.of(fronts, mark)
    together = isinstance(place, Axes) or len(groups) == 1
    panels = [canvas.axes(place)] if together else _panels(place, list(groups.values())[:_PANELS])
    if together and len(groups) > 1:
        _scaled(panels[0], designs, [column for columns in groups.values() for column in columns])
    else:
        for ax, (name, columns) in zip(panels, groups.items(), strict=False):
            (_profiles if len(columns) > 1 else _one)(ax, designs, name, columns)
        if len(groups) > len(panels):
            words = f"The first {len(panels)} of {len(groups):,} variables. Name others to see them."
            panels[0].figure.suptitle(words, fontsize="medium")
    if len(designs.front.objectives) > 1:
        panels[0].set_title(f"β = {designs.front.beta:.4g}", loc="left", fontsize="medium")
    canvas.note_empty(panels[-1], fronts)
    return panels[0]


def _groups(names: tuple[str, ...], wanted: Sequence[str] | None) -> dict[str, list[int]]:
    """A panel's name → its columns: one, or all those of a long array. Arrays may be asked for by name."""
    if wanted is None:
        return {name: columns.tolist() for name, columns in grouped(names).items()}
    known = {**grouped(names, long=0), **{name: np.array([column]) for column, name in enumerate(names)}}
    groups: dict[str, list[int]] = {}
    for place in column_numbers(wanted, titles := tuple(known), "design variable"):
        columns = known[titles[place]].tolist()
        groups |= {titles[place]: columns} if len(columns) > LONG else {names[i]: [i] for i in columns}
    return groups


def _panels(place: canvas.Place, groups: list[list[int]]) -> list[Axes]:
    if any(len(columns) > 1 for columns in groups):
        return canvas.panels(place, len(groups), 2, _ARRAY_PANEL)
    one_row = len(groups) <= 3
    across = len(groups) if one_row else min(_ACROSS, int(np.ceil(np.sqrt(len(groups)))))
    panels = canvas.panels(place, len(groups), across, _LARGE_PANEL if one_row else _PANEL)
    for number, ax in enumerate(panels):
        ax.locator_params(nbins=4)
        ax.tick_params(labelsize=canvas.SMALL)
        ax.xaxis.label.set_visible(number >= len(groups) - across)
    return panels


def _one(ax: Axes, designs: _Designs, name: str, columns: list[int]) -> None:
    """A variable in its own unit, or a catalogue by the labels that are used, in their order of use."""
    front, mark, (column,) = designs.front, designs.mark, columns
    values, marked = designs.X[:, column], np.empty(0) if mark is None else mark.X[:, column]
    if name in front.labels:
        used = list(dict.fromkeys([*values, *marked]))
        values, marked = (np.array([used.index(value) for value in some]) for some in (values, marked))
        step = 1 + len(used) // _TICKS
        ticks = labelled(np.array(used), front.labels[name])
        ax.set_yticks(range(len(used))[::step], [canvas.literal(str(tick)) for tick in ticks[::step]])
    elif len(values) and np.ptp(values) < (least := _CONSTANT * np.abs(values).max()):
        ax.set_ylim(values.mean() - 50 * least, values.mean() + 50 * least)
    ax.plot(designs.along, values, mew=0, **designs.style, **canvas.series(0))
    if mark is not None:
        ring(ax, mark, mark.F[:, 0] if len(mark.objectives) > 1 else np.full(len(mark), mark.beta), marked)
    canvas.finish(ax, designs.label, canvas.title_of(front, name))


def _profiles(ax: Axes, designs: _Designs, name: str, columns: list[int]) -> None:
    """A long array against its elements' numbers: a line a design, coloured by where that lies."""
    rows = np.unique(np.linspace(0, len(designs.X) - 1, min(len(designs.X), _PROFILES)).round().astype(int))
    elements = np.arange(len(columns))
    lines = [np.column_stack([elements, x]) for x in designs.X[rows][:, columns]]
    drawn = LineCollection(lines, array=designs.along[rows], cmap=canvas.SHADES, linewidths=1.2)
    ax.add_collection(drawn)
    if designs.mark is not None:
        ax.plot(elements, designs.mark.X[:, columns].T, color=canvas.RING, linewidth=2)
    ax.autoscale_view()
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if labels := designs.front.element_labels.get(name):
        step = 1 + len(labels) // _ELEMENT_TICKS
        ticks = [canvas.literal(label) for label in labels[::step]]
        ax.set_xticks(elements[::step], ticks, rotation=90, fontsize=canvas.SMALL)
    if len(rows) > 1:
        ax.figure.colorbar(drawn, ax=ax, label=designs.label)
    unit = unit_of(designs.front.variables[columns[0]], designs.front.units)
    canvas.finish(ax, "element", canvas.literal(text.with_unit(name, unit)))


def _scaled(ax: Axes, designs: _Designs, columns: list[int]) -> None:
    """Several variables on one set of axes."""
    front, handles = designs.front, []
    for order, i in enumerate(columns if len(designs.X) else []):
        name, values = front.variables[i], designs.X[:, i]
        ends = text.span(values, 4)
        label = canvas.literal(f"{front.shown(name)}: {ends} {unit_of(name, front.units)}".rstrip())
        # Stretching a variable that is constant to the digits shown would draw only the solver's noise.
        heights = 100 * ratio(values - values.min(), np.ptp(values) * (" to " in ends), 0.5)
        handles += ax.plot(
            designs.along, heights, label=label, mew=0, **designs.style, **canvas.series(order)
        )
    if 0 < len(handles) <= _PANELS:
        canvas.legend(ax, handles)
    canvas.finish(ax, designs.label, "place in the variable's range (%)")
