"""Wherever NumPyro puts it, ``Privatized`` with Gaussian noise is the equal ``Normal``."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions, handlers
from numpyro.contrib.control_flow import scan
from numpyro.distributions.batch_util import vmap_over
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

from jaxcnd import CND, GaussianDP, GaussianNoise, PiecewiseLinear, Tulap
from jaxcnd.numpyro import Privatized

pytestmark = pytest.mark.usefixtures("float32", "usual_promotion")
slow = pytest.mark.slow
KEY = jax.random.key(0)
V = np.array([0.5, 1.0, 3.0], np.float32)
"""As long as the scan, so that a wrong axis gives a wrong number and no error."""
STEPS = np.array([0.4, 1.1, 2.3], np.float32)


def private(value, mu, sensitivity):
    return Privatized(value, GaussianNoise(mu), sensitivity)


def normal(value, mu, sensitivity):
    return distributions.Normal(value, sensitivity / mu)


def stacked(step, observed):
    """Return the distribution that ``scan`` leaves in a model's trace."""

    def observe(_, x):
        return None, numpyro.sample("y", step(x[0]), obs=x[1])

    def model():
        scan(observe, None, (STEPS, observed))

    return handlers.trace(model).get_trace()["y"]["fn"]


def mixture(components):
    return distributions.MixtureSameFamily(distributions.Categorical(V / V.sum()), components)


def either(first, second):
    return distributions.MixtureGeneral(distributions.Categorical(np.r_[0.3, 0.7]), [first, second])


STEP = {
    "everything by step": lambda make, t: make(t, t, V),
    "a vector sensitivity": lambda make, t: make(t, 2.0, V),
    "a vector value": lambda make, t: make(t * V, 2.0, 1.5),
    "a vector noise": lambda make, t: make(t, t * V, 1.5),
    "noise alone by step": lambda make, t: make(0.0, t, 1.5),
    "three ranks": lambda make, t: make(t, t * V, V[:, None]),
    "expand": lambda make, t: make(t, t * V, 1.5).expand((3, 3)),
    "expand a scalar": lambda make, t: make(t, t, 1.5).expand((3,)),
    "expand inside": lambda make, t: make(t, t * V[:, None], 1.5).expand((3, 3)),
    "to_event": lambda make, t: make(V, t, 1.5).to_event(1),
    "expand to_event": lambda make, t: make(t, t, 1.5).expand((3, 3)).to_event(1),
    "mask": lambda make, t: make(V, t, 1.5).mask(V < 2),
    "a mixture": lambda make, t: mixture(make(t, t * V, 1.5)),
    "a general mixture": lambda make, t: either(make(t, t, 1.5), make(0.0, 2.0, t)),
    "a transform": lambda make, t: distributions.TransformedDistribution(
        make(V, t, 1.5), distributions.transforms.AffineTransform(1.0, 2.0)
    ),
}
QUICK = ("everything by step",)


@pytest.mark.parametrize("name", [n if n in QUICK else pytest.param(n, marks=slow) for n in STEP])
def test_the_log_density_inside_scan(name):
    step = STEP[name]
    shape = jax.eval_shape(lambda: step(normal, 1.0).sample(KEY)).shape
    observed = np.random.default_rng(0).normal(size=(3, *shape)).astype(np.float32)

    @jax.jit
    def densities():
        ours, theirs = (stacked(lambda t, m=m: step(m, t), observed) for m in (private, normal))
        assert ours.shape() == theirs.shape()
        return ours.log_prob(observed), theirs.log_prob(observed)

    np.testing.assert_allclose(*densities(), rtol=1e-5, strict=True)


