"""The moment generating function of any noise, at complex arguments."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcnd._numerics import Node
from jaxcnd.noise import HistogramMgf, Tail


class Transform(Node):
    """One noise, prepared for inversion. ``peak`` is its density at zero."""

    def __init__(self, tail: Tail, like: Array) -> None:
        self.peak = lax.stop_gradient(jnp.exp(tail.log_density(jnp.zeros_like(like))))
        self.mgf = tail.mgf() or HistogramMgf(tail, like)

    def log_mgf(self, tilts: Array) -> Array:
        scale, value = jnp.vectorize(self.mgf.__call__)(jnp.where(tilts < 0, -tilts, tilts))
        return scale + jnp.log(value)

    def tilted_cf(self, tilt: Array, log_mgf: Array, t: Array) -> Array:
        """Return the cf, at a vector ``t``, of the noise weighted by ``exp(tilt x - log_mgf)``."""
        # Symmetry turns a negative tilt into a positive one.
        scale, value = self.mgf(jnp.where(tilt < 0, -tilt, tilt), jnp.where(tilt < 0, -t, t))
        return value * jnp.exp(scale - log_mgf)
