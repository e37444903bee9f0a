import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxcnd import (
    CND,
    ApproxDP,
    CustomTradeoff,
    GaussianDP,
    GaussianNoise,
    LaplaceDP,
    LaplaceNoise,
    PiecewiseLinear,
    Tulap,
    kernels,
    privatize,
)
from jaxcnd._math import bits
from jaxcnd.noise import draw
from tests import curves

KEY = jax.random.key(7)
NOISES = {
    "tulap": lambda: Tulap(0.3, 1e-3),
    "gaussian": lambda: CND(GaussianDP(1.5)),
    "laplace": lambda: CND(LaplaceDP(2.0)),
    "smooth gaussian": lambda: GaussianNoise(0.5),
    "smooth laplace": lambda: LaplaceNoise(0.5),
    "loop": lambda: CND(CustomTradeoff(curves.logistic, 0.5)),
    "table": lambda: CND(GaussianDP(1.5)).tabulate(),
}
each_noise = pytest.mark.parametrize("build", NOISES.values(), ids=NOISES)


@pytest.mark.slow
@each_noise
def test_draws_fit_the_cdf(build, precision):
    noise = build()
    draws = noise.sample(KEY, (200, 500))
    assert draws.dtype == f"float{precision}"
    assert stats.kstest(np.ravel(draws), lambda x: np.asarray(noise.cdf(x))).pvalue > 1e-3


@pytest.mark.slow
@each_noise
def test_the_deepest_float32_draw_is_as_deep_as_float64s(build, float32, monkeypatch):
    monkeypatch.setattr(bits, "_word_pairs", lambda key, shape: (jnp.zeros(shape, "uint32"),) * 2)
    noise = build()
    deepest = jax.jit(lambda: draw(noise, KEY, (), np.float32))()
    with jax.enable_x64(True):
        # A bare callable follows its chord, which in float32 starts sooner and reaches further.
        assert deepest == pytest.approx(float(build().quantile(2.0**-65)), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(70_001,), (35_003, 2)])
def test_an_awkward_shape_keeps_its_draws_and_derivatives(shape, precision):
    def draws(epsilon, shape):
        return LaplaceNoise(epsilon).sample(KEY, shape)

    size = np.prod(shape)
    expected = draws(0.5, (70, 1024)).ravel()[:size].reshape(shape)
    np.testing.assert_allclose(draws(0.5, shape), expected, rtol=1e-6)
    slope = jax.grad(lambda epsilon: jnp.abs(draws(epsilon, shape)).mean())(0.5)
    assert slope == pytest.approx(-2 * float(jnp.abs(expected).mean()), rel=1e-4)


FIRST_NORMALS = {
    "philox4x32": [0.937593, 1.160052, -0.891588],
    "philox2x32": [0.985158, -1.346274, -0.751351],
    "threefry4x32": [-1.246413, 0.880975, -1.664469],
}


def tulap_quantile(u, epsilon):
    """The cdf is linear between the half-integers, where it is geometric."""
    k = np.arange(80, -2, -1)
    return np.interp(u, np.exp(-epsilon * k) / (1 + np.exp(epsilon)), -0.5 - k)


