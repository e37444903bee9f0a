import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxcnd
from jaxcnd import CND, ApproxDP, GaussianDP, GaussianNoise, LaplaceDP, training
from jaxcnd.accounting import allocate, compose, dp_sgd, epsilon_error, from_pmfs, renyi, subsample
from tests import curves
from tests.accounting.peers import assert_tight, jointly, pair_epsilon

slow = pytest.mark.slow


def joining(p, q, steps, chosen=1):
    """Return the pmfs of all the steps' outputs, with the record and without it."""
    subsets = list(itertools.combinations(range(steps), chosen))
    runs = [jointly(*((p if i in some else q, q) for i in range(steps))) for some in subsets]
    return np.mean([with_record for with_record, _ in runs], axis=0), runs[0][1]


def responses(epsilon, steps):
    """The same for randomised response, where only the number of yeses matters."""
    yeses = np.arange(steps + 1)
    q = stats.binom.pmf(yeses, steps, 1 / (1 + np.exp(epsilon)))
    return q * (yeses * np.exp(epsilon) + (steps - yeses) * np.exp(-epsilon)) / steps, q


def two_gaussians_delta(mu, epsilon):
    """Given one step's ratio, the other's part is the price of a call or a put."""

    def option(z, threshold, sign):
        strike = 2 * threshold - np.exp(mu * z - mu**2 / 2)
        if strike <= 0:
            return stats.norm.pdf(z) * (1 - strike) * (sign > 0)
        d = sign * (mu / 2 - np.log(strike) / mu)
        return (
            stats.norm.pdf(z) * sign * (stats.norm.cdf(d) - strike * stats.norm.cdf(d - sign * mu))
        )

    def mean(threshold, sign):
        kink = (np.log(2 * threshold) + mu**2 / 2) / mu
        pieces = itertools.pairwise([-40, min(kink, 0) - 1, kink, 40])
        return sum(integrate.quad(option, *ab, (threshold, sign), 0, 1e-9)[0] for ab in pieces) / 2

    return max(mean(np.exp(epsilon), 1), np.exp(epsilon) * mean(np.exp(-epsilon), -1))


def two_gaussians_epsilon(mu, delta):
    top = float(GaussianDP(mu).epsilon_at(delta))
    return optimize.brentq(lambda e: np.log(two_gaussians_delta(mu, e) / delta), top / 4, top)


@pytest.mark.parametrize(
    "sigma, steps, epochs, delta, truth",
    [
        (1.0, 1000, 1, 1e-6, "0.17173"),
        (1.1, 234, 60, 1e-5, "2.3405"),
        (2.0, 100, 10, 1e-5, "0.6031"),
        (0.7, 10_000, 1, 1e-6, "0.15637"),
        (0.5, 1000, 1, 1e-6, "4.1060"),
    ],
)
def test_gaussian_epochs_agree_with_fine_geometric_grids(sigma, steps, epochs, delta, truth):
    f = dp_sgd(sigma, 1 / steps, steps * epochs, sampling="allocation")
    last_digit = 10.0 ** -len(truth.partition(".")[2])
    assert float(truth) - last_digit / 2 <= f.epsilon_at(delta) <= float(truth) * 1.001
    assert f.neighbours == "add or remove one example"


@pytest.mark.parametrize(
    "mu, delta",
    [(1.0, 1e-5), *(pytest.param(*x, marks=slow) for x in [(0.01, 1e-6), (3, 1e-12), (8, 1e-3)])],
)
def test_two_gaussian_steps_against_quadrature(mu, delta):
    assert_tight(allocate(GaussianDP(mu), 2).epsilon_at(delta), two_gaussians_epsilon(mu, delta))


@pytest.mark.parametrize("epsilon, steps, delta", [(1, 50, 1e-6), (0.1, 1001, 1e-8), (4, 7, 0.01)])
def test_randomised_response_against_a_binomial_sum(epsilon, steps, delta):
    f = allocate(ApproxDP(epsilon), steps)
    assert_tight(f.epsilon_at(delta), pair_epsilon(*responses(epsilon, steps), delta))
    assert f.epsilon_at(0) == pytest.approx(epsilon)


