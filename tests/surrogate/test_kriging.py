"""The kriging models by themselves, against scikit-learn, brute force and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from morbdo.surrogate.models.emulator import CrashRegion
from morbdo.surrogate.models.kriging import GaussianProcess, Kernel, Sites, factorised, fit
from morbdo.surrogate.models.pieces import find_pieces
from morbdo.surrogate.models.transforms import InputScaling, Warps

RNG = np.random.default_rng(0)
ROWS, ELSEWHERE = RNG.uniform(1, 3, (30, 3)), RNG.uniform(1, 3, (200, 3))
Y = np.sin(2 * ROWS[:, :1]) + ROWS[:, 1:2] / ROWS[:, 2:]


def kernel(gaussian):
    return Kernel(False, gaussian, np.array([6.0, 1.0, 2.5]), 1e-3)


def predicted(process, z, rows):
    Z = process.sites.scaling(rows)
    cross, (dual, trend) = process.cross_kernel(Z), process.coefficients(z)
    return cross @ dual + process.sites.trend(Z) @ trend, process.variance(Z, cross)


def fitted(y, rows=ROWS):
    sites = {logarithmic: Sites(rows, logarithmic) for logarithmic in (False, True)}
    found = fit(sites, y, rows.shape[1], None, multistart=True)
    process = factorised(sites[found.kernel.logarithmic], found.kernel)
    return found, process, lambda at: found.warp.inverse(predicted(process, found.warp(y), at)[0])[:, 0]


@pytest.mark.parametrize("gaussian", [True, False])
def test_mean_variance_and_likelihood_are_those_of_scikit_learn(gaussian):
    """Universal kriging is the limit of a Gaussian process whose linear term has a very wide prior."""
    gp = pytest.importorskip("sklearn.gaussian_process")
    sites, wide = Sites(ROWS, False), 1e6

    def theirs(ours, variance):
        lengths = 1 / np.sqrt(ours.theta)
        shape = gp.kernels.RBF(lengths / np.sqrt(2)) if gaussian else gp.kernels.Matern(lengths, nu=2.5)
        noise = gp.kernels.WhiteKernel(ours.nugget * (1 - shape(sites.Z).mean()))
        whole = variance * (shape + noise) + wide * gp.kernels.DotProduct(1.0)
        return gp.GaussianProcessRegressor(whole, alpha=0, optimizer=None).fit(sites.Z, Y[:, 0])

    process = GaussianProcess(sites, kernel(gaussian))
    variance = process.process_variances(Y)[0]
    reference = theirs(kernel(gaussian), variance)
    mean, spread = predicted(process, Y, ELSEWHERE)
    their_mean, covariance = reference.predict(sites.scaling(ELSEWHERE), return_cov=True)
    assert mean[:, 0] == pytest.approx(their_mean, abs=1e-4)
    assert variance * spread == pytest.approx(covariance.diagonal(), rel=1e-3)
    assert variance * process.covariance(sites.scaling(ELSEWHERE)) == pytest.approx(covariance, abs=1e-6)

    # Likelihoods agree up to a constant, and ours is at its best variance.
    other = replace(kernel(gaussian), theta=np.array([2.0, 3.0, 0.2]), nugget=0.02)
    second = GaussianProcess(sites, other)
    gain = (
        reference.log_marginal_likelihood()
        - theirs(other, second.process_variances(Y)[0]).log_marginal_likelihood()
    )
    assert (second.negative_log_likelihood(Y) - process.negative_log_likelihood(Y))[0] == pytest.approx(
        gain, abs=1e-3
    )
    for factor in (0.9, 1.1):
        assert (
            theirs(kernel(gaussian), factor * variance).log_marginal_likelihood()
            < reference.log_marginal_likelihood()
        )


@pytest.mark.parametrize("gaussian", [True, False])
def test_the_gradient_of_the_likelihood_is_that_of_differences(gaussian):
    sites, first = Sites(ROWS, False), kernel(gaussian)

    def loss(logs):
        *theta, noise = np.exp(logs)
        return GaussianProcess(
            sites, Kernel(False, gaussian, np.array(theta), noise)
        ).negative_log_likelihood(Y)[0]

    logs = np.log([*first.theta, first.nugget])
    differences = [(loss(logs + step) - loss(logs - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    assert GaussianProcess(sites, first).likelihood_gradient(Y)[0] == pytest.approx(differences, abs=1e-5)


def test_leaving_a_run_out_gives_what_fitting_without_it_gives():
    exact = replace(kernel(False), nugget=1e-12)
    residuals, _ = GaussianProcess(Sites(ROWS, False), exact).leave_one_out(Y)
    inner = int(np.linalg.norm(ROWS - 2, axis=1).argmin())  # so that the scaling stays the same
    others = np.arange(len(ROWS)) != inner
    mean, _ = predicted(GaussianProcess(Sites(ROWS[others], False), exact), Y[others], ROWS[[inner]])
    assert residuals[inner] == pytest.approx(Y[inner] - mean[0], rel=1e-6)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from([-3, -2, -1, 0.5, 1, 2]), min_size=3, max_size=3),
    st.sampled_from([-400, 1e-3, 7]),
    st.sampled_from([0, 1, -5]),
)
def test_a_power_law_less_a_limit_is_found_from_nine_runs(powers, factor, limit):
    def law(rows):
        return factor * (np.prod(rows**powers, axis=1) - limit)

    *_, predict = fitted(law(ROWS[:9])[:, None], ROWS[:9])
    assert np.abs(predict(ELSEWHERE) - law(ELSEWHERE)).max() < 1e-4 * np.ptp(law(ELSEWHERE))


def test_noise_is_measured_and_smoothed():
    truth = ELSEWHERE[:, :1] ** 2 - ELSEWHERE[:, 1:2] * ELSEWHERE[:, 2:]
    y = truth + 0.01 * np.random.default_rng(1).standard_normal(truth.shape)
    found, process, predict = fitted(y[:120], ELSEWHERE[:120])
    assert np.std(predict(ELSEWHERE[120:]) - truth[120:, 0]) < 0.007
    spread = predicted(process, found.warp(y[:120]), ELSEWHERE[120:])[1] * process.process_variances(
        found.warp(y[:120])
    )
    assert np.median(np.sqrt(spread) * found.warp.slope(y[120:])[:, 0]) == pytest.approx(0.01, rel=0.25)


def test_a_ripple_is_resolved_and_not_taken_for_noise():
    """A fit that starts only from long correlation lengths smooths the ripple away, and is 0.06 off."""

    def rippled(rows):
        return rows[:, :1] ** 2 * rows[:, 1:] + 0.1 * np.sin(24 * rows[:, :1])

    rng = np.random.default_rng(2)
    rows, elsewhere = rng.uniform(1, 3, (60, 2)), rng.uniform(1, 3, (200, 2))
    *_, predict = fitted(rippled(rows), rows)
    assert np.median(np.abs(predict(elsewhere) - rippled(elsewhere)[:, 0])) < 0.005


@pytest.mark.parametrize("side", [1, -1])
def test_a_kink_is_modelled_in_pieces_and_a_smooth_output_is_not(side):
    def kinked(rows):
        return side * np.maximum(rows[:, :1] / rows[:, 1:2], rows[:, 2:] ** 2 / 4)

    def pieces(y):
        found, process, _ = fitted(y)
        return find_pieces(ROWS, y, process, found.warp, None, repartition=True)

    found = pieces(kinked(ROWS))
    assert (len(found.pieces), found.side) == (2, side)
    assert found.predict(ELSEWHERE, False, 3.0)[0] == pytest.approx(kinked(ELSEWHERE)[:, 0], abs=1e-4)
    assert pieces(side * Y) is None


def test_transforms_are_defined_beyond_the_runs():
    scaling = InputScaling(np.array([[1.0, -4.0, 5.0], [100.0, -2.0, 5.0]]), logarithmic=True)
    line = np.column_stack([np.linspace(-5, 200, 400), np.linspace(3, -9, 400), np.zeros(400)])
    Z = scaling(line)
    assert Z.shape == (400, 2) and np.isfinite(Z).all()
    assert all(abs(np.sign(np.diff(column)).sum()) == 399 for column in Z.T)
    warps = Warps.logarithms(np.array([[1.0, -1.0, -1.0], [2.0, -3.0, 1.0]]))
    assert warps.inverse(warps(np.array([5.0, -7.0, -9.0]))) == pytest.approx([5, -7, -9])


def test_a_region_of_crashes_follows_the_input_that_causes_them():
    region = CrashRegion(ROWS, ROWS[:, 1] > 2.5)
    clear = np.abs(ELSEWHERE[:, 1] - 2.5) > 0.2
    assert ((region.risk(ELSEWHERE) > 0.5) == (ELSEWHERE[:, 1] > 2.5))[clear].all()
