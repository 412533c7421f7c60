"""Gradients of the responses with respect to the variables themselves.

`Model` gets every gradient from one `DerivativeProvider`, and applies the chain rule through the transform
itself. So a provider knows nothing of standard normal space, and the same derivatives serve both the MPP
search and the optimiser. `FiniteDifferences` is the provider for functions that give only values, and
`ChainRule` that for problems in which some give derivatives too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from morbdo.arrays import Bools, Floats, Ints
from morbdo.problem.space import Space

#: From this many variables on, it pays to avoid work that takes an evaluation for each variable.
MANY = 32


@dataclass(frozen=True)
class DifferenceSettings:
    """The thresholds of `FiniteDifferences`. ε is a response's relative precision, and s a variable's size.

    A difference takes the step h = √ε s, which balances truncation error against round-off.
    """

    #: A design variable's usual size is at least its working range / `range_parts`, so that the step does not
    #: vanish where the value is near zero.
    range_parts: float = 10
    #: The usual size is at most `largest_size` × its least value. Beyond that, x is mostly an offset.
    largest_size: float = 100
    #: A variable is sized by its own value where |x| < usual size × ε ** `slack`. Up to there the usual step
    #: is at most 630 times too long in double precision, and still gives a fair slope.
    slack: float = 0.2
    #: Such a short step is taken again at the usual length where |Δg| ≤ `resolved` × the round-off of g.
    resolved: float = 30
    #: In the variable's own unit: the least size that is reported where only loose bounds suggest one.
    near_zero: float = 0.01
    #: Multiples of h that are tried in turn, for as long as the model has no value at the perturbed point.
    attempts: tuple[float, ...] = (1.0, -1.0, 2.0)
    #: Responses at one point are tested for sparsity if their number < `shared` × the variables to be tested.
    #: Each test takes an evaluation, whereas one evaluation a variable would serve them all.
    shared: float = 0.25
    #: The most numbers in one array of perturbed points, which bounds the memory at 32 MB.
    batch: int = 4_000_000


_SETTINGS = DifferenceSettings()


class Evaluable(Protocol):
    """What a provider needs of a `Model`, where these members are described."""

    space: Space
    precision: Floats

    def entries(self, points: Floats, rows: Ints, responses: Ints) -> Floats: ...


class DerivativeProvider(Protocol):
    """A source of the responses' gradients."""

    def gradients(
        self, model: Evaluable, points: Floats, responses: Ints, values: Floats, wanted: Bools
    ) -> Floats:
        """In row i, the gradient of ``responses[i]`` at ``points[i]``, where its value is ``values[i]``.

        `points`, `wanted` and the result have the shape (n, variables). Entries that are not `wanted` are
        zero, and all are finite.
        """
        ...


