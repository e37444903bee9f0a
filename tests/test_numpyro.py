import jax
import numpy as np
import numpyro
import pytest
from numpyro import distributions
from numpyro.infer import MCMC, NUTS
from scipy import stats

from jaxcnd import LaplaceNoise, Tulap
from jaxcnd.numpyro import Privatized


@pytest.mark.slow
@pytest.mark.usefixtures("usual_promotion")
def test_a_posterior_against_quadrature():
    def model():
        mean = numpyro.sample("mean", distributions.Normal(0, 3))
        numpyro.sample("released", Privatized(mean, LaplaceNoise(1.0), 2.0), obs=4.2)

    sampler = MCMC(NUTS(model), num_warmup=300, num_samples=8000, progress_bar=False)
    sampler.run(jax.random.key(0))
    grid = np.linspace(-15, 15, 6001)
    posterior = np.cumsum(stats.norm.pdf(grid, 0, 3) * stats.laplace.pdf(4.2, grid, 2))
    levels = [0.1, 0.5, 0.9]
    reached = np.interp(
        np.quantile(sampler.get_samples()["mean"], levels), grid, posterior / posterior[-1]
    )
    np.testing.assert_allclose(reached, levels, atol=0.03)


@pytest.mark.slow
def test_it_is_a_batched_pytree():
    distribution = jax.jit(lambda d: d)(Privatized(np.array([0.0, 10.0]), Tulap(1.0), 2.0))
    draws = distribution.sample(jax.random.key(0), (20_000,))
    np.testing.assert_allclose(draws.mean(axis=0), distribution.mean, atol=0.06)
    np.testing.assert_allclose(draws.var(axis=0), distribution.variance, rtol=0.05)
    assert distribution.log_prob(0.5)[0] == pytest.approx(np.log(np.tanh(0.5) / 2))
    np.testing.assert_allclose(distribution.cdf(distribution.icdf(0.2)), 0.2)