@slow
def test_a_model_with_a_plate_has_the_same_gradient_and_predictions():
    def model(make, observed=None):
        def step(level, x):
            with numpyro.plate("groups", 3):
                return level + 1, numpyro.sample("y", make(level, x[0] * mu, V), obs=x[1])

        mu = numpyro.sample("mu", distributions.LogNormal())
        scan(step, 0.0, (STEPS, observed))

    def density(mu, make):
        return log_density(model, (make, np.eye(3)), {}, {"mu": mu})[0]

    slope = jax.jit(jax.value_and_grad(density), static_argnums=1)
    np.testing.assert_allclose(slope(0.7, private), slope(0.7, normal), rtol=1e-5)
    draws = Predictive(model, {"mu": np.ones(1000)}, parallel=True)(KEY, private)["y"]
    scores = (draws - np.arange(3)[:, None]) * STEPS[:, None] / V
    np.testing.assert_allclose(np.cov(scores.reshape(-1, 9).T), np.eye(9), atol=0.15)


@slow
def test_every_method_of_a_stack():
    ours, law = stacked(lambda t: private(t, t, V), np.eye(3)), stats.norm
    loc, scale = STEPS[:, None], V / STEPS[:, None]
    np.testing.assert_allclose(ours.cdf(0.3), law.cdf(0.3, loc, scale), rtol=1e-4)
    np.testing.assert_allclose(ours.icdf(0.3), law.ppf(0.3, loc, scale), rtol=1e-5)
    np.testing.assert_allclose([ours.mean, ours.variance], law.stats(loc, scale), rtol=1e-5)
    scores = (ours.sample(KEY, (1000,)) - loc) / scale
    np.testing.assert_allclose(np.cov(scores.reshape(-1, 9).T), np.eye(9), atol=0.15)


@pytest.mark.parametrize(
    "build",
    [
        pytest.param(lambda: Tulap(1.0, 1e-3).tabulate(), id="a table", marks=slow),
        pytest.param(lambda: CND(GaussianDP(1.0)).tabulate(), id="polynomials", marks=slow),
        pytest.param(
            lambda: CND(PiecewiseLinear([0, 0.3, 1], [1, 0.3, 0])), id="knots", marks=slow
        ),
    ],
)
def test_noise_whose_leaves_do_not_broadcast(build):
    noise, observed = build(), np.eye(3, dtype=np.float32)
    ours = stacked(lambda t: Privatized(t, noise, 2.0).expand((3,)), observed)
    expected = noise.logpdf((observed - STEPS[:, None]) / 2) - np.log(2)
    np.testing.assert_allclose(ours.log_prob(observed), expected, rtol=1e-5)


@slow
def test_vmap_into_and_out_of_a_distribution():
    expected = stats.norm.logpdf(0.3, V, 2 / STEPS[:, None])
    made = jax.vmap(lambda mu: private(V, mu, 2.0))(STEPS)
    np.testing.assert_allclose(made.log_prob(0.3), expected, rtol=1e-5)
    np.testing.assert_allclose(jax.vmap(lambda d: d.log_prob(0.3))(made), expected, rtol=1e-5)
    assert np.unique((made.sample(KEY) - V) * STEPS[:, None]).size == 9

    only_noise = vmap_over(private(V, 1.0, 2.0), noise=0)
    made = jax.vmap(lambda mu: private(V, mu, 2.0), out_axes=only_noise)(STEPS)
    np.testing.assert_allclose(made.log_prob(0.3), expected, rtol=1e-5)

    batch = private(V, STEPS, 2.0)
    each = jax.vmap(lambda d: d.log_prob(0.3), [vmap_over(batch, value=0, noise=0)])(batch)
    np.testing.assert_allclose(each.ravel(), np.diag(expected), rtol=1e-5)


@slow
def test_a_traced_bad_sensitivity_gives_nan_from_every_method():
    def readings(sensitivity):
        d = private(0.0, 1.0, sensitivity)
        return jnp.stack([d.log_prob(0.3), d.cdf(0.3), d.icdf(0.3), d.variance, d.sample(KEY)])

    assert np.isnan(jax.jit(readings)(-1.0)).all()


def test_a_pickle_that_did_not_record_its_axes_is_still_a_pytree():
    old = private(V, 2.0, 1.5)
    del old._built_shape, old._leaf_ranks
    rebuilt = jax.tree.map(np.asarray, pickle.loads(pickle.dumps(old)))
    assert jax.eval_shape(rebuilt.sample, KEY).shape == (3,)