class FiniteDifferences:
    """Forward differences, which skip the variables that a response is seen to ignore.

    An element of an array often depends on only a few of the variables that its function takes. So the
    nonzero entries of all gradients are recorded. Where `MANY` or more variables have never had an effect,
    one evaluation perturbs them all together. If the response is exactly unchanged, they are skipped at that
    point; otherwise each is differenced.

    `shape` is (responses, variables).
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self._ever_nonzero = np.zeros(shape, dtype=bool)

    def gradients(
        self, model: Evaluable, points: Floats, responses: Ints, values: Floats, wanted: Bools
    ) -> Floats:
        """See `DerivativeProvider`. An entry is zero if the model has no value on either side."""
        wanted = self._without_ignored(model, points, responses, values, wanted)
        found = _difference_quotients(model, points, responses, values, wanted)
        rows, columns = np.nonzero(found)
        self._ever_nonzero[responses[rows], columns] = True
        return found

    def _without_ignored(
        self, model: Evaluable, points: Floats, responses: Ints, values: Floats, wanted: Bools
    ) -> Bools:
        """`wanted`, less the entries that one joint perturbation shows to be zero."""
        known = self._ever_nonzero[responses]
        idle = wanted & ~known
        counts = idle.sum(axis=1)
        rows = np.flatnonzero((counts >= MANY) & known.any(axis=1))
        if len(rows):
            labels = _label_repeats(points[rows])
            rows = rows[np.bincount(labels)[labels] < _SETTINGS.shared * counts[rows]]
        if not len(rows):
            return wanted

        here = points[rows]
        # The steps are unequal, so that the effects of two variables cannot cancel.
        steps = np.random.default_rng(5).uniform(1, 2, points.shape[1]) * usual_sizes(model.space, here)
        steps *= idle[rows] * np.sqrt(model.precision[responses[rows], None])
        there = here + steps_below(here, steps, model.space.ceiling)
        unchanged = rows[model.entries(there, np.arange(len(rows)), responses[rows]) == values[rows]]
        wanted = wanted.copy()
        wanted[unchanged] &= known[unchanged]
        return wanted


def _difference_quotients(
    model: Evaluable, points: Floats, responses: Ints, values: Floats, wanted: Bools
) -> Floats:
    """Forward differences for the `wanted` entries, with a step that suits each variable's value.

    A value far below its usual size has one of two causes. The bounds may be loose, and then the step must be
    a fraction of the value itself. Or the value is near zero by chance, and then so short a step is lost in
    round-off. The short step is taken first. Where it is not resolved the usual step is taken too, and is
    preferred if the two slopes agree to within the round-off of the first.
    """
    precision = model.precision[responses, None]
    usual, sizes = _step_sizes(model.space, points, precision)
    rows, columns = np.nonzero(wanted)

    def slopes_of(entries: Ints | slice, scale: Floats) -> Floats:
        row, column = rows[entries], columns[entries]
        steps = np.sqrt(precision[row, 0]) * scale[row, column]
        return _slopes(model, points, responses, values, row, column, steps)

    slopes, size = slopes_of(slice(None), sizes), sizes[rows, columns]
    shortened = size < usual[rows, columns]
    if shortened.any():
        # Both the changes of g and its round-off are divided by √ε here.
        changes = np.abs(slopes * size)
        total = np.abs(values) + np.bincount(rows, changes, len(points))
        round_off = (np.sqrt(precision[:, 0]) * total)[rows]
        again = np.flatnonzero(shortened & (changes <= _SETTINGS.resolved * round_off))
        longer = slopes_of(again, usual)
        agrees = np.abs(longer - slopes[again]) * size[again] <= 2 * round_off[again]
        slopes[again[agrees]] = longer[agrees]
    gradients = np.zeros(points.shape)
    gradients[rows, columns] = slopes
    return gradients


def _slopes(
    model: Evaluable,
    points: Floats,
    responses: Ints,
    values: Floats,
    rows: Ints,
    columns: Ints,
    steps: Floats,
) -> Floats:
    """For each k, the slope of row ``rows[k]`` over a step of length ``steps[k]`` in ``columns[k]``."""
    here = points[rows, columns]
    steps = steps_below(here, steps, model.space.ceiling[columns])
    slopes = np.full(len(rows), np.nan)
    for multiple in _SETTINGS.attempts:
        left = np.flatnonzero(np.isnan(slopes))
        if not len(left):
            break
        there, row = here[left] + multiple * steps[left], rows[left]
        change = _perturbed_values(model, points, row, columns[left], there, responses[row]) - values[row]
        slopes[left] = change / np.where(there == here[left], np.inf, there - here[left])
    return np.nan_to_num(slopes)


def _perturbed_values(
    model: Evaluable, points: Floats, rows: Ints, columns: Ints, there: Floats, responses: Ints
) -> Floats:
    """For each k, ``responses[k]`` at ``points[rows[k]]`` with its ``columns[k]`` set to ``there[k]``.

    The elements of an array constraint come as consecutive equal points, which share their perturbations.
    """
    # A complex key holds both which entry is perturbed and its new value.
    keys = _label_repeats(points)[rows] * points.shape[1] + columns + 1j * there
    _, first, back = np.unique(keys, return_index=True, return_inverse=True)
    values, size = np.empty(len(rows)), max(1, _SETTINGS.batch // points.shape[1])
    for start in range(0, len(first), size):
        part, served = first[start : start + size], (back >= start) & (back < start + size)
        perturbed = points[rows[part]]
        perturbed[np.arange(len(part)), columns[part]] = there[part]
        values[served] = model.entries(perturbed, back[served] - start, responses[served])
    return values


def _label_repeats(points: Floats) -> Ints:
    """A label for each point, from 0 up, which consecutive equal points share."""
    return np.cumsum(np.append(False, (points[1:] != points[:-1]).any(axis=1)))


def usual_sizes(space: Space, points: Floats) -> Floats:
    """Each variable's size at `points`, of which a finite-difference step is a small fraction.

    It is |x|, clipped to between 1 and 100 times the larger of the variable's standard deviation and a tenth
    of its working range. So neither a value near zero nor a large offset spoils the step.
    """
    least, designs = space.scatter.copy(), space.design_columns
    least[designs] = np.maximum(least[designs], space.lengths / _SETTINGS.range_parts)
    return np.clip(np.abs(points), least, _SETTINGS.largest_size * least)


def _step_sizes(space: Space, points: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """The usual sizes; and the same, with a variable's own value wherever that is far smaller."""
    usual = usual_sizes(space, points)
    own = np.maximum(np.abs(points), space.scatter)
    own = np.where(own > 0, own, np.minimum(usual, 1.0))
    return usual, np.where(own < usual * precision**_SETTINGS.slack, own, usual)


