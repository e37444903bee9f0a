import adaptive_clipping
import digits
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import split_budget
from dp_accounting.pld import privacy_loss_distribution as pld
from scipy import optimize
from scipy.stats import norm

from jaxcnd import (
    CND,
    ApproxDP,
    GaussianDP,
    GaussianNoise,
    LaplaceNoise,
    Tulap,
    accounting,
    audit,
    training,
)
from tests.accounting.peers import assert_tight, optimal_composition, sgd_pld


def test_linf_composes_over_the_coordinates():
    assert_tight(
        training.guarantee(Tulap(0.1), norm="linf", size=100).epsilon_at(1e-6),
        optimal_composition(0.1, 100, 1e-6),
    )
    assert training.guarantee(
        GaussianNoise(0.1), steps=4, norm="linf", size=25
    ).mu == pytest.approx(1.0)
    scalar = Tulap(0.1)
    assert training.guarantee(scalar, size=1).neighbours == "add or remove one example"
    assert scalar.tradeoff.neighbours is None


@pytest.mark.slow
@pytest.mark.usefixtures("usual_promotion")
def test_the_best_attack_on_a_vector_confirms_the_pairing_rules():
    def attack(noise, shift):
        first, second = noise.sample(jax.random.key(0), (2, 100_000, shift.size))
        scores = (
            (noise.logpdf(x - shift) - noise.logpdf(x)).sum(axis=1) for x in (first, second + shift)
        )
        # Unrounded, the scores' low bits would give the input away.
        return (
            audit.empirical_tradeoff(*(x.round(9) for x in scores)).verdict(noise.tradeoff).violated
        )

    assert not attack(LaplaceNoise(1.0), np.full(4, 0.25)) and not attack(
        GaussianNoise(1.0), np.full(4, 0.5)
    )
    assert attack(LaplaceNoise(1.0), np.full(4, 0.5)) and attack(Tulap(1.0), np.full(4, 0.25))


@pytest.mark.slow
def test_least_noise_for_a_whole_curve(float32):
    target, epsilon = GaussianDP(0.8), np.linspace(0, 4, 41)
    sigma = 1 / training.least_noise(target, 0.05, 300).tradeoff.mu
    allowed = np.asarray(target.delta_at(epsilon)) * 1.0001 + 1e-8
    assert np.all(sgd_pld(sigma, 0.05, 300).get_delta_for_epsilon(epsilon) <= allowed)
    assert np.any(sgd_pld(0.99 * sigma, 0.05, 300).get_delta_for_epsilon(epsilon) > allowed)


