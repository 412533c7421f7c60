"""Catalogues and whole numbers, against enumeration."""

from itertools import product

import moocore
import numpy as np
import pytest

import morbdo
from morbdo import Catalogue, Design, Evolution, Normal, ReliabilityProblem

_RNG = np.random.default_rng(5)
AREA = _RNG.uniform(10, 100, 60)
INERTIA = AREA**2 * _RNG.uniform(0.4, 1.6, 60)
MODULUS = AREA**1.5 * _RNG.uniform(0.6, 1.4, 60)
ROWS = {f"S{i}": {"area": AREA[i], "inertia": INERTIA[i], "modulus": MODULUS[i]} for i in range(60)}
LOAD = Normal(100, 10)  # 130 at β = 3


@pytest.mark.parametrize("search", [None, Evolution(30, 3)], ids=["default", "brief"])
def test_sixty_sections_give_the_enumerated_front(search):
    problem = ReliabilityProblem(
        {"section": Catalogue(ROWS), "M": LOAD},
        {"mass": lambda area: area, "sag": lambda inertia: 1 / inertia},
        {"g": lambda M, modulus: M - modulus},
    )
    safe = np.flatnonzero(MODULUS > 130)
    best = safe[moocore.is_nondominated(np.column_stack([AREA, 1 / INERTIA])[safe])]
    front = morbdo.solve(problem, search=search)
    assert set(front.X[:, 0]) == set(best)
    assert front.converged


def test_sections_together_with_a_continuous_variable():
    problem = ReliabilityProblem(
        {"section": Catalogue(ROWS), "spacing": Design(0.8, 1.25), "M": LOAD},
        {"mass": lambda area, spacing: area / spacing, "sag": lambda inertia, spacing: spacing**2 / inertia},
        {"g": lambda M, modulus, spacing: M * spacing - modulus},
    )
    rows, spacing = np.array(list(product(range(60), np.linspace(0.8, 1.25, 2000)))).T
    rows = rows.astype(int)
    safe = 130 * spacing <= MODULUS[rows]
    F = np.column_stack([AREA[rows] / spacing, spacing**2 / INERTIA[rows]])[safe]
    best = moocore.is_nondominated(F)
    F, rows, span = F[best], rows[safe][best], np.ptp(F[best], axis=0)
    front = morbdo.solve(problem, search=Evolution(50, 5))
    assert not (F[:, None] < front.F - 1e-3 * span).all(axis=2).any()
    assert np.linalg.norm((F[:, None] - front.F) / span, axis=2).min(axis=1).max() < 0.03
    assert set(front.X[:, 0]) <= set(rows)


def test_each_of_many_members_gets_its_lightest_section():
    shares = np.linspace(0.5, 5, 8)
    problem = ReliabilityProblem(
        {"section": Catalogue(ROWS, size=8), "M": LOAD},
        {"mass": lambda area: area.sum(axis=0)},
        {"g": lambda M, modulus: np.multiply.outer(shares, M) - modulus},
    )
    lightest = [AREA[130 * share < MODULUS].min() for share in shares]
    assert morbdo.solve(problem, search=Evolution(30, 60))["mass"][0] == pytest.approx(sum(lightest))


@pytest.mark.parametrize("continuous", [False, True])
def test_a_whole_number_far_from_where_evolution_left_it(continuous):
    problem = ReliabilityProblem(
        {"n": Design(1, 100_000, integer=True), "t": Design(1, 2) if continuous else 2, "M": LOAD},
        {"cost": lambda n, t: n + t},
        {"g": lambda M, n, t: 100.01 * M - n * t},
    )
    assert morbdo.solve(problem, search=Evolution(8, 25))["n"][0] == 6501