def variable_sizes(space: Space, points: Floats, precision: Floats) -> Floats:
    """The sizes s to which a response's relative `precision` ε refers: its noise is ε Σ |s ∂g/∂x|.

    They are the sizes for finite differences, kept from vanishing. `precision` has the shape (points,).
    """
    usual, sizes = _step_sizes(space, points, precision[:, None])
    return np.maximum(sizes, np.minimum(usual, _SETTINGS.near_zero))


def steps_below(x: Floats, lengths: Floats | float, ceiling: Floats | float) -> Floats:
    """Steps of these lengths from x: forwards, or backwards where that would pass the `ceiling`."""
    return np.where(x + lengths > ceiling, -lengths, lengths)


def forward_jacobian(
    function: Callable[[Floats], Floats], x: Floats, steps: Floats, values: Floats | None = None
) -> tuple[Floats, Floats]:
    """The values and the forward-difference Jacobian of any function of a batch, from a single call.

    Parameters
    ----------
    function
        Maps (points, m) to (points, k). It gets equally many consecutive points for each row of `x`.
    x, steps
        Shape (n, m). A variable whose step is zero in every row is not perturbed, and its derivative is zero.
    values
        The function at `x`, shape (n, k). If they are not given, the call includes `x` itself.

    Returns
    -------
    The values, shape (n, k), and the Jacobians, shape (n, k, m), with NaN where the function has no value.
    """
    moved = np.flatnonzero(steps.any(axis=0))
    points = x[:, None, :] + steps[:, moved, None] * np.eye(x.shape[1])[moved]
    if values is None:
        points = np.concatenate([x[:, None, :], points], axis=1)
    found = function(points.reshape(-1, x.shape[1]))
    found = found.reshape(*points.shape[:2], found.shape[1])
    if values is None:
        values, found = found[:, 0], found[:, 1:]
    transposed = np.zeros((*x.shape, values.shape[1]))
    with np.errstate(invalid="ignore"):  # infinite values give NaN
        transposed[:, moved] = (found - values[:, None, :]) / steps[:, moved, None]
    return values, transposed.transpose(0, 2, 1)
