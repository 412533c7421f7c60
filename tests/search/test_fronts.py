"""Fronts against exact ones, with every design judged by brute force."""

import moocore
import numpy as np
import pytest
from hard_cases.problems import tanaka
from hard_cases.table import checked
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.algorithms.moo.rvea import RVEA
from pymoo.algorithms.moo.sms import SMSEMOA
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

import morbdo
from morbdo import Design, Evolution, Gradient, Maximize, MorbdoWarning, ReliabilityProblem
from support import FRONTS, builtin, counted, quality, restated, short_of, straight

RELIABLE = [key for key in FRONTS if key[1]]
AT_THREE = [name for name, beta in FRONTS if beta == 3]
SPHERE = ReliabilityProblem(
    {name: Design(0, 2, std=0.02) for name in "abc"},
    {f"f{name}": name for name in "abc"},
    {"g": lambda a, b, c: 1 - a**2 - b**2 - c**2},
)


def solved(case, name, seed):
    """A hard case's full front, after checking its count of calls and its reliability."""
    problem, seen = counted(builtin(name))
    front = checked(case, seed, problem)
    assert front.calls == seen
    assert len(front) == 100
    assert short_of(name, front.X, front.beta) == []
    return front


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("name", "beta"), RELIABLE)
def test_default_search(name, beta, seed):
    front = solved(name if beta == 3 else f"{name}_{beta}", name, seed)
    ratio, ends = quality(name, front)
    assert ratio >= 0.995
    assert ends <= 1e-3
    assert front.converged


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", AT_THREE)
def test_gradient_search(name, seed):
    front = solved(f"{name}_gradient", name, seed)
    ratio, ends = quality(name, front)
    assert ratio >= 0.995
    assert ends <= 1e-3


@pytest.mark.parametrize("name", AT_THREE)
def test_evolution_without_polishing(name):
    front = checked(f"{name}_unpolished")
    assert len(front) >= 90
    assert short_of(name, front.X, 3) == []
    assert quality(name, front)[0] >= 0.98


@pytest.mark.parametrize("name", AT_THREE)
def test_deterministic_fronts(name):
    front = morbdo.solve(builtin(name), 0)
    ratio, ends = quality(name, front)
    assert ratio >= 0.995
    assert ends <= 1e-3
    assert (front.G <= 0).all()


@pytest.mark.parametrize("search", [Evolution(30), Gradient(30)], ids=["evolution", "gradient"])
@pytest.mark.parametrize("method", ["sora", "pma", "ria"])
def test_other_methods(method, search):
    front = morbdo.solve(builtin("curved_boundary"), method=method, search=search)
    assert len(front) == 30
    assert short_of("curved_boundary", front.X, 3) == []
    assert quality("curved_boundary", front)[1] <= 1e-3


def test_constr_lies_on_its_closed_form_evenly_spaced():
    front, k = morbdo.solve(builtin("constr")), 0.03 * np.sqrt(82) * 3
    x = front["f1"]
    assert front["f2"] == pytest.approx(np.maximum((7 + k) / x - 9, 1 / x), abs=1e-4)
    steps = np.hypot(*np.diff(front.F / np.ptp(front.F, axis=0), axis=0).T)
    assert steps.max() < 1.3 * steps.min()


def test_a_maximised_objective_keeps_its_sign():
    problem = restated(straight(), objectives={"gain": Maximize("x1"), "f2": lambda x1, x2: x1 + x2})
    front = morbdo.solve(problem, search=Gradient(11))
    assert front["gain"] == pytest.approx(np.linspace(0, 1, 11), abs=1e-4)
    assert front["f2"] == pytest.approx(front["gain"] + 0.35, abs=1e-5)


def test_objectives_that_agree_give_one_design():
    problem = restated(
        straight(), objectives={"f1": lambda x1, x2: x1 + x2, "f2": lambda x1, x2: x1 + 2 * x2}
    )
    assert pytest.approx(np.array([[0, 0.35]]), abs=1e-5) == morbdo.solve(problem).X


def test_a_non_convex_front_is_traced():
    problem = morbdo.from_pymoo(get_problem("zdt2", n_var=4), std=0)
    f1, f2 = morbdo.solve(problem, search=Gradient(25)).F.T
    assert f2 == pytest.approx(1 - f1**2, abs=1e-5)
    assert (f1[0], f1[-1], np.diff(f1).max()) == pytest.approx((0, 1, 0.06), abs=0.01)


@pytest.mark.parametrize("search", [Evolution(), Gradient()], ids=["evolution", "gradient"])
@pytest.mark.may_warn("stopped short of an optimum")
def test_a_disconnected_front_keeps_its_pieces_and_has_no_dominated_design(search):
    problem = tanaka()
    wavy, disc = problem.constraints.values()

    def worst(X, beta):
        angle = np.linspace(0, 2 * np.pi, 180)[:, None]
        x, y = X[:, 0] + 0.01 * beta * np.cos(angle), X[:, 1] + 0.01 * beta * np.sin(angle)
        return np.maximum(wavy(x, y), disc(x, y)).max(axis=0)

    # The exact front, by bisection along rays from the origin.
    angle = np.linspace(0.01, np.pi / 2 - 0.01, 1500)
    rays, low, high = np.column_stack([np.cos(angle), np.sin(angle)]), np.full(1500, 0.9), np.full(1500, 1.12)
    around = np.linspace(0, 2 * np.pi, 90)[:, None]
    for _ in range(16):
        x, y = (rays * ((low + high) / 2)[:, None]).T
        inside = wavy(x + 0.03 * np.cos(around), y + 0.03 * np.sin(around)).max(axis=0) > 0
        low, high = np.where(inside, (low + high) / 2, low), np.where(inside, high, (low + high) / 2)
    exact = rays * high[:, None]
    exact = moocore.filter_dominated(exact[worst(exact, 2.995) <= 0])

    front = morbdo.solve(problem, search=search, seed=0)
    apart = np.linalg.norm(exact[:, None] - front.F, axis=2)
    assert len(front) == 100
    assert worst(front.X, 2.99).max() <= 0
    assert np.quantile(apart.min(axis=1), 0.98) < 0.012
    assert apart.min(axis=1).max() < 0.04
    assert not (exact[:, None] < front.F - 5e-4).all(axis=2).any()
    assert moocore.is_nondominated(front.F).all()


