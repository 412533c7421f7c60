"""The first runs: a Latin hypercube over the designs and the β-ball."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from morbdo.arrays import Floats, norms, ratio
from morbdo.errors import BudgetError
from morbdo.problem.function import Function
from morbdo.problem.problem import ReliabilityProblem
from morbdo.problem.space import Space
from morbdo.surrogate.candidates import Trials
from morbdo.surrogate.rounds import reserved_runs
from morbdo.surrogate.runs import TrueRuns
from morbdo.surrogate.surrogate import CRASH_RISK, Surrogate
from morbdo.surrogate.surroundings import sizes
from morbdo.text import argument

#: Takes a count, and gives as many designs, and a point of u for each.
Draw = Callable[[int], tuple[Floats, Floats]]

_STAGES = 3  # for coupled functions: only the earlier runs show at which inputs the later ones are needed
_TOP_UPS = 6  # further batches, where runs have crashed or earlier ones were few
_SPARE = 10  # points drawn for each that is wanted, where some would crash
_NEAR_START = 0.1  # of β: the scatter of the run at the user's start, where the model is meant to work


def runs_wanted(inputs: int) -> int:
    """A plane through so many inputs, and as many runs again to tell how good it is."""
    return 2 * inputs + 3


def varying_inputs(problem: ReliabilityProblem, function: Function) -> int:
    """A function's inputs vary in no more ways than there are variables."""
    inputs = zip(function.inputs, function.input_sizes, strict=True)
    count = sum(size or 1 for name, size in inputs if name not in problem.inputs.constants)
    return min(count, len(problem.space.names) + len(problem.inputs.columns))


def ball(space: Space, beta: float, count: int, rng: np.random.Generator) -> Floats:
    """A Latin hypercube of ± β in each axis of u, with its corners drawn in to the sphere."""
    cells = rng.permuted(np.tile(np.arange(count)[:, None], len(space.random_names)), axis=0)
    u = beta * (2 * (cells + rng.random(cells.shape)) / count - 1)
    return u * np.minimum(1, ratio(beta, norms(u), 1.0))[:, None]


def over_box(space: Space, beta: float, rng: np.random.Generator) -> Draw:
    """Designs from all over the box. The very first is the user's start, if there is one."""
    starts = [space.start()] * any(design.start is not None for design in space.designs.values())

    def draw(count: int) -> tuple[Floats, Floats]:
        X, u = space.sample(count, rng), ball(space, beta, count, rng)
        if starts:
            X[0], u[0] = starts.pop(), _NEAR_START * u[0]
        return X, u

    return draw


def about(space: Space, designs: Floats, beta: float, moves: float, rng: np.random.Generator) -> Draw:
    """The given designs in turn, with their continuous variables moved by up to a share of their size."""

    def draw(count: int) -> tuple[Floats, Floats]:
        X = designs[rng.permutation(max(count, len(designs)))[:count] % len(designs)]
        moved = X + moves * sizes(space, X) * rng.uniform(-1, 1, X.shape)
        inside = (moved >= space.lower) & (moved <= space.upper)
        return np.where(inside, moved, 2 * X - moved), ball(space, beta, count, rng)

    return draw


def first_surrogate(
    problem: ReliabilityProblem,
    slow: list[Function],
    runs: TrueRuns,
    draw: Draw,
    multiple: int,
    objectives: bool,
) -> Surrogate:
    """Run the initial design, in batches of a `multiple` of points; or as much of it as a cap leaves."""
    budget = runs.runner.budget
    inputs = max(varying_inputs(problem, function) for function in slow)
    coupled = any(block.coupled and set(block.functions) & set(slow) for block in problem.graph.blocks)
    size = multiple * math.ceil(max(3, runs_wanted(inputs) // (_STAGES if coupled else 1)) / multiple)
    points = problem.space.points(*draw(size))
    with budget.reserving(reserved_runs(budget.max_calls)):
        try:
            surrogate = Surrogate(problem, runs, points, objectives)
        except BudgetError:
            if not budget.seconds_left:
                raise
            if budget.calls_left < inputs + 3:
                raise BudgetError(
                    f"{argument('max_calls', budget.max_calls)} is too few for a surrogate of "
                    f"{inputs} inputs. Its first "
                    f"batch is {runs_wanted(inputs)} runs, and most answers take two to five times that."
                ) from None
            surrogate = Surrogate(problem, runs, points[: int(budget.calls_left)], objectives)
        with suppress(BudgetError):
            _top_up(surrogate, draw, size, multiple)
    return surrogate


def _top_up(surrogate: Surrogate, draw: Draw, most: int, multiple: int) -> None:
    """Add batches of up to `most` points, until every function has nearly as many good runs as it wants."""
    for _ in range(_TOP_UPS):
        surrogate.refit()
        lacking = {}
        for function in surrogate.functions:
            emulator = surrogate.emulators[function.name]
            inputs = max(emulator.varying, varying_inputs(surrogate.model.problem, function))
            inputs = min(inputs, len(surrogate.model.space.names)) if emulator.varying else inputs
            if (count := runs_wanted(inputs) - int((~emulator.crashed).sum())) > inputs / 2 > 0:
                lacking[int(surrogate.serves(function).argmax())] = count
        if not lacking:
            return
        count = multiple * math.ceil(min(most, max(lacking.values())) / multiple)
        X, u = (np.vstack(parts) for parts in zip(*(draw(count) for _ in range(_SPARE)), strict=True))
        each = [Trials.plain(X, u, response) for response in lacking]
        surrogate.run(
            Trials.join(
                *(
                    t[np.argsort(np.maximum(surrogate.risk(t), CRASH_RISK), kind="stable")[:count]]
                    for t in each
                )
            )
        )
