import dp_accounting as dp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution as pld
from scipy import optimize
from scipy.stats import binom, norm

from jaxcnd import (
    CND,
    ApproxDP,
    CustomTradeoff,
    GaussianDP,
    LaplaceDP,
    PiecewiseLinear,
    check_tradeoff,
    stats,
)
from jaxcnd.accounting import calibrate, compose, dp_sgd, epsilon_error, from_event, subsample
from tests import curves
from tests.accounting.peers import assert_tight, optimal_composition, sgd_pld


def sgd(sigma, rate, steps):
    return compose(subsample(GaussianDP(1 / sigma), rate), times=steps)


@pytest.mark.parametrize(
    ("run", "epsilon"),
    [
        ((1.1, 256 / 60000, 14_063), 2.38169),
        ((0.8, 0.01, 1000), 3.14101),
        ((2, 0.1, 500), 5.55547),
        ((4, 0.00033, 10_000), 0.022438),
    ],
)
def test_published_runs(run, epsilon):
    assert_tight(sgd(*run).epsilon_at(1e-5), epsilon, below=3e-5)


@pytest.mark.slow
def test_a_sweep_against_dp_accounting():
    rng = np.random.default_rng(0)
    for _ in range(6):
        run = rng.uniform(0.6, 3), 10 ** rng.uniform(-3, -1), round(10 ** rng.uniform(1, 3.5))
        delta = 10 ** rng.uniform(-8, -4)
        ours = float(sgd(*run).epsilon_at(delta))
        assert_tight(ours, sgd_pld(*run, grid=ours * 3e-5).get_epsilon_for_delta(delta), below=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sigma", "steps"), [(1.0, 1), (0.3, 50), (20.0, 1000), (1000.0, 5_000_000)]
)
def test_gaussians_by_the_numerical_route(sigma, steps):
    exact = GaussianDP(np.sqrt(steps) / sigma)
    for delta in 0.01, 1e-5, 1e-18, 1e-60 if steps < 1e6 else 1e-10:
        epsilon = float(exact.epsilon_at(delta))
        assert_tight(sgd(sigma, 1.0, steps).epsilon_at(delta), epsilon)
        assert delta <= sgd(sigma, 1.0, steps).delta_at(epsilon) <= exact.delta_at(0.999 * epsilon)


def test_a_composition_prints_as_what_it_is():
    run = "compose(subsample(GaussianDP(mu=0.5), 0.01), times=1000) [add-remove]"
    assert repr(sgd(2, 0.01, 1000)) == run
    mixed = compose(compose(LaplaceDP(1), times=2), LaplaceDP(2))
    assert repr(mixed) == (
        "compose(compose(LaplaceDP(epsilon=1.0), times=2), "
        "compose(LaplaceDP(epsilon=2.0), times=1))"
    )
    assert repr(compose(LaplaceDP(np.ones(1000)), schedule=True)).endswith("and 996 more)")


def test_gaussians_compose_exactly():
    assert compose(GaussianDP(0.3), GaussianDP(0.4), times=4).mu == pytest.approx(1.0)
    assert compose(GaussianDP([0.3, 0.2]), times=[1, 4], schedule=True).mu == pytest.approx(0.5)


@pytest.mark.slow
def test_tiny_deltas_with_subsampling_against_exact_tails():
    # Sums of positive terms keep their relative accuracy, which an FFT does not.
    step, rate, losses = 2e-3, 0.05, np.arange(-26, 4000) * 2e-3
    with np.errstate(invalid="ignore"):
        cuts = np.nan_to_num(
            1.5**2 * np.log1p(np.expm1(losses - step / 2) / rate) + 0.5, nan=-np.inf
        )
    mass = -np.diff((1 - rate) * norm.sf(cuts, 0, 1.5) + rate * norm.sf(cuts, 1, 1.5), append=0)
    for _ in range(4):
        mass = np.convolve(mass, mass)[:6000]
    total = 16 * losses[0] + step * np.arange(mass.size)
    truth = optimize.brentq(
        lambda e: np.log(mass @ -np.expm1(np.minimum(e - total, 0)) / 1e-18), 0, 8
    )
    assert sgd(1.5, rate, 16).epsilon_at(1e-18) == pytest.approx(truth, rel=1e-3)
    deltas = [float(sgd(1.1, 0.004, 14_000).delta_at(e)) for e in (4.0, 8.0, 12.0, 50.0, np.inf)]
    assert deltas == sorted(deltas, reverse=True) and deltas[2] < 1e-25