def test_least_noise_for_pure_dp(float32):
    with pytest.raises(ValueError, match="No noise of this family"):
        training.least_noise(ApproxDP(1.0), 0.05, 300)
    noise = training.least_noise(ApproxDP(1.0), 0.05, 10, LaplaceNoise, norm="l1")
    assert noise.tradeoff.epsilon == pytest.approx(np.log1p(np.expm1(0.1) / 0.05), rel=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("usual_promotion")
def test_the_digits_example_matches_optax_and_dp_accounting(float32):
    noise, score = digits.main()
    sigma = 1 / noise.tradeoff.mu
    assert_tight(
        digits.EPSILON,
        sgd_pld(sigma, digits.RATE, digits.STEPS).get_epsilon_for_delta(digits.DELTA),
        1e-5,
    )
    data, held_out = digits.load()

    @jax.jit
    def train_with_optax(key):
        sampling_key, noise_key = jax.random.split(key)
        peer = optax.contrib.differentially_private_aggregate(digits.CLIP_NORM, sigma, noise_key)

        def update(grads, state, params=None, *, mask):
            return peer.update(
                jax.tree.map(lambda g: jnp.einsum("b...,b->b...", g, mask), grads), state
            )

        # Optax divides by the number of slots, padding included.
        rate = digits.LEARNING_RATE * digits.BATCH_SLOTS / (digits.RATE * digits.EXAMPLES)
        masked = optax.GradientTransformationExtraArgs(peer.init, update)
        return digits.train(sampling_key, optax.chain(masked, optax.sgd(rate)), data)

    keys = jax.random.split(jax.random.key(1), 5)
    ours = np.mean(
        [digits.accuracy(digits.train_privately(key, noise, data), held_out) for key in keys]
    )
    theirs = np.mean([digits.accuracy(train_with_optax(key), held_out) for key in keys])
    assert score > 0.85 and ours == pytest.approx(theirs, abs=0.015)


@pytest.mark.slow
def test_the_adaptive_clipping_example(float32, usual_promotion):
    norms, score, epsilon = adaptive_clipping.main()
    assert norms[-1] > 20 * norms[0] and score > 0.85
    gradients_alone = sgd_pld(2.2, digits.RATE, digits.STEPS).get_epsilon_for_delta(digits.DELTA)
    # A Gaussian with mu = 0.1254 is weaker than 0.1-DP everywhere.
    gaussian_cover = sgd_pld(
        1 / np.hypot(0.45, 0.1254), digits.RATE, digits.STEPS
    ).get_epsilon_for_delta(digits.DELTA)
    assert 1.02 * gradients_alone < epsilon < gaussian_cover


@pytest.mark.slow
def test_the_budget_example_beats_the_equal_split():
    equal, best, epsilons = split_budget.main(steps=6)
    assert best < 0.75 * equal
    peer = pld.identity(2e-5)
    for epsilon in epsilons.tolist():
        peer = peer.compose(
            pld.from_laplace_mechanism(1 / epsilon, value_discretization_interval=2e-5)
        )
    assert_tight(split_budget.EPSILON, peer.get_epsilon_for_delta(split_budget.DELTA), 1e-5)


@pytest.mark.slow
def test_least_noise_for_a_very_weak_target(float32):
    def excess(mu):
        a = 2000 / mu - mu / 2
        return norm.sf(a) - np.exp(2000 + norm.logsf(a + mu)) - 1e-6

    noise = training.least_noise(ApproxDP(2000.0, 1e-6), 1.0, 1)
    assert_tight(optimize.brentq(excess, 50, 70), noise.mu)
    assert_tight(60.0, training.least_noise(GaussianDP(60.0), 1.0, 1).mu)


@pytest.mark.slow
def test_no_steps_spend_nothing(float32):
    for noise, rate in (GaussianNoise(1.0), 0.01), (GaussianNoise(1.0), 1), (Tulap(np.inf), 1):
        f = training.guarantee(noise, rate, steps=0, size=1)
        assert f.epsilon_at(0.0) == f.epsilon_at(1e-5) == f.delta_at(0.0) == 0
    logged = training.guarantee(GaussianNoise(1.0), 0.01, np.array([0, 100])).epsilon_at(1e-5)
    assert logged[0] == 0
    assert_tight(logged[1], sgd_pld(1.0, 0.01, 100).get_epsilon_for_delta(1e-5), below=1e-4)
    with jax.enable_x64(True):
        mu = jax.vmap(lambda n: training.guarantee(GaussianNoise(1.0), 1, n).mu)(jnp.arange(-1, 2))
    np.testing.assert_array_equal(mu, [np.nan, 0, 1])


def test_one_steps_epsilon_is_rounded_up(float32):
    assert 9.9972561 <= float(training.guarantee(GaussianNoise(2.0)).epsilon_at(1e-5)) < 9.997258


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: accounting.from_zcdp(0.05),
        lambda: accounting.from_pmfs([0.99, 0.01], [0.9, 0.1]),
        lambda: accounting.dp_sgd(1, 0.05, 1),
        lambda: accounting.dp_sgd(1, 0.05, 10),
    ],
    ids=["zCDP", "pmfs", "a step", "a run"],
)
def test_noise_composes_as_its_curve_and_not_as_what_the_curve_came_from(build):
    noise = CND(build())
    # Counting the draws in bins can only hide something, so this is below the truth.
    pmf = np.diff(noise.cdf(np.arange(-200, 0.01, 1 / 16)))
    logs = {k: np.log(mass) for k, mass in enumerate([*pmf, *pmf[::-1]]) if mass > 1e-15}
    shifted = {k + 16: value for k, value in logs.items()}
    binned = pld.from_two_probability_mass_functions(logs, shifted, pessimistic_estimate=False)
    least = binned.self_compose(100).get_epsilon_for_delta(1e-5)
    for f in (
        accounting.compose(noise.tradeoff, times=100),
        training.guarantee(noise, 1, 100, size=1),
    ):
        assert least <= f.epsilon_at(1e-5) <= 1.03 * least
    assert noise.tradeoff.neighbours == build().neighbours


@pytest.mark.slow
@pytest.mark.usefixtures("usual_promotion")
def test_least_noise_for_a_curve_from_renyi_bounds():
    target = accounting.from_zcdp(0.5)
    mu, alpha = training.least_noise(target, 1.0, 1).mu, np.geomspace(1e-12, 0.5, 2000)
    powers = norm.cdf(norm.ppf(alpha) + np.array([[mu], [1.005 * mu]]))
    assert np.all(powers <= target.power(alpha) + 1e-8, axis=1).tolist() == [True, False]
