"""Fronts keep their ends and branches, and surfaces have the hypervolume that their designs allow."""

from itertools import combinations

import moocore
import numpy as np
import outside
import pytest
from hard_cases.table import checked
from hypothesis import given, settings
from hypothesis import strategies as st

import morbdo
from morbdo import Design, Gradient, ReliabilityProblem
from morbdo.evaluation.model import Model
from morbdo.search import pareto
from morbdo.search.tracing.archive import Archive
from support import straight


@pytest.mark.parametrize("seed", [0, 4])
def test_gradient_finds_the_branch_that_is_made_of_parts_of_both_ends(seed):
    ratio, ends = outside.quality("osy", morbdo.solve(outside.osy(), search=Gradient(), seed=seed))
    assert ratio >= 0.99
    assert ends <= 1e-4


def test_a_front_over_a_hundred_plates_reaches_both_ends():
    front = checked("re23_vessel", seed=1)
    assert front["cost"].min() == pytest.approx(9667.07, rel=1e-5)
    assert front["volume"].max() == pytest.approx(63.670e6, rel=1e-4)


def test_an_objectives_best_design_is_never_dropped_as_a_duplicate():
    archive = Archive(Model(straight()), resolution=1e-3)
    for F in ([[1e-4, 1], [1, 0]], [[0, 1.0001]], [[0.9999, 1e-4]]):
        archive.add(np.array(F), np.array(F))
    assert archive.F.tolist() == [[0, 1.0001], [1, 0]]


@pytest.mark.parametrize("power", [1, 2])
def test_three_objectives_come_near_the_best_hypervolume(power):
    problem = ReliabilityProblem(
        {name: Design(0, 1) for name in "abc"},
        {f"f{name}": name for name in "abc"},
        {"g": lambda a, b, c: 1 - a**power - b**power - c**power},
    )
    dense = np.random.default_rng(0).dirichlet(np.full(3, 0.7), 1500) ** (1 / power)
    while len(dense) > 40:
        dense = np.delete(dense, moocore.hv_contributions(dense, ref=[1.1] * 3).argmin(), axis=0)
    front = morbdo.solve(problem, 0, search=Gradient(40))
    assert len(front) == 40
    assert moocore.hypervolume(front.F, ref=[1.1] * 3) >= 0.995 * moocore.hypervolume(dense, ref=[1.1] * 3)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(3, 5))
def test_a_selection_is_near_the_best_that_keeps_the_ends(seed, size):
    Z, reference = np.random.default_rng(seed).dirichlet(np.ones(size), 12), [1.1] * size
    ends = set(Z.argmin(axis=0))
    sets = [list(rows) for rows in combinations(range(12), 8) if ends <= set(rows)]
    chosen = pareto.select(Z, 8)
    assert sorted(chosen) in sets
    best = max(moocore.hypervolume(Z[rows], ref=reference) for rows in sets)
    assert moocore.hypervolume(Z[chosen], ref=reference) >= 0.98 * best


def test_a_front_is_traced_without_repeating_work_along_it():
    front = checked("ten_bar_scalars")
    ratio, ends = outside.quality("ten_bar", front)
    assert ratio >= 0.995
    assert ends <= 1e-4
