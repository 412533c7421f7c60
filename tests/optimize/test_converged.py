"""A design is called converged only if it is optimal, and a problem infeasible only if it is."""

import zlib

import numpy as np
import pytest
from scipy import optimize, stats

import morbdo
from morbdo import Constraint, Design, LogNormal, Normal, ReliabilityProblem


def printed(value, digits=4):
    return np.array([float(f"{each:.{digits}g}") for each in value])


def noisy(value, size=1e-4):
    """With a relative error that leaps from point to point, and is the same whenever it is asked again."""
    draws = np.array([zlib.crc32(each.tobytes()) for each in value]) / 2**32
    return value * (1 + size * 12**0.5 * (draws - 0.5))


def bar(spoil, upper=3000, **objectives):
    """F / A ≤ 210 at three deviations above the mean gives A = 130."""
    return ReliabilityProblem(
        {"A": Design(50, upper), "F": Normal(21e3, 2.1e3)},
        {"area": "A", **objectives},
        {"stress": Constraint(lambda A, F: spoil(F / A), upper=210)},
    )


def shaft(overloads):
    """The fatigue of a shaft, whose tolerance comes from a catalogue. The widest can close the fillet."""

    def damage(d, r, tol, e0, e1, M, A, C, n):
        D, R = d + tol * e0, np.maximum(r + tol * e1, 0.05)
        s = (1 + 0.25 * np.sqrt(D / R)) * 32 * M / (np.pi * D**3)
        count = n if overloads == "gamma" else stats.poisson.ppf(n, 3)
        return (1e6 * s**5 + 2e4 * count * (2.5 * s) ** 5) / A - C

    grades = {"fine": (0.02, 1.25), "medium": (0.05, 1.1), "coarse": (0.12, 1.03), "rough": (0.3, 1.0)}
    variables = {
        "d": Design(20, 60),
        "r": Design(0.5, 1.5),
        "grade": morbdo.Catalogue({name: {"tol": t, "price": p} for name, (t, p) in grades.items()}),
        "e0": Normal(0, 1),
        "e1": Normal(0, 1),
        "M": LogNormal(4e5, cov=0.05),
        "A": LogNormal(1e18, cov=0.3),
        "C": LogNormal(1, cov=0.3),
        "n": morbdo.Gamma(3, 3**0.5) if overloads == "gamma" else morbdo.Uniform(0, 1),
    }
    return ReliabilityProblem(variables, {"cost": lambda d, price: price * d**2}, {"fatigue": damage})


def whole_numbers(count):
    return ReliabilityProblem(
        {"n": Design(0, 100, integer=True, size=count), "u": Normal(0, 1.1)},
        {"sum": lambda n: n.sum(axis=0)},
        {"above": lambda n, u: u - n},
    )


def beam(cov):
    return ReliabilityProblem(
        {"b": Design(20, 200), "h": Design(20, 400), "P": Normal(5000, cov=cov)},
        {"area": lambda b, h: b * h},
        {"stress": lambda b, h, P: 6000 * P / (b * h**2) - 220},
    )


def squares(count, constraint):
    """The least sum of squares for a given sum has all its numbers equal."""
    return ReliabilityProblem(
        {"n": Design(0, 50, integer=True, size=count), "u": Normal(0, 0.1)},
        {"squares": lambda n: (n**2).sum(axis=0)},
        {"sum": constraint, "first": lambda n, u: u - n[0]},
    )


@pytest.mark.parametrize("method", ["asora", "ria"])
@pytest.mark.parametrize("spoil", [noisy, printed])
def test_a_noisy_bar_between_wide_bounds(spoil, method):
    front = morbdo.solve(bar(spoil), method=method)
    assert front.converged
    assert front["A"][0] == pytest.approx(130, rel=5e-3)


def test_the_end_of_a_noisy_front_reaches_its_limit():
    front = morbdo.solve(bar(printed, extension=lambda A: 1e4 / A), search=morbdo.Gradient(6))
    assert front.converged
    assert front["A"].min() == pytest.approx(130, rel=5e-3)


