"""The p-value that comes free with any private test function ``phi``."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._checks import PROBABILITY, Real, prng_key, real
from jaxcnd._jax import entry, pytrees, shards
from jaxcnd._jax.derivatives import poison
from jaxcnd._math import bits, special
from jaxcnd.noise import Noise, require_noise, tail_of
from jaxcnd.stats._shared._arguments import PMF
from jaxcnd.stats._shared._precision import precision_for
from jaxcnd.stats._shared._thresholds import BATCH


def free_statistic(key: Array, phi_x: Real, noise: Noise) -> Array:
    """Return ``T = F^-1(phi(x)) + N``, given the test function's value at the data.

    Guarantee:
        ``T`` is f-DP if ``phi`` is, and ``T >= 0`` has chance ``phi(x)``, so it carries the
        decision at no further cost. The noise comes from a JAX key, as in ``privatize``.
    """
    require_noise(noise)
    centre = noise.quantile(PROBABILITY.check("phi_x", phi_x))
    key = shards.key_for_shards_of(bits.spent(prng_key(key)), centre)
    return centre + noise.sample(key, pytrees.batch_shape(centre, noise), centre.dtype)


def free_pvalue(statistic: Real, phi: Real, null_pmf: Real, noise: Noise) -> Array:
    """Return the p-value of ``free_statistic``'s result, for the whole test function ``phi``.

    ``null_pmf`` has the shape of ``phi``. Leading axes list the members of a composite null, over
    which the p-value is the largest.
    """
    require_noise(noise)
    phi = PROBABILITY.check("phi", phi)
    null_pmf = PMF.check("null_pmf", null_pmf, np.ndim(phi))
    if np.shape(null_pmf)[-np.ndim(phi) :] != np.shape(phi):
        raise ValueError(
            f"null_pmf must end in the shape of phi, {np.shape(phi)}, got {np.shape(null_pmf)}."
        )
    statistic = real("statistic", statistic)
    args = statistic, phi, null_pmf, noise
    return entry.run(_pvalue, *args, precision=precision_for(args, data=[statistic, phi]))


def _pvalue(statistic: Array, phi: Array, null: Array, noise: Noise) -> Array:
    phi, null = phi.ravel(), null.reshape(-1, phi.size)

    def one(noise: Noise, statistic: Array) -> Array:
        centres = noise.quantile(phi)
        # Equal infinities are a tie, and a tie counts as at least as extreme.
        tied = jnp.isinf(centres) & (centres == statistic)
        beyond = tail_of(noise, phi).cdf(jnp.where(tied, jnp.inf, centres - statistic))
        ok = ~jnp.isnan(centres).any() & ~jnp.isnan(statistic)
        return poison(jnp.sum(null * beyond, axis=1).max(), ok)

    pvalue = pytrees.map_members(one, noise, statistic, batch_size=max(1, 64 * BATCH // null.size))
    return poison(special.at_most(pvalue, 1.0), PMF.contains(null).all())
