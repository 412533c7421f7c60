"""Checking a user's derivatives against central differences, once, before anything rests on them.

Each input is moved to and fro along a random direction d, or along two if it is an array. So the runs do not
grow with the number of variables. An element of an output *disagrees* if

    |(y₊ − y₋) / 2 − J d|  >  relative · ‖J ∘ d‖ + |y₊ − 2 y + y₋| / 2 + noises · ε · max |y|.

The first term does not vanish where the entries of J d cancel. The second is what curvature or a kink can
explain, and the third is the noise of the values. Derivatives are refused only if the same element disagrees
at each length of step, since rounding can spoil a short step and a ripple a long one.
"""

from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats
from morbdo.elements import element_names
from morbdo.errors import ModelError
from morbdo.evaluation.chain_rule import Blocks, Derivatives
from morbdo.evaluation.derivatives import usual_sizes
from morbdo.evaluation.evaluator import Evaluator
from morbdo.problem.function import Function
from morbdo.problem.graph import FIXED, POINTS
from morbdo.problem.problem import ReliabilityProblem


@dataclass(frozen=True)
class _CheckRules:
    """Steps are shares of each input's size."""

    #: An error of this share is refused. A smaller one would hardly move an optimum.
    relative: float = 0.01
    #: The values may be wrong by this many times their precision ε.
    noises: float = 10
    #: The first step is ∛ε, which suits central differences. A disagreement is tried again with this one,
    #: which is also the longest,
    long_step: float = 0.01
    #: and there ε counts as at least this: that of six printed digits, if they have escaped notice.
    printed: float = 1e-6


_CHECK = _CheckRules()


def check_derivatives(
    evaluator: Evaluator, derivatives: Derivatives, point: Floats, precision: Floats
) -> None:
    """Raise a `ModelError` if any are wrong at `point`. `precision` is that of the responses in use."""
    graph, responses = evaluator.problem.graph, np.arange(len(precision))
    tables = evaluator.tables(point[None], responses)
    for function in graph.jacobians:
        if not (function.checked and (served := graph.served_by(function)[responses]).any()):
            continue
        base, values = (evaluator.named(tables, names)[0] for names in (function.inputs, function.outputs))
        if np.isfinite(base).all() and np.isfinite(values).any():
            (by_input,) = derivatives.at(function, base[None], function.inputs)
            _Comparison(evaluator, function, base, values).check(by_input, point, precision[served].max())


class _Comparison:
    """One function at the row of inputs `base`, where it has these `values`."""

    def __init__(self, evaluator: Evaluator, function: Function, base: Floats, values: Floats) -> None:
        self._evaluator, self._function, self._base, self._values = evaluator, function, base, values

    def check(self, by_input: dict[str, Blocks], point: Floats, precision: float) -> None:
        function, rng = self._function, np.random.default_rng(0)
        sizes = _input_sizes(self._evaluator.problem, function, self._base, point)
        trials = []  # the input, and a direction in all inputs
        for name in filter(by_input.get, by_input):
            own = function.columns[name]
            if not sizes[own].any():
                continue
            for _ in range(2 if name in function.arrays else 1):
                direction, count = np.zeros(len(sizes)), len(sizes[own])
                direction[own] = sizes[own] * rng.uniform(0.5, 1, count) * rng.choice([-1, 1], count)
                trials.append((name, direction))
        short = min(precision ** (1 / 3), _CHECK.long_step)
        self._moved(np.array([short * direction for _, direction in trials]))  # in one batch, for the workers
        for name, direction in trials:
            for output, block in by_input[name].items():
                wrong, given, found = self._compare(name, output, block, short * direction, precision)
                if wrong.any():
                    coarse = max(precision, _CHECK.printed)
                    wrong &= self._compare(name, output, block, _CHECK.long_step * direction, coarse)[0]
                if wrong.any():
                    worst = int(np.where(wrong, np.abs(given - found), 0).argmax())
                    length = np.linalg.norm(short * direction) * np.sign(direction.sum())
                    raise self._error(name, output, worst, given[worst] / length, found[worst] / length)

    def _moved(self, steps: Floats) -> Floats:
        """The outputs after each step forwards, and then after each step backwards."""
        rows = self._base + np.concatenate([steps, -steps]).reshape(-1, len(self._base))
        return self._evaluator.compute([(self._function, rows)], remember=True)[0]

    def _compare(
        self, name: str, output: str, block: Floats, step: Floats, precision: float
    ) -> tuple[Bools, Floats, Floats]:
        """Which elements of an output disagree over a step; their changes by the derivative, and as run."""
        own, move = self._function.output_columns[output], step[self._function.columns[name]]
        (up, down), here = self._moved(step[None])[:, own], self._values[own]
        given, found = block @ move, (up - down) / 2
        allowed = (
            _CHECK.relative * np.sqrt(block**2 @ move**2)
            + np.abs(up - 2 * here + down) / 2
            + _CHECK.noises * precision * np.fmax.reduce(np.abs(here))
        )
        return np.abs(given - found) > allowed, given, found

    def _error(self, name: str, output: str, element: int, given: float, found: float) -> ModelError:
        function = self._function
        along = f" along a random direction in {name!r}" if name in function.arrays else ""
        hint = "Check its sign and its factors"
        if function.arrays.get(name, 1) == function.arrays.get(output) != 1:
            hint += f", and that it has a row for each element of {output!r}, not a column"
        return function.error(
            f"has a wrong derivative of {output!r} by {name!r}: the slope of "
            f"{element_names(output, function.arrays.get(output))[element]}{along} is {given + 0.0:.6g} by "
            f"jacobian=, and {found:.6g} by differences,",
            self._base,
            f"{hint}. If it is meant to be approximate, say check=False.",
        )


def _input_sizes(problem: ReliabilityProblem, function: Function, base: Floats, point: Floats) -> Floats:
    """The size of each input, such that the longest step keeps within the bounds. Zero if it never moves."""
    space, places = problem.space, problem.graph.layout.of_all(function.inputs)
    sizes = np.minimum(
        usual_sizes(space, point), np.where(point == 0, 1, np.maximum(abs(point), space.scatter))
    )
    design = point[space.design_columns]
    room = np.minimum(design - space.lower, space.upper - design) * space.continuous / _CHECK.long_step
    certain = ~np.isin(space.design_columns, space.random_columns)
    sizes[space.design_columns[certain]] = np.minimum(sizes[space.design_columns], room)[certain]
    sizes[space.stepped] = 0.0
    sizes = np.append(sizes, 0.0)  # for the columns of catalogues, which follow the variables
    of_variables = sizes[np.minimum(places.column, len(point))]
    return np.select([places.table == FIXED, places.table == POINTS], [0.0, of_variables], np.abs(base))
