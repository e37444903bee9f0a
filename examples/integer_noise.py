"""Design integer noise for ten counts by gradient descent through the accountant.

At a standard deviation of 5 and delta 1e-6 it beats both Gaussian and Laplace noise, as Gilani et
al. found (arXiv 2504.14730). Run: python examples/integer_noise.py
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxcnd
from jaxcnd import accounting

DEVIATION, COUNTS, DELTA = 5.0, 10, 1e-6
REACH = 80
"""The noise stops here, where its mass adds under 1% to delta."""
ORDER = 14
"""Epsilon has a kink at every atom. The Renyi divergence of this order is a smooth stand-in."""
VALUES = np.arange(-REACH, REACH + 1)


def noise(falls):
    """Return the symmetric pmf whose log falls by these steps, scaled to the wanted variance."""
    depth = jnp.append(0.0, jnp.cumsum(falls))[np.abs(VALUES)]

    def pmf(scale):
        return jax.nn.softmax(-scale * depth)

    return pmf(accounting.calibrate(lambda s: pmf(s) @ VALUES**2, DEVIATION**2, (0.1, 10)))


def divergence(falls):
    # Wrapping round hides the two ends, at which the divergence would be infinite.
    pmf = noise(falls)
    return accounting.renyi(accounting.from_pmfs(pmf, jnp.roll(pmf, 1)), ORDER)


def epsilon(f):
    return float(accounting.compose(f, times=COUNTS).epsilon_at(DELTA))


def main():
    start = np.full(REACH, np.sqrt(2) / DEVIATION)
    descend = jax.jit(jax.value_and_grad(divergence))
    found = optimize.minimize(descend, start, jac=True, bounds=[(0, 1)] * REACH, tol=1e-12)
    pmf = np.asarray(noise(found.x))
    guarantees = {
        "Gaussian": jaxcnd.GaussianDP(1 / DEVIATION),
        "Laplace": jaxcnd.LaplaceDP(np.sqrt(2) / DEVIATION),
        "designed": accounting.from_pmfs(np.append(pmf, 0), np.append(0, pmf)),
    }
    for name, f in guarantees.items():
        print(f"{name}: epsilon {epsilon(f):.3f}")
    return pmf, epsilon(guarantees["designed"])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