@slow
@pytest.mark.parametrize("steps", [10**5, 10**7, 2**23 - 1])
def test_long_epochs_against_a_binomial_sum(steps):
    middle, spread = steps / (1 + np.e), 12 * steps**0.5
    yeses = np.arange(int(middle - spread), int(middle + spread))
    q = stats.binom.pmf(yeses, steps, 1 / (1 + np.e))
    p = q * (yeses * np.e + (steps - yeses) / np.e) / steps
    kept = q > 1e-100
    truth = pair_epsilon(p[kept], q[kept], 1e-8)
    assert_tight(allocate(ApproxDP(1.0), steps).epsilon_at(1e-8), truth)


@slow
@pytest.mark.parametrize(
    "p, q",
    [
        ([0.2, 0.3, 0.5], [0.6, 0.3, 0.1]),
        ([0.02, 0.49, 0.49], [0.6, 0.2, 0.2]),
        ([0.3, 0.699, 0.001], [0.6, 0.4, 0.0]),
        ([0.0, 0.5, 0.5], [0.1, 0.6, 0.3]),
    ],
    ids=["plain", "adding is worse", "gives the record away", "rules the record out"],
)
def test_epochs_keep_their_directions_and_sure_disclosures(p, q):
    epoch, f = joining(np.array(p), np.array(q), 3), allocate(from_pmfs(q, p), 3)
    for times, delta in itertools.product([1, 3], [0.01, 0.1]):
        truth = pair_epsilon(*jointly(*[epoch] * times), delta)
        assert_tight(compose(f, times=times).epsilon_at(delta), truth)
    floor = max(p[2] * (q[2] == 0), q[0] ** 3 * (p[0] == 0))
    assert f.delta_at(50.0) == pytest.approx(floor, abs=1e-11)


@slow
def test_uneven_epochs_bound_any_subset_of_steps():
    p, q = responses(1.0, 1)
    f = training.guarantee(jaxcnd.Tulap(1.0), 3 / 8, 8, size=1, sampling="allocation")
    epochs = jointly(*(joining(p, q, length) for length in (3, 3, 2)))
    for delta in 1e-3, 0.05:
        assert_tight(f.epsilon_at(delta), pair_epsilon(*epochs, delta))
        assert f.epsilon_at(delta) >= pair_epsilon(*joining(p, q, 8, chosen=3), delta)


@slow
def test_it_nests_with_other_accounting():
    p, q = responses(1.0, 1)
    twice, rare = jointly((p, q), (p, q)), (0.3 * p + 0.7 * q, q)
    epoch = joining(p, q, 3)
    cases = [
        (allocate(compose(ApproxDP(1.0), times=2), 3), joining(*twice, 3)),
        (allocate(subsample(ApproxDP(1.0), 0.3), 3), joining(*rare, 3)),
        (allocate(allocate(ApproxDP(1.0), 3), 2), joining(p, q, 6)),
        (subsample(allocate(ApproxDP(1.0), 3), 0.3), (0.3 * epoch[0] + 0.7 * epoch[1], epoch[1])),
    ]
    for f, pair in cases:
        assert_tight(f.epsilon_at(0.01), pair_epsilon(*pair, 0.01))


@slow
def test_a_users_curve():
    f = jaxcnd.CustomTradeoff(curves.gaussian, 1.0)
    assert_tight(allocate(f, 2).epsilon_at(1e-5), two_gaussians_epsilon(1.0, 1e-5))


@slow
def test_its_curve_and_its_noise():
    p, q = responses(1.0, 20)
    f = allocate(ApproxDP(1.0), 20)
    alpha, ratios = np.geomspace(1e-5, 0.1, 7), np.exp(np.linspace(0, 1, 20_001))[:, None]
    delta = np.maximum(*(np.maximum(a - ratios * b, 0).sum(axis=1) for a, b in [(p, q), (q, p)]))
    assert_tight(f.power(alpha), np.min(ratios * alpha + delta[:, None], axis=0), below=1e-4)
    noise = CND(f)
    np.testing.assert_allclose(noise.cdf(noise.quantile(alpha) + 1), f.power(alpha), rtol=1e-9)
    assert renyi(f, 2) == pytest.approx(np.log(max(p @ (p / q), q @ (q / p))), rel=1e-3)


