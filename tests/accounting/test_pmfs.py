import functools

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

from jaxcnd import CND, ApproxDP, PiecewiseLinear, Tulap
from jaxcnd._math import hull
from jaxcnd.accounting import compose, from_pmfs, renyi, subsample
from tests.accounting.peers import assert_tight, pair_epsilon

PAIRS = np.random.default_rng(0).dirichlet(np.ones(5), (6, 2))
PAIRS[1, 0], PAIRS[2] = [0.5, 0.2, 0.2, 0.1, 0], [[0.2, 0.4, 0.2, 0.2, 0], [0.4, 0.2, 0.2, 0.2, 0]]
PAIRS[1, 1] = [0.1, 0.3, 0.29, 0.3, 0.01]
ALPHA = np.linspace(0, 1, 401)


def repeated(pmf, times):
    return functools.reduce(np.multiply.outer, [pmf] * times).ravel()


def best_attacks(p, q):
    """The curve from every subset of the outputs, in both orders."""
    subsets = (np.arange(2**p.size)[:, None] >> np.arange(p.size)) & 1
    points = [*zip(subsets @ p, 1 - subsets @ q, strict=True)]
    return np.interp(
        ALPHA, *np.transpose(hull.lower_hull(points + [point[::-1] for point in points]))
    )


@pytest.mark.slow
def test_the_curve_and_its_readings_are_exact(precision):
    f = from_pmfs(PAIRS[:, 0], PAIRS[:, 1])
    curves = np.transpose([best_attacks(*pair) for pair in PAIRS])
    got = jax.jit(lambda f: f(ALPHA[:, None]))(f)
    np.testing.assert_allclose(got, curves, atol=3e-6 if precision == 32 else 1e-13)
    for delta in 0.02, 0.15, 0.9:
        exact = [pair_epsilon(*pair, delta) for pair in PAIRS]
        np.testing.assert_allclose(f.epsilon_at(delta), exact, atol=1e-12)


@pytest.mark.slow
def test_composing_and_sampling_against_enumeration():
    for p, q in PAIRS[:3]:
        exact = pair_epsilon(repeated(p, 4), repeated(q, 4), 0.05)
        assert_tight(compose(from_pmfs(p, q), times=4).epsilon_at(0.05), exact)
    (p, q), (r, s) = PAIRS[3:5]
    mixed = compose(from_pmfs(p, q), subsample(from_pmfs(r, s), 0.3))
    exact = pair_epsilon(np.outer(p, r), np.outer(q, 0.7 * r + 0.3 * s), 1e-3)
    assert_tight(mixed.epsilon_at(1e-3), exact)


def sampled(without, with_record, rate):
    return np.asarray(without), (1 - rate) * np.asarray(without) + rate * np.asarray(with_record)


def pure_epsilon(p, q):
    return np.abs(np.log(p / q)).max()


def test_sampling_keeps_a_pairs_directions(float32):
    f = subsample(from_pmfs([0.8, 0.2], [0.99, 0.01]), 0.01)
    assert f.epsilon_at(1e-6) == pytest.approx(0.00954, abs=1e-5)
    assert compose(f, times=10).epsilon_at(0) == pytest.approx(-10 * np.log1p(-0.0095))
    assert f.neighbours == "add or remove one example"
    # A rate below the pmfs' rounding must not read as no loss.
    assert subsample(f, 1e-18).epsilon_at(0) / 9.5e-21 == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, -1])
def test_a_sampled_pair_is_the_pair_of_mixtures(order):
    pairs, rates = PAIRS[:, ::order], np.array([0.0, 0.3, 1.0, 0.01, 0.5, 0.9])
    f = subsample(subsample(from_pmfs(pairs[:, 0], pairs[:, 1]), rates), 0.8)
    mixed = [sampled(*pair, 0.8 * rate) for pair, rate in zip(pairs, rates, strict=True)]
    exact = [pair_epsilon(*pair, 0.005) for pair in mixed]
    np.testing.assert_allclose(f.epsilon_at(0.005), exact, atol=1e-12)
    curves = np.transpose([best_attacks(*pair) for pair in mixed])
    np.testing.assert_allclose(f(ALPHA[:, None]), curves, atol=1e-13)


@pytest.mark.slow
def test_a_sampled_pairs_slope_in_the_rate():
    f = from_pmfs([0.8, 0.2], [0.99, 0.01])
    slope = jax.jit(jax.grad(lambda rate: subsample(f, rate).epsilon_at(0)))
    np.testing.assert_allclose([slope(0.0), slope(0.5)], [0.95, 0.95 / 0.525])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pair", "rate"),
    [
        (([0.8, 0.2], [0.99, 0.01]), 0.01),
        (([0.99, 0.01], [0.8, 0.2]), 0.01),
        (([0.8, 0.2], [1.0, 0.0]), 0.3),
        (([0.8, 0.2], [0.99, 0.01]), 1.0),
    ],
)
def test_sampling_keeps_the_directions_of_a_composition_of_pairs(pair, rate):
    f = subsample(compose(from_pmfs(*pair), times=3), rate)
    p, q = sampled(*(repeated(np.array(pmf), 3) for pmf in pair), rate)
    assert_tight(f.epsilon_at([0, 1e-6]), [pure_epsilon(p, q), pair_epsilon(p, q, 1e-6)])
    twice = subsample(compose(f, times=2), 0.5)
    p, q = sampled(repeated(p, 2), repeated(q, 2), 0.5)
    assert_tight(twice.epsilon_at([0, 1e-4]), [pure_epsilon(p, q), pair_epsilon(p, q, 1e-4)])