@pytest.mark.parametrize("search", [Evolution(), Gradient()], ids=["evolution", "gradient"])
def test_three_objectives(search):
    front = morbdo.solve(SPHERE, search=search)
    distance = np.linalg.norm(front.F[:, None] - front.F, axis=2) + np.eye(100)
    assert np.linalg.norm(front.F, axis=1) == pytest.approx(1.06, abs=2e-4)
    assert front.F.max(axis=0) == pytest.approx(1.06, abs=1e-3)
    assert distance.min() > 0.02


def test_car_side_impact_gets_past_its_saddle():
    with pytest.warns(MorbdoWarning, match="'r8' has more than one.*verify.*calibrate"):
        front = morbdo.solve(builtin("car_side_impact"))
    assert len(front) == 100
    assert front["weight"][0] == pytest.approx(29.3222, abs=1e-3)
    assert short_of("car_side_impact", front.X, 3) == []


def test_a_catalogue_of_diameters():
    truss = builtin("two_bar_truss")
    front = morbdo.solve(
        restated(truss, variables={**truss.variables, "d": Design(choices=range(20, 81, 5))})
    )
    assert front.X[0] == pytest.approx([65, 757], abs=0.5)
    assert set(front["d"]) == {65, 70, 75, 80}
    assert short_of("two_bar_truss", front.X, 3) == []


def test_discrete_variables_alone_give_the_enumerated_front():
    truss, heights = builtin("two_bar_truss"), range(200, 1001, 100)
    variables = {**truss.variables, "d": Design(60, 80, integer=True), "H": Design(choices=heights)}
    X = np.array([(d, H) for d in range(60, 81) for H in heights], dtype=float)
    X = np.array([x for x in X if not short_of("two_bar_truss", [x], 3.01)])
    length = np.hypot(750, X[:, 1])
    best = X[moocore.is_nondominated(np.column_stack([X[:, 0] * length, length**3 / X[:, 0] / X[:, 1] ** 2]))]
    assert set(map(tuple, morbdo.solve(restated(truss, variables=variables)).X)) == set(map(tuple, best))


def test_polishing_stands_back_on_a_noisy_model():
    noisy = straight(f1=lambda x1: x1 + 3e-3 * np.sin(1e7 * x1))
    with pytest.warns(MorbdoWarning, match="not polished: 'f1' is noisy"):
        front = morbdo.solve(noisy, search=Evolution(40, 50))
    assert len(front) >= 36
    assert front["x2"].min() >= 0.35 - 0.01 * 0.05


def test_polishing_does_not_worsen_a_kinked_front():
    objectives = {"f1": lambda x, y: x + abs(y - 1), "f2": lambda x, y: np.maximum((1 + y) / x, 3 - x)}
    problem = restated(builtin("constr"), objectives=objectives)
    raw, polished = (
        morbdo.solve(problem, search=Evolution(30, 40, polish=polish)).F for polish in (False, True)
    )
    assert moocore.hypervolume(polished, ref=[4, 8]) >= moocore.hypervolume(raw, ref=[4, 8])


ALGORITHMS = {
    "NSGA-II": None,
    "NSGA-III": NSGA3(get_reference_directions("das-dennis", 2, n_partitions=23)),
    "SMS-EMOA": SMSEMOA(pop_size=24),
}


@pytest.mark.parametrize("polish", [False, True])
@pytest.mark.parametrize("name", ALGORITHMS)
@pytest.mark.may_warn("stopped short of an optimum")
def test_the_same_seed_gives_the_same_front_even_with_tied_violations(name, polish):
    problem = straight()
    problem = restated(
        problem, constraints={**problem.constraints, "step": lambda x1: np.where(x1 < 0.6, 1.0, -1.0)}
    )
    search = Evolution(24, 25, algorithm=ALGORITHMS[name], polish=polish)
    first, again, other = (morbdo.solve(problem, search=search, seed=seed) for seed in (1, 1, 2))
    assert first == again
    assert not np.array_equal(first.X, other.X)
    assert first["x1"].min() >= 0.6
    assert first["x2"].min() >= 0.3495


def test_an_algorithm_that_paces_itself_by_the_generations_runs():
    algorithm = RVEA(get_reference_directions("das-dennis", 2, n_partitions=19))
    front = morbdo.solve(straight(), search=Evolution(algorithm=algorithm))
    assert front["f1"] + front["f2"] == pytest.approx(np.full(20, 1.35), abs=1e-4)


@pytest.mark.parametrize("algorithm", [GA(20), NSGA3(np.eye(3), pop_size=20)], ids=["GA", "NSGA3"])
def test_an_algorithm_that_does_not_suit_the_problem_is_named(algorithm):
    with pytest.raises(morbdo.ProblemError, match=f"{type(algorithm).__name__} cannot solve.*2 objectives"):
        morbdo.solve(straight(), search=Evolution(algorithm=algorithm))