@slow
def test_the_second_moment_of_gaussian_epochs():
    f = compose(allocate(GaussianDP(1.0), 100), times=7)
    assert renyi(f, 2) == pytest.approx(7 * np.log1p(np.expm1(1) / 100), rel=1e-3)
    assert renyi(f, 1000) == pytest.approx(7 * 500, rel=0.01)


@pytest.mark.parametrize("sigma, steps, epochs, delta", [(1.0, 1000, 1, 1e-6), (0.5, 64, 3, 1e-9)])
@slow
def test_the_error_estimate_covers_the_tables_error(sigma, steps, epochs, delta, monkeypatch):
    f = compose(allocate(GaussianDP(1 / sigma), steps), times=epochs)
    epsilon, error = f.epsilon_at(delta), epsilon_error(f, delta)
    monkeypatch.setattr("jaxcnd.accounting._allocation.Allocated.nodes", 3072)
    assert 0 < epsilon - f.epsilon_at(delta) < error < 0.005 * epsilon


def run(sigma):
    return dp_sgd(sigma, 1 / 234, 234 * 60, sampling="allocation").epsilon_at(1e-5)


@slow
def test_the_slope_of_a_run(precision):
    assert jax.grad(run)(1.1) == pytest.approx(-3.57, abs=0.006)


@slow
@pytest.mark.parametrize("mu", [0.3, 1.0, 1.01, 2.5])
def test_the_slope_of_one_epoch_does_not_ripple(mu):
    truth = np.diff([two_gaussians_epsilon(mu * s, 1e-6) for s in (0.999, 1.001)])[0] / mu / 0.002
    slope = jax.grad(lambda mu: allocate(GaussianDP(mu), 2).epsilon_at(1e-6))(mu)
    assert slope == pytest.approx(truth, rel=3e-3)


@slow
@pytest.mark.parametrize("steps", [3, 50])
def test_the_slope_where_the_loss_has_atoms(steps):
    truth = np.diff([pair_epsilon(*responses(e, steps), 1e-3) for e in (0.9999, 1.0001)])[0] / 2e-4
    slope = jax.grad(lambda e: allocate(ApproxDP(e), steps).epsilon_at(1e-3))(1.0)
    assert slope == pytest.approx(truth, rel=0.01)


@slow
def test_batches_and_traces():
    def epsilon(mu, steps):
        return allocate(GaussianDP(mu), steps).epsilon_at(1e-5)

    mus, steps = jnp.array([1.0, 0.5, -1.0, 1.0]), jnp.array([2.0, 2.0, 2.0, 2.5])
    truth = [two_gaussians_epsilon(mu, 1e-5) for mu in (1.0, 0.5)]
    traced = jax.jit(jax.vmap(epsilon))(mus, steps)
    assert_tight(traced[:2], truth)
    assert np.isnan(traced[2:]).all()
    assert_tight(epsilon(mus[:2], 2), truth)
    assert jax.jit(jax.grad(run))(1.1) == pytest.approx(-3.57, abs=0.006)
    with pytest.raises(TypeError, match="no derivative in a count"):
        jax.grad(epsilon, 1)(1.0, 2.0)


def test_a_batch_of_runs_may_have_any_number_of_epochs():
    f = dp_sgd(1.0, [0, 0.5, 1, 0.5], [4, 2, 4, 0], sampling="allocation")
    first, *others, last = f.epsilon_at(1e-5)
    assert first == last == 0
    assert_tight(others, [two_gaussians_epsilon(1.0, 1e-5), GaussianDP(2.0).epsilon_at(1e-5)])


def test_a_concrete_run_is_an_argument_of_a_float32_jit(float32):
    f = pickle.loads(pickle.dumps(allocate(GaussianDP(1.0), 2)))
    advantage = jax.jit(lambda f: 1 - 2 * f.fixed_point())(f)
    assert advantage == pytest.approx(two_gaussians_delta(1.0, 0.0), rel=1e-3)


@pytest.mark.parametrize(
    "mu, steps, low, high",
    [(0, 10, 0, 1e-9), (1e-7, 10**7, 0, 1e-9), (20, 10, 282, 290), (np.inf, 10, np.inf, np.inf)],
)
def test_the_ends_of_the_range(mu, steps, low, high):
    assert low <= allocate(GaussianDP(mu), steps).epsilon_at(1e-5) <= high


