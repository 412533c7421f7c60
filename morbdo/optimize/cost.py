"""Forecasting the evaluations of a run from the structure of its problem alone.

The deterministic search is costed by one formula, `_search_evaluations`. With typical factors it gives the
estimate of ``morbdo check``, and with low factors the bound by which a run under a cap plans. The factors
are those of smooth problems, and ``scripts/check_estimates.py`` compares the estimate with real runs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats
from morbdo.elements import width
from morbdo.evaluation.model import Model
from morbdo.optimize.shifts import reference_count
from morbdo.problem.graph import Block
from morbdo.search.optimum import NEARLY_FEASIBLE
from morbdo.search.problem import violation
from morbdo.search.settings import Evolution, Gradient, Search


@dataclass(frozen=True)
class CostFactors:
    """What the parts of a run take. An iteration of a local search takes one gradient over the designs."""

    #: The local searches for each objective's optimum, unless there is a nearly feasible start.
    starts: int = 7
    #: The iterations of one such search, and those of all the later cycles together.
    first_iterations: int = 5
    later_iterations: int = 5
    #: The local searches of those later cycles.
    later_searches: int = 2
    #: The iterations for each design of a front, which starts from its neighbours.
    design_iterations: float = 1.5
    #: The further iterations for each design variable, as a quasi-Newton search must learn its curvature.
    iterations_per_variable: float = 0.4
    #: The fewest iterations that an optimum takes in all, and that each design of a front takes.
    least_for_optimum: int = 20
    least_for_design: int = 2
    #: The generations after which evolution has mostly stalled, or handed over to the local searches.
    generations: int = 20
    #: The share of a function's constraints, beyond the first, that get shifted points of their own.
    binding: float = 0.4
    #: The designs of a front at which MPPs are searched for in every cycle.
    anchors: int = 12
    #: The gradients over u for a constraint at a reference design, and at any other design.
    reference_gradients: int = 8
    other_gradients: float = 1.5
    #: The gradients over u for a binding constraint of one design, in three cycles and its certification.
    securing_gradients: int = 24
    #: The full search at one design takes about this many times the runs that securing it does.
    full_search: float = 2.5
    #: Of the runs left. Where a cap is tight, the full search is made only if it is likely to take no more.
    affordable: float = 0.5
    #: In a large problem with n constraints or more that each follow n variables, an optimum takes
    #: large_steps · √n steps in all its cycles, and each further design of a front as many as it takes to
    #: secure one. A step runs so many shared points on average.
    large_steps: float = 9
    securing_steps: int = 8
    shared_points: float = 2.5
    #: There, about this share of n constraints bind, and each takes so many gradients over u.
    large_binding: float = 1 / 3
    large_gradients: int = 3
    #: The probes that they share, for each axis of u and six more; and as many again for the check of
    #: curvature.
    large_probes: int = 14


_FACTORS = CostFactors()


def likely_calls(
    model: Model, search: Search, betas: Sequence[float], coupling: float = np.inf
) -> dict[str, int]:
    """Function name → the evaluations so far, plus those likely for a front at each of `betas` in turn.

    `coupling` is how many design variables move a constraint on average, if that is known.
    """
    calls = {}
    for block in model.problem.graph.blocks:
        points = sum(
            _likely_points(model, block, search, beta, not i, coupling) for i, beta in enumerate(betas)
        )
        repeats = 1 + width(block.output_sizes) if block.coupled else 1  # a Jacobian for Newton's method
        calls.update({f.name: model.calls[f.name] + int(points * repeats) for f in block.functions})
    return calls


def least_runs(model: Model, search: Search) -> int:
    """About the fewest runs that a search takes: at one point a design, and without any MPP search."""
    gradient = 1 + int(model.space.continuous.sum())
    if model.differentiated.any():
        gradient = max(_gradient_runs(model, block, designs=True) for block in _capped_blocks(model))
    polished = isinstance(search, Gradient) or search.polish
    for_optima = len(model.objectives) * _FACTORS.least_for_optimum if polished else 0
    for_design = _FACTORS.least_for_design if polished else 0
    # Among discrete designs alone, later generations mostly repeat designs that have been tried.
    generations = _FACTORS.generations if model.space.continuous.any() else 1
    return int(_search_evaluations(model, search, gradient, for_optima, for_design, generations))


def securing_runs(model: Model, targets: Floats) -> float:
    """About the most runs that it takes to move one design to the constraints' `targets`, and certify it."""
    random = np.flatnonzero(targets)
    gradient_runs = 1 + model.problem.axes[random].sum(axis=1)
    most = 0.0
    for block in _capped_blocks(model):
        served = model.problem.graph.serves[block][random]
        # No more constraints bind than there are design variables.
        runs = _FACTORS.securing_gradients * np.sort(gradient_runs[served])[-len(model.space.span) :].sum()
        most = max(most, _large_securing_runs(model, block, served.sum(), 1) if model.large else float(runs))
    return most


def affords_full_search(model: Model, targets: Floats) -> bool:
    """Whether a tight cap leaves room for the full search with these `targets`: (designs, constraints)."""
    runs = _FACTORS.full_search * sum(securing_runs(model, own) for own in targets)
    return runs <= _FACTORS.affordable * model.budget.left


def front_size(search: Search) -> int:
    """How many designs a full front has."""
    if isinstance(search, Gradient):
        return search.points
    return getattr(search.algorithm, "pop_size", 0) or search.pop_size


