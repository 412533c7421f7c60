"""How many evaluations a run is likely to take, from the problem's structure alone.

A descent takes a gradient for each of its iterations, at the means and at each shifted point that a function
serves; a search for an MPP takes a few gradients over u. The factors are typical of smooth problems, and
``scripts/check_estimates.py`` compares the result with real runs.
"""

from collections.abc import Sequence

import numpy as np

from morbdo.elements import width
from morbdo.evaluation.model import Model
from morbdo.optimize.shifts import pilot_count
from morbdo.problem.graph import Block
from morbdo.search.settings import Evolution, Search

_STARTS = 7  # descents of a first search, unless every design variable has its start
_COLD, _WARM = 5, 5  # iterations of a descent from afar, and of all the later cycles together
_POLISH = 1.5  # iterations for one design of a front, from its neighbours
_A_VARIABLE = 0.4  # further iterations for each design variable, of a descent and of a polish
_GENERATIONS = 20  # after which evolution has mostly handed over to the descents
_EXPLORED, _CERTIFIED = 8, 1.5  # gradients over u at a design that is explored in full, and at any other
_ANCHORS = 12  # designs of a front at which MPPs are searched for in every cycle
_BINDING = 0.4  # the share of a function's further constraints that get shifted points of their own


def likely_calls(model: Model, search: Search, betas: Sequence[float]) -> dict[str, int]:
    """Function name → evaluations, for a front at each of `betas` in turn."""
    calls = {}
    for block in model.problem.graph.blocks:
        points = sum(_front(model, block, search, beta, first=not i) for i, beta in enumerate(betas))
        repeats = 1 + width(block.output_sizes) * block.coupled  # a Jacobian for Newton's method
        calls.update({f.name: model.calls[f.name] + int(points * repeats) for f in block.functions})
    return calls


def _front(model: Model, block: Block, search: Search, beta: float, first: bool) -> float:
    """The points at which a block is evaluated for one front."""
    problem, space = model.problem, model.space
    serves = problem.graph.serves[block]
    if not serves.any():
        return 0
    designs = int(problem.graph.designs[serves].any(axis=0).sum())
    shifted = serves[model.constraints] & (problem.targets(beta) > 0)
    # Of an array, no more elements bind than there are design variables to size it with.
    limits = np.minimum(np.bincount(problem.groups[shifted]), max(designs, 1)).sum()
    limits = min(limits, 1 + _BINDING * (limits - 1))
    objectives = [_places(model, response) for response in model.objectives.tolist() if serves[response]]
    places = limits + max([int((serves[model.constraints] & ~shifted).any()), *objectives])
    over_u = limits * (problem.axes[model.constraints][shifted].any(axis=0).sum() + 2)
    iteration, more = places * (designs + 1), _A_VARIABLE * designs

    size = _designs(search) if len(model.objectives) > 1 else 1
    given = all(design.start is not None for design in space.designs.values())
    descents = len(model.objectives) * (_COLD if given or not first else _STARTS * (_COLD + more))
    total = iteration * (descents + _WARM * (beta > 0)) + over_u * _EXPLORED
    if size > 1:
        total += iteration * size * (_POLISH + more)
        total += over_u * (_EXPLORED * (pilot_count(size) + min(size, _ANCHORS) / 2) + _CERTIFIED * size)
    if isinstance(search, Evolution):
        total += places * search.pop_size * min(search.generations, _GENERATIONS)
    return float(total)


def _designs(search: Search) -> int:
    return search.pop_size if isinstance(search, Evolution) else getattr(search, "points", 1)


def _places(model: Model, response: int) -> int:
    """The points that an objective takes for one design."""
    summary = model.estimators.get(response)
    return 1 if summary is None else len(summary.place(model.space.start()[None])[0])
