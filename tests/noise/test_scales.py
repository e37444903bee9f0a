"""Gaussian and Laplace noise, given by their scales."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from jaxcnd import GaussianNoise, LaplaceNoise


@pytest.fixture(
    params=[(GaussianNoise, "mu", "sigma"), (LaplaceNoise, "epsilon", "scale")],
    ids=["Gaussian", "Laplace"],
)
def family(request):
    return request.param


def test_it_is_scipys_distribution():
    scales, x = [0.5, 1.1, 49], np.array([[-3.0], [0.4]])
    for noise, exact in [
        (GaussianNoise(sigma=scales), scipy.stats.norm(scale=scales)),
        (LaplaceNoise(scale=scales), scipy.stats.laplace(scale=scales)),
    ]:
        np.testing.assert_allclose(noise.cdf(x), exact.cdf(x), rtol=1e-6)


@pytest.mark.parametrize("value", [1.1, 2, 49, 0.013, 1e-60, 1e60])
def test_a_python_number_comes_back_as_it_was_given(family, value):
    cls, shift, scale = family
    noise = pickle.loads(pickle.dumps(cls(**{scale: value})))
    assert jax.tree.structure(noise) == jax.tree.structure(cls(1.0))
    assert jax.tree.leaves(noise) == [1 / value] and getattr(noise, scale) == value
    assert repr(noise) == f"{cls.__name__}({shift}={1 / value}, {scale}={float(value)})"


@pytest.mark.parametrize("zero", [0, -0.0, np.float32(0)])
def test_a_scale_of_zero_is_no_noise(family, zero):
    cls, shift, scale = family
    noise = cls(**{scale: zero})
    assert (getattr(noise, shift), getattr(noise, scale)) == (np.inf, 0)


def test_bad_arguments_are_named(family):
    cls, shift, scale = family
    for given, got in ({}, "neither"), ({shift: 1, scale: 1}, "both"):
        with pytest.raises(TypeError, match=f"exactly one of {shift} and {scale}.*{got}"):
            cls(**given)
    for bad in -1, np.inf, np.nan, [1, -2]:
        with pytest.raises(ValueError, match=f"{scale} must be finite and at least 0"):
            cls(**{scale: bad})
    with pytest.raises(TypeError, match=f"{scale} must be a real number"):
        cls(**{scale: "1"})


def test_a_traced_scale_has_a_slope_and_gives_nan_if_bad():
    def spread(sigma):
        noise = GaussianNoise(sigma=sigma)
        assert "sigma" not in repr(noise)
        return noise.variance(), (noise.mu, noise.sigma)

    sigmas = np.array([1.5, -1.0, np.inf, np.nan])
    results = jax.jit(jax.vmap(jax.value_and_grad(spread, has_aux=True)))(sigmas)
    results = np.array(jax.tree.leaves(results))
    np.testing.assert_allclose(results[:, 0], [2.25, 1 / 1.5, 1.5, 3.0], rtol=1e-6)
    assert np.isnan(results[:, 1:]).all()


@pytest.mark.parametrize("dtype", [jnp.bfloat16, np.float16, np.float32])
def test_a_concrete_array_is_inverted_on_the_host_in_float32_at_least(dtype):
    noise = GaussianNoise(sigma=jax.device_put(np.array([3, 7], dtype)))
    assert isinstance(noise.mu, np.ndarray) and noise.mu.dtype == np.float32
    np.testing.assert_allclose(noise.mu, [1 / 3, 1 / 7], rtol=1e-7)
    assert "sigma=array([3." in repr(noise)


@pytest.mark.parametrize("leaf", ["label", None, True, jax.ShapeDtypeStruct((), np.float32)])
def test_the_repr_of_a_leaf_that_is_no_number(leaf):
    assert repr(jax.tree.map(lambda _: leaf, GaussianNoise(1.0))) == f"GaussianNoise(mu={leaf!r})"


def test_a_subclass_may_keep_its_own_sigma():
    class Multiplier(GaussianNoise):
        def __init__(self, sigma):
            super().__init__(1 / sigma)
            self.sigma = sigma

    assert jax.tree.leaves(Multiplier(4)) == [0.25, 4] and Multiplier(4).sigma == 4