def _search_evaluations(
    model: Model, search: Search, gradient: int, for_optima: float, for_design: float, generations: int
) -> float:
    """The designs that a search evaluates: the runs for a `gradient` × iterations + population × generations.

    The iterations are `for_optima`, for the optima of all objectives together, plus `for_design` for each
    design of a front. Only evolution has a population, and it runs for at most these `generations`.
    """
    size = front_size(search)
    iterations = for_optima + (size * for_design if len(model.objectives) > 1 else 0)
    evolved = size * min(search.generations, generations) if isinstance(search, Evolution) else 0
    return gradient * iterations + evolved


def _likely_points(
    model: Model, block: Block, search: Search, beta: float, first: bool, coupling: float
) -> float:
    """The points at which a block of functions is evaluated for one front, which may be a sweep's `first`."""
    problem = model.problem
    serves = problem.graph.serves[block]
    if not serves.any():
        return 0
    variables = int(problem.graph.designs[serves].any(axis=0).sum())
    shifted = serves[model.constraints] & (problem.targets(beta) > 0)
    # Of an array, no more elements bind than there are design variables to size it with.
    shifts = np.minimum(np.bincount(problem.groups[shifted]), max(variables, 1)).sum()
    shifts = min(shifts, 1 + _FACTORS.binding * (shifts - 1))
    at_means = int((serves[model.constraints] & ~shifted).any())
    objectives = [_points_of_objective(model, each) for each in model.objectives.tolist() if serves[each]]
    points_per_design = shifts + max([at_means, *objectives])

    size = front_size(search) if len(model.objectives) > 1 else 1
    over_design, over_u = (_gradient_runs(model, block, designs) for designs in (True, False))
    if model.large:
        steps = (
            _FACTORS.large_steps
            * min(variables, coupling, serves.sum()) ** 0.5
            * (len(model.objectives) if first else 0.5)
        )
        securing = _large_securing_runs(model, block, shifted.sum(), size)
        return float(
            steps * over_design * (_shared_points(model, block) if shifted.any() else 1 / 2) + securing
        )

    extra = _FACTORS.iterations_per_variable * variables
    starts = _FACTORS.starts if first and not _start_serves(model) else 1
    later = _FACTORS.later_iterations + _FACTORS.later_searches * extra if beta > 0 else 0
    for_optima = len(model.objectives) * starts * (_FACTORS.first_iterations + extra) + later
    for_design = _FACTORS.design_iterations + extra
    designs = _search_evaluations(model, search, over_design, for_optima, for_design, _FACTORS.generations)
    return float(points_per_design * designs + shifts * (over_u + 1) * _gradients_over_u(size))


def _large_securing_runs(model: Model, block: Block, constraints: int, designs: int) -> float:
    """For some `designs` of a large problem: the last steps to each, its MPPs, and the shared probes."""
    axes = model.problem.axes[model.problem.graph.serves[block]].any(axis=0).sum() if constraints else 0
    binding = min(constraints, _FACTORS.large_binding * model.space.continuous.sum())
    steps = (
        _FACTORS.securing_steps * _shared_points(model, block) * _gradient_runs(model, block, designs=True)
    )
    searches = binding * _FACTORS.large_gradients * _gradient_runs(model, block, designs=False)
    probes = _FACTORS.large_probes * (axes + 6) * min(designs, reference_count(designs)) if constraints else 0
    return float(designs * (steps + searches) + probes)


def _shared_points(model: Model, block: Block) -> float:
    """Those of one step in a large problem. With a single load, all constraints have the same."""
    loads = model.problem.graph.variables_behind(block.inputs)[model.space.random_columns].sum()
    return float(np.clip(loads, 1, _FACTORS.shared_points))


def _gradient_runs(model: Model, block: Block, designs: bool) -> int:
    """The runs for a block's value and its gradient over the `designs`, or else over u.

    That is one for each variable that is differenced, and one for all that a function has derivatives by.
    """
    graph, space = model.problem.graph, model.space
    given = {name for function in block.functions for name in model.differentiated_by(function)}
    differenced = graph.variables_behind([name for name in block.inputs if name not in given])
    moving = space.design_inputs() if designs else space.random_columns
    return 1 + bool(given) + int(differenced[moving].sum())


def _capped_blocks(model: Model) -> list[Block]:
    blocks = model.problem.graph.blocks
    return [block for block in blocks if any(model.budget.governs(each.name) for each in block.functions)]


def _start_serves(model: Model) -> bool:
    """Whether the user's start is likely to spare the search its random ones."""
    if any(design.start is None for design in model.space.designs.values()):
        return False
    g = model.table(model.space.means(model.space.start()[None]), model.constraints)[0]
    amounts = violation(g, model.problem.equalities, model.magnitude[model.constraints])
    return bool((amounts < NEARLY_FEASIBLE).all())


def _gradients_over_u(size: int) -> float:
    """For one shifted constraint, the gradients of all MPP searches on a front of `size` designs."""
    full_search = _FACTORS.full_search * _FACTORS.securing_gradients
    if size == 1:
        return full_search
    in_full = 1 + reference_count(size) + min(size, _FACTORS.anchors) / 2
    return full_search + _FACTORS.reference_gradients * in_full + _FACTORS.other_gradients * size


def _points_of_objective(model: Model, response: int) -> int:
    """The points that an objective takes for one design."""
    estimator = model.estimators.get(response)
    return 1 if estimator is None else len(estimator.place(model.space.start()[None])[0])