@pytest.mark.slow
def test_a_curve_of_unknown_order_is_sampled_in_the_worse_one():
    p, q = np.array([0.8, 0.2]), np.array([0.99, 0.01])
    worse = max(pair_epsilon(*sampled(*pair, 0.01), 1e-6) for pair in ((p, q), (q, p)))
    for knot in (0.01, 0.8), (0.8, 0.01):
        curve = PiecewiseLinear([0, knot[0], 1], [1, knot[1], 0])
        both = compose(curve, from_pmfs([0.5, 0.5], [0.5, 0.5]))
        assert subsample(both, 0.01).epsilon_at(1e-6) >= worse


def test_the_discrete_gaussian():
    x = np.arange(-40, 42)
    f = from_pmfs(special.softmax(-(x**2) / 8), special.softmax(-((x - 1) ** 2) / 8))
    assert_tight(compose(f, times=10).epsilon_at(1e-6), 8.3033, below=1e-5)


def test_an_output_that_one_side_cannot_give_is_delta():
    for f in from_pmfs(*PAIRS[1]), from_pmfs(*PAIRS[1, ::-1]):
        assert f.delta_at(50) == pytest.approx(0.01) and f.epsilon_at(0.009) == np.inf
        assert compose(f, times=2).delta_at(50) == pytest.approx(1 - 0.99**2)
    assert from_pmfs([1, 0], [0, 1]).delta_at(9) == 1 and from_pmfs([1], [1]).epsilon_at(0) == 0


@pytest.mark.slow
def test_randomised_response_is_pure_and_has_tulap_noise(float32):
    yes = special.expit(1.0)
    f, key = from_pmfs([yes, 1 - yes], [1 - yes, yes]), jax.random.key(0)
    assert compose(f, times=7).epsilon_at(0) == pytest.approx(7)
    assert renyi(f, 3) == pytest.approx(renyi(ApproxDP(1.0), 3), rel=1e-4)
    np.testing.assert_allclose(CND(f).sample(key, 500), Tulap(1.0).sample(key, 500), atol=2e-5)


def test_renyi_against_the_definition():
    (p, q), orders = PAIRS[0], np.array([1.001, 2, 30])
    moments = [
        np.sum(a ** orders[:, None] * b ** (1 - orders[:, None]), 1) for a, b in ((p, q), (q, p))
    ]
    exact = [
        max(stats.entropy(p, q), stats.entropy(q, p)),
        *np.log(np.maximum(*moments)) / (orders - 1),
    ]
    np.testing.assert_allclose(renyi(from_pmfs(p, q), np.r_[1, orders]), exact, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("times", [1, 3])
def test_gradients_in_both_distributions(times):
    def ours(logits):
        f = from_pmfs(*jax.nn.softmax(logits.reshape(2, -1)))
        return (f if times == 1 else compose(f, times=times)).epsilon_at(0.1)

    def exact(logits):
        pmfs = special.softmax(logits.reshape(2, -1), axis=1)
        return pair_epsilon(*(repeated(pmf, times) for pmf in pmfs), 0.1)

    logits = np.log(PAIRS[0]).ravel()
    slopes = optimize.approx_fprime(logits, exact, 1e-6)
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(logits), slopes, rtol=0.02, atol=1e-4)


def test_bad_pmfs():
    for without, with_record, message in [
        ([1.1, -0.1], [0.5, 0.5], "without must lie in"),
        ([0.5, 0.5], [0.2, 0.3, 0.5], "same length"),
        ([0.5, 0.5], [0.5, 0.4999], "with_record must sum to 1"),
        (1.0, 1.0, "for each outcome"),
        (np.full((2, 2), 0.5), np.full((3, 2), 0.5), "broadcast"),
    ]:
        with pytest.raises(ValueError, match=message):
            from_pmfs(without, with_record)
    traced = jax.jit(lambda p: from_pmfs(p, [0.5, 0.5]).epsilon_at(0.1))
    assert np.isnan([traced(np.array(p)) for p in ([0.5, 0.4], [1.5, -0.5])]).all()


@pytest.mark.slow
@pytest.mark.usefixtures("usual_promotion")
def test_designed_noise_beats_gaussian_and_laplace():
    import integer_noise
    from dp_accounting.pld import privacy_loss_distribution as pld

    pmf, epsilon = integer_noise.main()
    logs = [{k + shift: np.log(p) for k, p in enumerate(pmf)} for shift in (0, 1)]
    peer = pld.from_two_probability_mass_functions(*logs, value_discretization_interval=1e-5)
    assert pmf @ integer_noise.VALUES**2 == pytest.approx(25, rel=1e-8)
    assert max(epsilon, peer.self_compose(10).get_epsilon_for_delta(1e-6)) <= 2.67