@pytest.mark.parametrize(
    ("epsilon", "own_delta", "steps", "delta"),
    [
        (0.1, 0, 100, 1e-6),
        (1.0, 0, 3, 1e-3),
        (2.0, 1e-7, 20, 1e-5),
        (0.001, 0, 1_000_000, 1e-9),
        (0.5, 0, 200, 1e-18),
    ],
)
def test_optimal_composition_of_approximate_dp(epsilon, own_delta, steps, delta):
    ours = compose(ApproxDP(epsilon, own_delta), times=steps).epsilon_at(delta)
    assert_tight(ours, optimal_composition(epsilon, steps, delta, own_delta))


def test_extreme_parameters():
    assert compose(ApproxDP(0.1), times=100).symmetrize().group(1).epsilon_at(0.0) == pytest.approx(
        10
    )
    assert compose(ApproxDP(1.0, 1e-6)).epsilon_at(1e-6) == pytest.approx(1)
    assert compose(ApproxDP(1.0, 1e-6), times=3).epsilon_at(1e-6) == np.inf
    assert compose(ApproxDP(np.inf), times=2).epsilon_at(0.5) == np.inf
    assert compose(ApproxDP(0.0, 0.1), times=2).epsilon_at(0.2) == 0
    assert sgd(1.0, 0.0, 10).epsilon_at(1e-5) == sgd(1.0, 0.0, 10).epsilon_at(0.0) == 0
    assert sgd(1.0, 0.1, 10).epsilon_at(0.0) == np.inf
    assert_tight(
        sgd(0.3, 0.1, 1000).epsilon_at(1e-5),
        sgd_pld(0.3, 0.1, 1000, 2e-3).get_epsilon_for_delta(1e-5),
        1e-5,
    )


@pytest.mark.slow
def test_huge_losses_and_huge_nested_counts():
    assert sgd(1 / 40, 1.0, 2).delta_at(
        GaussianDP(40 * np.sqrt(2)).epsilon_at(1e-5)
    ) == pytest.approx(1e-5, rel=1e-3)
    nested = compose(compose(ApproxDP(1e-5), times=10**6), times=2000)
    assert nested.epsilon_at(1e-5) == pytest.approx(
        float(GaussianDP(1e-5 * np.sqrt(2e9)).epsilon_at(1e-5)), rel=0.02
    )
    leaky = subsample(ApproxDP(1, 3e-7), 0.1)
    assert leaky.epsilon_at(leaky.delta_at(np.inf)) == pytest.approx(np.log1p(0.1 * np.expm1(1)))


def test_mixed_kinds_nested():
    peer = pld.from_laplace_mechanism(10.0).self_compose(100)
    assert peer.get_epsilon_for_delta(1e-6) == pytest.approx(4.6927, abs=1e-4)
    peer = peer.compose(sgd_pld(1.0, 0.02, 100)).compose(sgd_pld(5.0, 1.0, 2))
    ours = compose(compose(LaplaceDP(0.1), times=50), sgd(1.0, 0.02, 50), GaussianDP(0.2), times=2)
    assert_tight(ours.epsilon_at(1e-6), peer.get_epsilon_for_delta(1e-6), below=1e-5)


@pytest.mark.slow
def test_a_bare_callable():
    ours = compose(CustomTradeoff(curves.gaussian, 0.05), times=60).epsilon_at(0.002)
    assert_tight(ours, GaussianDP(0.05 * np.sqrt(60)).epsilon_at(0.002))