def test_noise_that_appears_only_near_the_optimum():
    front = morbdo.solve(bar(lambda stress: np.where(stress > 120, printed(stress), stress)))
    assert front.converged
    assert front["A"][0] == pytest.approx(130, rel=5e-3)


def test_a_constraint_that_rounds_its_variable():
    """F / A ≤ 210 holds from 130.05 on, which is rounded to 130.1."""
    problem = ReliabilityProblem(
        {"A": Design(50, 3000), "F": Normal(21_010, 2.1e3)},
        {"area": "A"},
        {"stress": lambda A, F: F / np.round(A, 1) - 210},
    )
    front = morbdo.solve(problem)
    assert front.converged
    assert front["A"][0] == pytest.approx(130.05, rel=2e-3)


def test_forty_whole_numbers_reach_their_limits():
    """Each must be above 3 × 1.1. The evolution is short, and ends far from there."""
    front = morbdo.solve(whole_numbers(40), search=morbdo.Evolution(20, 10))
    assert front.converged
    assert front.F[0, 0] == 160


def test_whole_numbers_that_could_still_fall_are_not_converged():
    with pytest.warns(morbdo.MorbdoWarning, match="stopped short of an optimum.*more generations"):
        front = morbdo.solve(whole_numbers(40), search=morbdo.Evolution(20, 10, polish=False))
    assert front.F[0, 0] > 160
    assert not front.converged


@pytest.mark.parametrize(
    ("count", "constraint"),
    [
        (3, Constraint(lambda n: n.sum(axis=0), equals=12)),
        (10, Constraint(lambda n: n.sum(axis=0), equals=40)),
        (20, lambda n, u: 79.5 + u - n.sum(axis=0)),
    ],
    ids=["three equal to a sum", "ten equal to a sum", "twenty above a sum"],
)
def test_whole_numbers_that_can_only_move_in_pairs(count, constraint):
    front = morbdo.solve(squares(count, constraint), search=morbdo.Evolution(30, 30))
    assert front.converged
    assert front.X[0].tolist() == [4] * count


def test_the_index_of_a_load_that_hardly_scatters():
    """The narrowest beam is best, with h² = 6000 P / (220 b). Its index is 1e5 and more on the way there."""
    front = morbdo.solve(beam(cov=1e-6), method="ria")
    assert front.converged
    assert front.F[0, 0] == pytest.approx(20 * (6000 * 5000 / (220 * 20)) ** 0.5, rel=1e-5)


@pytest.mark.parametrize(
    "start", [None, {"d": 55, "r": 1.5, "grade": "fine"}], ids=["no start", "a safe start"]
)
def test_a_catalogue_whose_cheapest_row_misleads_the_search(start):
    front = morbdo.solve(shaft("gamma"), beta=3.1, start=start)
    assert front.F[0, 0] == pytest.approx(1989.6, rel=1e-4)


@pytest.mark.may_warn("is curved", "NaN, infinity", "better ones may exist")
def test_a_count_of_overloads_that_steps_and_ends_at_infinity():
    problem = shaft("poisson")
    front = morbdo.solve(problem, beta=3.1)
    assert front.F[0, 0] == pytest.approx(1989.6, rel=5e-3)  # Gamma(3, √3) has the count's mean and variance
    assert morbdo.assess(problem, front, beta=3.1).meets.all()


def test_an_error_inside_scipy_is_explained(monkeypatch):
    monkeypatch.setattr(
        "morbdo.search.local.programme.Bounds", lambda lower, upper: optimize.Bounds(upper, lower)
    )
    with pytest.raises(
        morbdo.MorbdoError, match=r"numerical routine broke down.*Narrow the bounds"
    ) as caught:
        morbdo.solve(beam(cov=0.1))
    assert isinstance(caught.value.__cause__, ValueError)


def test_an_error_inside_scipy_in_a_users_function_is_the_models():
    with pytest.raises(morbdo.ModelError, match="stress"):
        morbdo.solve(bar(lambda stress: optimize.brentq(np.exp, 0, 1)))