def test_one_step_is_no_allocation():
    assert repr(allocate(GaussianDP(1.0), 1)) == "GaussianDP(mu=1.0) [add-remove]"
    assert dp_sgd(2.0, 1, 16, sampling="allocation").mu == 2


@slow
def test_least_noise_meets_its_target_and_no_more():
    noise = training.least_noise(ApproxDP(0.6031, 1e-5), 0.01, 1000, sampling="allocation")
    assert noise.sigma == pytest.approx(2.0, rel=1e-3)
    assert training.guarantee(noise, 0.01, 1000, sampling="allocation").epsilon_at(1e-5) <= 0.6031


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: allocate(GaussianDP(1.0), 2.5), "steps must be a whole number"),
        (lambda: allocate(GaussianDP(1.0), 0), "steps must be a whole number"),
        (lambda: allocate(dp_sgd(1, 1, 1, neighbours="replace"), 5), "adds or removes"),
        (lambda: allocate(LaplaceDP([1.0, 2.0]), [1, 2, 3]), "broadcast"),
        (lambda: dp_sgd(1.1, 256 / 60000, 14_063, sampling="allocation"), "got 60.002"),
        (lambda: dp_sgd(1, 0.1, 10.5, sampling="allocation"), "steps must be a whole number"),
        (lambda: dp_sgd(1, 0.1, 10, sampling="allocation", neighbours="replace"), "proved for"),
        (lambda: dp_sgd(1, 0.1, 10, sampling="allocation", group=2), "proved for"),
        (
            lambda: training.guarantee(
                GaussianNoise(1.0), 0.1, 10, sampling="allocation", max_batch_size=5, dataset_size=9
            ),
            'is for sampling="poisson"',
        ),
    ],
)
def test_what_is_not_proved_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_traced_rate_is_refused():
    with pytest.raises(TypeError, match="must be concrete"):
        jax.grad(lambda q: dp_sgd(1.0, q, 100, sampling="allocation").epsilon_at(1e-5))(0.1)


@pytest.mark.parametrize("rare", [0.01, 0.07])
@pytest.mark.parametrize("telling", [0.63, 0.7044377])
@slow
def test_a_direction_that_is_all_floor(rare, telling):
    p, q = np.array([rare, 0, 1 - rare]), np.array([0, telling, 1 - telling])
    assert_tight(
        allocate(from_pmfs(q, p), 2).delta_at(0.0), np.abs(np.subtract(*joining(p, q, 2))).sum() / 2
    )


@slow
def test_a_chance_that_underflows_is_not_pure_dp():
    assert allocate(from_pmfs([0.5, 0.5], [1.0, 0.0]), 2000).epsilon_at(0.0) == np.inf


@pytest.mark.parametrize("steps", [2, 100])
@slow
def test_far_in_the_tail_it_stays_near_one_step_less_the_log(steps):
    deltas = np.array([1e-30, 1e-100, 1e-200])
    # There one step's ratio is the whole sum.
    truth = GaussianDP(1.0).epsilon_at(deltas) - np.log(steps)
    ratios = allocate(GaussianDP(1.0), steps).epsilon_at(deltas) / truth
    assert np.all((ratios > 0.999) & (ratios < 1.1))


@slow
@pytest.mark.parametrize("mu, steps, order", [(0.5, 100, 8), (0.1, 10, 4)])
def test_divergences_against_exact_moments(mu, steps, order):
    k = np.arange(order + 1)
    series = np.polynomial.Polynomial(np.exp(k * (k - 1) * mu**2 / 2) / special.factorial(k))
    moment = (series**steps).coef[order] * special.factorial(order) / steps**order
    truth = np.log(moment) / (order - 1)
    assert renyi(allocate(GaussianDP(mu), steps), order) == pytest.approx(truth, rel=2e-3)


@pytest.mark.parametrize("sigma", [1e-3, 0.02, 0.03])
def test_almost_no_noise_gives_almost_no_privacy(sigma):
    assert dp_sgd(sigma, 0.1, 20, sampling="allocation").delta_at(1.0) == pytest.approx(1)