@pytest.mark.slow
def test_few_knots_and_asymmetry():
    # The pair behind this curve has likelihood ratios 2 and 1/3.
    k = np.arange(6)
    p, q = binom.pmf(k, 5, 0.8), binom.pmf(k, 5, 0.4)
    ours = compose(PiecewiseLinear([0, 0.4, 1], [1, 0.2, 0]), times=5)
    epsilon = float(ours.epsilon_at(0.05))
    worse = max(np.maximum(a - np.exp(epsilon) * b, 0).sum() for a, b in ((p, q), (q, p)))
    assert 0.0499 < worse <= 0.05
    leaky = compose(PiecewiseLinear([0, 0.5, 1], [0.9, 0.45, 0]), times=2)
    assert leaky.epsilon_at(0.18) == np.inf and leaky.epsilon_at(0.2) == 0


@pytest.mark.slow
def test_a_schedule_is_one_traced_step():
    sigmas = np.repeat([0.9, 1.4], 20)
    peer = sgd_pld(0.9, 0.02, 100).compose(sgd_pld(1.4, 0.02, 100)).get_epsilon_for_delta(1e-5)
    as_array = compose(subsample(GaussianDP(1 / sigmas), 0.02), times=5, schedule=True)
    as_list = compose(*(subsample(GaussianDP(1 / s), 0.02) for s in sigmas), times=5)
    assert_tight([as_array.epsilon_at(1e-5), as_list.epsilon_at(1e-5)], peer, below=1e-5)

    def program_length(steps):
        def epsilon(mu):
            return compose(subsample(GaussianDP(mu), 0.02), schedule=True).epsilon_at(1e-5)

        return str(jax.make_jaxpr(epsilon)(jnp.ones(steps))).count(" = ")

    assert program_length(1000) == program_length(40)


@pytest.mark.slow
def test_batched_gradients_against_the_peers_differences():
    slopes = jax.jit(jax.vmap(jax.grad(lambda s, q: sgd(s, q, 300).epsilon_at(1e-5), (0, 1))))
    sigma, rate = np.array([0.9, 2.0]), np.array([0.01, 0.1])
    for s, q, by_sigma, by_rate in zip(sigma, rate, *slopes(sigma, rate), strict=True):
        up, down, more, less = (
            sgd_pld(s * a, q * b, 300, 2e-4).get_epsilon_for_delta(1e-5)
            for a, b in [(1.005, 1), (0.995, 1), (1, 1.005), (1, 0.995)]
        )
        np.testing.assert_allclose(
            [by_sigma * s, by_rate * q], [100 * (up - down), 100 * (more - less)], rtol=0.01
        )
    assert np.isnan(slopes(np.array([-1.0, 1.0]), np.array([0.1, 1.5]))).all()


@pytest.mark.slow
def test_the_result_is_an_ordinary_guarantee(precision):
    f, exact = sgd(10.0, 1.0, 100), GaussianDP(1.0)
    alpha = np.r_[0, np.logspace(-8, 0, 30)]
    gap = exact(alpha) - jax.jit(lambda f: f(alpha))(f)
    assert np.all(gap > -3e-7 * (precision == 32) - 1e-15) and gap.max() < 1e-5
    assert check_tradeoff(f).ok
    x = np.array([-4.2, -1.1, 0.3])
    np.testing.assert_allclose(CND(f).cdf(x), CND(exact).cdf(x), atol=1e-5)
    if precision == 64:
        ours, theirs = (
            stats.binomial_test(18.4, 30, 0.5, n).pvalue for n in (CND(f).tabulate(), CND(exact))
        )
        assert ours == pytest.approx(float(theirs), abs=1e-5)


@pytest.mark.slow
def test_the_curve_has_a_gradient():
    slope = jax.jit(jax.grad(lambda sigma: sgd(sigma, 1.0, 100)(0.05)))(10.0)
    assert slope == pytest.approx(
        float(jax.grad(lambda s: GaussianDP(10 / s)(0.05))(10.0)), rel=2e-3
    )


