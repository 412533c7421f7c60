"""Bounds far wider than the answer, badly scaled functions, and mixed discrete variables."""

import warnings

import numpy as np
import pytest

import morbdo
from morbdo import Design, Gradient, LogNormal, Normal, ReliabilityProblem
from morbdo.search.optimum import Optimum
from support import restated

SPRING = ReliabilityProblem(
    {"d": Design(0.05, 2), "D": Design(0.25, 1.3), "N": Design(2, 15)},
    {"mass": lambda d, D, N: (N + 2) * D * d**2},
    {
        "travel": lambda d, D, N: 1 - D**3 * N / (71785 * d**4),
        "shear": lambda d, D: (4 * D**2 - d * D) / (12566 * (D * d**3 - d**4)) + 1 / (5108 * d**2) - 1,
        "surge": lambda d, D, N: 1 - 140.45 * d / (D**2 * N),
        "size": lambda d, D: (d + D) / 1.5 - 1,
    },
)


@pytest.mark.parametrize("upper", [1e2, 1e4, 1e6])
def test_wide_bounds_do_not_excuse_a_violation(upper):
    problem = ReliabilityProblem(
        {"b": Design(1, upper), "h": Design(1, upper)},
        {"area": lambda b, h: b * h},
        {"stiff": lambda b, h: 100 - b * h**3 / 12, "shape": lambda b, h: h - 2 * b},
    )
    front = morbdo.solve(problem)
    assert (front.G <= 0).all()
    assert front["area"][0] == pytest.approx(600**0.5, rel=2e-3)
    assert morbdo.assess(problem, [[3, 6], [4, 8]]).meets.tolist() == [False, True]
    assert morbdo.verify(problem, [[3, 6], [4, 8]]).at_means[:, 0].tolist() == [False, True]


@pytest.mark.parametrize("upper", [10, 1e4])
def test_the_cantilever_whatever_its_bounds(upper):
    problem = ReliabilityProblem(
        {"w": Design(1, upper), "t": Design(1, upper), "R": Normal(4e4, 2e3), "E": Normal(2.9e7, 1.45e6)}
        | {"X": Normal(500, 100), "Y": Normal(1000, 100)},
        {"area": lambda w, t: w * t},
        {
            "stress": lambda w, t, X, Y, R: 600 * (Y / t + X / w) / (w * t) - R,
            "tip": lambda w, t, X, Y, E: 4e6 / (E * w * t) * np.hypot(Y / t**2, X / w**2) - 2.2535,
        },
    )
    assert morbdo.solve(problem).F[0, 0] == pytest.approx(9.5203, rel=1e-4)


@pytest.mark.parametrize("upper", [150, 500, 1000])
def test_a_constraint_that_is_flat_in_the_middle_of_the_box_is_not_taken_for_noisy(upper):
    source = LogNormal(1e6, cov=0.2)
    problem = ReliabilityProblem(
        {"t": Design(1, upper, std=1), "S": source}, {"f": "t"}, {"g": lambda t, S: S * np.exp(-0.17 * t) - 1}
    )
    variance = np.log(1.04)
    right = (np.log(1e6) - variance / 2 + 3 * (variance + 0.17**2) ** 0.5) / 0.17
    assert morbdo.solve(problem).F[0, 0] == pytest.approx(right, rel=1e-6)


@pytest.mark.may_warn("stopped short of an optimum")  # as it may in the flat valley of N, halfway along
@pytest.mark.parametrize("search", [None, Gradient(20)], ids=["evolution", "gradient"])
def test_a_front_far_from_the_middle_of_the_box_reaches_its_end(search):
    objectives = {**SPRING.objectives, "stress": lambda d, D: 80 * D / (np.pi * d**3)}
    front = morbdo.solve(restated(SPRING, objectives=objectives), 0, search=search)
    assert front["mass"][0] == pytest.approx(0.0126652, rel=1e-4)
    assert front["stress"][-1] == pytest.approx(13_015.24, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_published_optima_with_discrete_variables(seed):
    plate = Design(choices=0.0625 * np.arange(1, 100))
    vessel = ReliabilityProblem(
        {"s": plate, "h": plate, "R": Design(10, 200), "L": Design(10, 200)},
        {"cost": lambda s, h, R, L: 0.6224 * s * R * L + 1.7781 * h * R**2 + s**2 * (3.1661 * L + 19.84 * R)},
        {
            "shell": lambda s, R: 0.0193 * R - s,
            "head": lambda h, R: 0.00954 * R - h,
            "volume": lambda R, L: 1296000 - np.pi * R**2 * (L + 4 / 3 * R),
        },
    )
    spring = restated(SPRING, variables={**SPRING.variables, "N": Design(2, 15, integer=True)})
    assert morbdo.solve(vessel, 0, seed=seed).F[0, 0] == pytest.approx(6059.714, rel=1e-6)
    assert morbdo.solve(spring, 0, seed=seed).F[0, 0] == pytest.approx(0.012666, rel=1e-4)


@pytest.mark.parametrize(("stop", "improvements", "area"), [(1.3, 0, 1.3), (2.0, 0, 2.0), (2.0, 5, 1.3)])
def test_a_search_that_stops_short_of_the_optimum_is_taken_on_or_says_so(
    monkeypatch, stop, improvements, area
):
    problem = ReliabilityProblem(
        {"area": Design(0.5, 3), "load": Normal(1, 0.1)},
        {"mass": "area"},
        {"g": lambda area, load: load - area},
    )
    monkeypatch.setattr(Optimum, "complete", lambda *_: np.array([[stop]]))
    monkeypatch.setattr("morbdo.optimize.solve._MOST_IMPROVEMENTS", improvements)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        front = morbdo.solve(problem, 3)
    assert front["area"] == pytest.approx([area], abs=0.002)
    assert front.converged == (area == 1.3)
    assert ["better ones may exist" in str(warning.message) for warning in caught] == [True] * (area > 1.3)


@pytest.mark.filterwarnings("ignore:.*NaN")
@pytest.mark.parametrize("edge", ["bound", "hollow", "failure"])
def test_an_optimum_that_no_constraint_holds_has_converged(edge):
    cost = {
        "bound": lambda x: x,
        "hollow": lambda x: (x - 2) ** 2,
        "failure": lambda x: np.where(x >= 2, x, np.nan),
    }
    problem = ReliabilityProblem(
        {"x": Design(1, 3), "load": Normal(0, 0.1)}, {"cost": cost[edge]}, {"g": lambda x, load: load - x}
    )
    front = morbdo.solve(problem, 3)
    assert front["x"] == pytest.approx(1 if edge == "bound" else 2, abs=1e-3)
    assert front.converged


@pytest.mark.filterwarnings("ignore:.*NaN")
def test_a_model_that_works_in_a_small_part_of_the_box_is_found():
    problem = ReliabilityProblem(
        {"x": Design(0, 1), "y": Design(0, 1)},
        {"f": lambda x, y: np.where(abs(x - 0.8) < 0.005, (y - 0.3) ** 2 + (x - 0.8) ** 2, np.nan)},
    )
    assert morbdo.solve(problem).X[0] == pytest.approx([0.8, 0.3], abs=1e-3)
