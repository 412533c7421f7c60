"""The initial design of experiments: a Latin hypercube over the designs and the β-ball."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats
from morbdo.errors import BudgetError
from morbdo.problem.function import Function
from morbdo.problem.problem import ReliabilityProblem
from morbdo.problem.space import Space
from morbdo.reliability.mpp.ball import latin_hypercube
from morbdo.surrogate.candidates import Candidates
from morbdo.surrogate.learning import reserved_runs
from morbdo.surrogate.models.emulator import CRASHES
from morbdo.surrogate.runs import TrueRuns, runs_wanted
from morbdo.surrogate.surrogate import Surrogate
from morbdo.surrogate.surroundings import move_scales
from morbdo.text import argument

#: Takes a count n, and gives X of shape (n, design variables) and u of shape (n, random variables).
Draw = Callable[[int], tuple[Floats, Floats]]


@dataclass(frozen=True)
class InitialRules:
    """How the initial design is split into batches."""

    #: Coupled functions get it in so many batches, since their first runs show where later ones are needed.
    coupled_stages: int = 3
    #: The most further batches. One is run while a function lacks more than inputs / 2 of its `runs_wanted`.
    top_ups: int = 6
    #: For those, so many points are drawn for each that is wanted, and any that would crash are passed over.
    oversampling: int = 10
    #: The factor on u for the run at the user's start, which is where the model is meant to work.
    start_scatter: float = 0.1


INITIAL = InitialRules()


def first_surrogate(
    problem: ReliabilityProblem,
    slow: list[Function],
    runs: TrueRuns,
    draw: Draw,
    multiple: int,
    objectives: bool,
) -> Surrogate:
    """Run the initial design in batches of a `multiple` of points, or as much of it as a cap leaves."""
    budget = runs.runner.budget
    inputs = max(varying_inputs(problem, function) for function in slow)
    coupled = any(block.coupled and set(block.functions) & set(slow) for block in problem.graph.blocks)
    stages = INITIAL.coupled_stages if coupled else 1
    size = multiple * math.ceil(max(3, runs_wanted(inputs) // stages) / multiple)
    points = problem.space.points(*draw(size))
    with budget.reserving(reserved_runs(budget.max_calls)):
        try:
            surrogate = Surrogate(problem, runs, points, objectives)
        except BudgetError:
            if not budget.seconds_left or runs.waiting:
                raise
            if budget.calls_left < inputs + 3:  # the fewest with which the trend is a plane
                raise BudgetError(
                    f"{argument('max_calls', budget.max_calls)} is too few for a surrogate of {inputs} "
                    f"inputs. Its first batch is {runs_wanted(inputs)} runs, and most answers take two to "
                    "five times that."
                ) from None
            surrogate = Surrogate(problem, runs, points[: int(budget.calls_left)], objectives)
        with suppress(BudgetError):
            _top_up(surrogate, draw, size, multiple)
    return surrogate


def varying_inputs(problem: ReliabilityProblem, function: Function) -> int:
    """The number of a function's inputs that are not constants, but at most the number of variables."""
    inputs = zip(function.inputs, function.input_sizes, strict=True)
    count = sum(size or 1 for name, size in inputs if name not in problem.inputs.constants)
    return min(count, len(problem.space.names) + len(problem.inputs.columns))


def over_box(space: Space, beta: float, rng: np.random.Generator) -> Draw:
    """Draws designs from all over the box. The very first is the user's start, if there is one."""
    starts = [space.start()] if any(design.start is not None for design in space.designs.values()) else []

    def draw(count: int) -> tuple[Floats, Floats]:
        X, u = space.sample(count, rng), latin_hypercube(count, len(space.random_names), beta, rng)
        if starts:
            X[0], u[0] = starts.pop(), INITIAL.start_scatter * u[0]
        return X, u

    return draw


def around(space: Space, designs: Floats, beta: float, moves: float, rng: np.random.Generator) -> Draw:
    """Draws the given designs in turn, moved within the box by up to `moves` of their `move_scales`."""

    def draw(count: int) -> tuple[Floats, Floats]:
        X = designs[rng.permutation(max(count, len(designs)))[:count] % len(designs)]
        moved = X + moves * move_scales(space, X) * rng.uniform(-1, 1, X.shape)
        inside = (moved >= space.lower) & (moved <= space.upper)
        return np.where(inside, moved, 2 * X - moved), latin_hypercube(
            count, len(space.random_names), beta, rng
        )

    return draw


def _top_up(surrogate: Surrogate, draw: Draw, most: int, multiple: int) -> None:
    """Add batches of up to `most` points where runs crashed, earlier runs were few, or stages remain."""
    for _ in range(INITIAL.top_ups):
        surrogate.refit()
        lacking = {}  # a response that needs the function → the good runs that the function lacks
        for function in surrogate.functions:
            emulator = surrogate.emulators[function.name]
            inputs = max(emulator.varying_inputs, varying_inputs(surrogate.model.problem, function))
            if emulator.varying_inputs:
                inputs = min(inputs, len(surrogate.model.space.names))
            count = runs_wanted(inputs) - int((~emulator.crashed).sum())
            if inputs and count > inputs / 2:
                lacking[int(surrogate.serves(function).argmax())] = count
        if not lacking:
            return
        count = multiple * math.ceil(min(most, max(lacking.values())) / multiple)
        X, u = map(np.vstack, zip(*(draw(count) for _ in range(INITIAL.oversampling)), strict=True))
        batch = []
        for response in lacking:
            points = Candidates.unowned(X, u, response)
            risk = np.maximum(surrogate.crash_risk(points), CRASHES.failed_risk)
            batch.append(points[np.argsort(risk, kind="stable")[:count]])
        surrogate.run(Candidates.join(*batch))