def test_the_error_estimate_covers_the_error():
    f = sgd(100.0, 1.0, 10_000)
    error = f.epsilon_at(1e-5) - GaussianDP(1.0).epsilon_at(1e-5)
    assert error < epsilon_error(f, 1e-5) < 5 * error
    assert epsilon_error(GaussianDP(1.0), 1e-5) == 0


def test_float32_programs_get_float64_or_a_refusal(float32):
    epsilon = sgd(0.8, 0.01, 1000).epsilon_at(1e-5)
    assert epsilon.dtype == compose(GaussianDP(1.0)).epsilon_at(1e-5).dtype == np.float64
    assert_tight(epsilon, 3.14101, below=3e-6)
    assert jax.jit(lambda x: x + sgd(0.8, 0.01, 1000).epsilon_at(1e-5))(0.0) == np.float32(epsilon)
    for traced in (
        lambda s: sgd(s, 0.01, 1000).epsilon_at(1e-5),
        lambda t: calibrate(jnp.exp, t, (0, 1)),
    ):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            jax.jit(traced)(0.8)


@pytest.mark.slow
@pytest.mark.parametrize(("target", "sigma"), [(3.0, 0.9685), (0.01, None)])
def test_calibrating_dp_sgd(target, sigma, float32):
    def epsilon(s):
        return sgd(s, 256 / 60000, 14_063).epsilon_at(1e-5)

    found = calibrate(epsilon, target, (0.5, 500))
    assert target * (1 - 1e-5) < epsilon(found) <= target
    assert sigma is None or found == pytest.approx(sigma, abs=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compose(GaussianDP(1), times=0), "times must be a whole number"),
        (lambda: compose(), "at least one"),
        (lambda: subsample(GaussianDP(1), 256), r"rate must lie in \[0, 1\], got 256"),
        (lambda: compose(PiecewiseLinear([0, 0.5, 1], [0.6, 0.5, 0])), "not convex"),
        (lambda: calibrate(jnp.exp, 100.0, (0, 1)), "bounds must bracket the target 100"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_the_compiled_and_the_host_route_agree():
    deltas = np.array([1e-3, 1e-12])
    compiled = jax.jit(lambda sigma: sgd(sigma, 0.01, 1000).epsilon_at(deltas))(0.8)
    np.testing.assert_allclose(compiled, sgd(0.8, 0.01, 1000).epsilon_at(deltas), rtol=1e-7)

    def long(mu):
        return compose(subsample(GaussianDP(mu), 1.0), times=2, schedule=True).epsilon_at(1e-5)

    for route in long, jax.jit(long):
        assert_tight(route(np.full(200, 0.1)), GaussianDP(2.0).epsilon_at(1e-5))


@pytest.mark.slow
def test_closed_forms_are_read_in_float64_too(float32):
    gaussians = [
        dp_sgd(2.0, 1, 1),
        dp_sgd(4.0, 1, 1).group(2),
        compose(GaussianDP(0.125), times=4).group(2),
        from_event(dp.GaussianDpEvent(2.0)),
    ]
    exact = norm.cdf(0.25 - 2) - np.e * norm.cdf(-0.25 - 2)
    for f in gaussians:
        assert f.delta_at(1.0) == pytest.approx(exact, rel=1e-12)
        assert isinstance(f.epsilon_at(exact), float) and f.epsilon_at(exact) == pytest.approx(1)
    pure = from_event(dp.LaplaceDpEvent(10.0)), compose(ApproxDP(0.025), times=2).group(2)
    assert [f.epsilon_at(0).dtype for f in pure] == [np.float64] * 2
    # A closed form needs no float64 to be traced.
    assert jax.jit(lambda s: dp_sgd(s, 1, 1).epsilon_at(exact))(2.0) == pytest.approx(1, rel=1e-4)
