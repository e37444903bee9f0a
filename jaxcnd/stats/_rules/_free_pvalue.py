"""The p-value that comes free with any private test function ``phi``."""

from __future__ import annotations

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
    """Release a statistic that carries a private test's decision, and gives it a p-value.

    Args:
        key: A JAX random key, which must stay secret.
        phi_x: The test function's value at the data: its chance of rejecting them.
        noise: A canonical noise for the guarantee ``f``.

    Returns:
        ``T = F^-1(phi_x) + N``, where ``N`` is a draw of ``noise`` and ``F`` is its cdf. Reject if
        ``T >= 0``, or pass it to ``free_pvalue``.

    Guarantee:
        If the test function is f-DP, so is ``T``, and ``T >= 0`` has chance ``phi_x``. As in
        ``privatize``, the key and the low bits of the result are not protected.

    References:
        Awan and Vadhan (2023), Theorem 4.5, parts 1 and 2.

    Examples:
        >>> noise = jaxcnd.GaussianNoise(1.0)
        >>> print(f"{jaxcnd.stats.free_statistic(jax.random.key(0), 0.9, noise):.2f}")
        1.35
    """
    require_noise(noise)
    centre = noise.quantile(PROBABILITY.check("phi_x", phi_x))
    key = shards.key_for_shards_of(bits.spent(prng_key(key)), centre)
    return centre + noise.sample(key, pytrees.batch_shape(centre, noise), centre.dtype)


def free_pvalue(statistic: Real, phi: Real, null_pmf: Real, noise: Noise) -> Array:
    """Return the p-value of a statistic from ``free_statistic``.

    Args:
        statistic: The result of ``free_statistic``.
        phi: The test function: the chance of rejecting at each point of a finite sample space.
        null_pmf: The chance of each point under the null, in the shape of ``phi``. Leading axes
            list the members of a composite null.
        noise: The noise that was given to ``free_statistic``.

    Returns:
        The chance under the null of a statistic at least this large. For a composite null, the
        largest such chance.

    Guarantee:
        The p-value is valid. For a simple null under which ``phi`` has size alpha, rejecting when
        it is at most alpha has the power of ``phi``. This is post-processing, so it spends no
        privacy.

    References:
        Awan and Vadhan (2023), Theorem 4.5, parts 3 and 4.

    Examples:
        >>> phi, null, noise = [0.02, 0.04, 0.1], [0.25, 0.5, 0.25], jaxcnd.GaussianNoise(1.0)
        >>> print(f"{jaxcnd.stats.free_pvalue(0.0, phi, null, noise):.2f}")
        0.05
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