@pytest.mark.parametrize(
    "impl",
    ["philox4x32", *(pytest.param(i, marks=pytest.mark.slow) for i in list(FIRST_NORMALS)[1:])],
)
def test_another_generators_draws_are_quantiles_of_its_two_words(impl, float32):
    # An odd length is drawn as rows, which must not move a draw.
    key, size = jax.random.key(7, impl=impl), 70_001
    keys = key, jax.random.fold_in(key, np.uint32(0x9E3779B9))
    leading, trailing = (np.asarray(jax.random.bits(k, (size,), "uint32")) for k in keys)
    sign, u = np.where(leading % 2, -1, 1), (leading // 2 + (trailing + 0.5) / 2**32) / 2**32
    normals = sign * stats.norm.ppf(u)
    np.testing.assert_allclose(normals[:3], FIRST_NORMALS[impl], atol=1e-6)
    for noise, exact in (GaussianNoise(1.0), normals), (Tulap(1.0), sign * tulap_quantile(u, 1.0)):
        np.testing.assert_allclose(noise.sample(key, size), exact, rtol=6e-7, atol=3e-7)


@pytest.mark.parametrize("noise", [GaussianNoise(1.0), Tulap(1.0)], ids=["gaussian", "tulap"])
def test_a_draw_is_one_pass_on_a_cpu(noise, float32):
    """If XLA splits the quantile, each part runs the generator again."""
    program = jax.jit(lambda noise, key: noise.sample(key, (64, 64))).lower(noise, KEY).compile()
    assert len(re.findall(r"\[64,64\]\S* fusion\(", program.as_text())) == 1


def test_tulap_is_a_difference_of_geometrics_plus_a_uniform():
    rng, size = np.random.default_rng(0), 100_000
    peer = np.subtract(*rng.geometric(-np.expm1(-0.8), (2, size))) + rng.uniform(-0.5, 0.5, size)
    assert stats.ks_2samp(Tulap(0.8).sample(KEY, size), peer).pvalue > 1e-3


@each_noise
def test_sampling_lowers_for_accelerators_in_32_bits(build, float32):
    draw = jax.jit(lambda noise, key: noise.sample(key, 100_000))
    text = jax.export.export(draw, platforms=["cuda", "tpu"])(build(), KEY).mlir_module()
    # Attributes such as dimension lists are 64-bit in every module.
    values = re.sub(r"dense<[^>]*> : tensor<[0-9x]*i64>|array<i64[^>]*>|: i64", "", text)
    assert "callback" not in text and not re.search(r"tensor<[0-9x]*(f64|u?i64)>", values)


@pytest.mark.slow
@each_noise
def test_awkward_arguments(build):
    noise = build()
    np.testing.assert_array_equal(
        noise.cdf([-np.inf, -1e30, 0, 1e30, np.inf, np.nan]), [0, 0, 0.5, 1, 1, np.nan]
    )
    low, high = noise.support()
    assert low < -10 and high == -low == noise.quantile(1)


@pytest.mark.slow
def test_shapes_dtypes_and_keys():
    noise = Tulap(1.0)
    assert noise.cdf([]).shape == (0,) and noise.sample(KEY, (0, 3)).shape == (0, 3)
    assert kernels.quantile(GaussianDP(1), np.zeros((0, 2))).shape == (0, 2)
    assert noise.cdf(jnp.arange(3))[1] == noise.cdf(1) == noise.cdf(1.0)
    assert noise.cdf(np.float32(1)).dtype == np.float32
    assert noise.sample(KEY, 2, jnp.bfloat16).dtype == jnp.bfloat16
    assert noise.sample(jax.random.PRNGKey(7)) == noise.sample(KEY)
    assert np.isfinite(noise.sample(jax.random.key(0, impl="rbg")))
    spread = Tulap([0.1, 10.0]).sample(KEY, (4000, 2)).std(axis=0)
    np.testing.assert_allclose(spread, [14.14, 0.289], rtol=0.1)


@pytest.mark.slow
def test_uniform_limits(precision):
    wide = Tulap(0, 1e-6)
    np.testing.assert_allclose(wide.cdf([-250_000, 600_000]), [0.25, 1], rtol=1e-5)
    np.testing.assert_allclose(wide.quantile([0, 0.75]), [-500_000, 250_000], rtol=1e-5)
    for noise in Tulap(np.inf), Tulap(1.0, 1.0), CND(GaussianDP(np.inf)), CND(LaplaceDP(np.inf)):
        np.testing.assert_allclose(noise.cdf([-0.7, 0.25]), [0, 0.75])
        np.testing.assert_allclose(noise.quantile([0, 0.75]), [-0.5, 0.25], rtol=1e-6)
        np.testing.assert_allclose(noise.pdf([-0.7, 0.25]), [0, 1])
    assert GaussianNoise(np.inf).sample(KEY) == 0


def test_bad_noise_is_refused_or_nan():
    for f in ApproxDP(0), GaussianDP(0):
        with pytest.raises(ValueError, match="trivial"):
            CND(f)
    with pytest.raises(TypeError, match="f must be a Tradeoff"):
        CND(lambda alpha: 1 - alpha)
    with pytest.raises(TypeError, match="key must be a JAX key"):
        Tulap(1).sample(0)
    with pytest.raises(ValueError, match="broadcasts"):
        Tulap([1, 2]).sample(KEY, 3)
    for build in Tulap, GaussianNoise, lambda e: CND(LaplaceDP(e)):
        assert np.isnan(
            jax.vmap(lambda e, b=build: b(e).sample(KEY))(jnp.array([-1, 0, np.nan]))
        ).all()


@pytest.mark.slow
def test_a_recursion_that_would_take_too_long_is_refused():
    c = 0.5 - 1e-9
    noise = CND(PiecewiseLinear([0, c, 1], [1, c, 0]))
    for call in lambda: noise.quantile(0.1), lambda: noise.cdf(-1e8), lambda: noise.sample(KEY, 9):
        with pytest.raises(ValueError, match="more than 1,048,576 steps"):
            call()


def test_privatize_adds_scaled_independent_noise():
    noisy = privatize(KEY, np.full(50_000, 104), LaplaceNoise(0.5), sensitivity=3)
    assert stats.kstest(noisy, stats.laplace(104, 6).cdf).pvalue > 1e-3
    with pytest.raises(ValueError, match="sensitivity must be positive"):
        privatize(KEY, 1.0, Tulap(1), 0)
    assert np.isnan(jax.jit(lambda s: privatize(KEY, 1.0, Tulap(1), s))(0.0))


def test_privatize_does_not_let_rounding_swallow_the_noise(float32):
    for count in 10**9, 10**12, jnp.int32(10**9):
        with pytest.raises(ValueError, match="too large for float32"):
            privatize(KEY, count, Tulap(1.0))
    assert np.isnan(jax.jit(lambda v: privatize(KEY, v, Tulap(1.0)))(1e9))
    assert privatize(KEY, 201_229, Tulap(1.0)) != 201_229
