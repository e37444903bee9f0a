"""The moment generating function of any noise, at complex arguments.

Runs in NumPy or JAX.
"""

from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.pytrees import Node
from jaxcnd.noise import HistogramMgf, Mgf, Tail


class Transform(Node):
    """One noise, prepared for inversion. ``peak`` is its density at zero."""

    is_whole: bool
    peak: Array
    mgf: Mgf
    _static = ("is_whole",)

    def __init__(self, tail: Tail, like: Array) -> None:
        self.is_whole = tail.is_whole
        self.peak = xlax.stop_gradient(xp.exp(tail.log_density(xp.zeros_like(like))))
        self.mgf = tail.mgf() or HistogramMgf(tail, like)

    def log_mgf(self, tilts: Array) -> Array:
        scale, value = self.mgf(xp.where(tilts < 0, -tilts, tilts))
        return scale + xp.log(value)

    def cf(self, t: Array) -> Array:
        return self.mgf(xp.zeros((), t.dtype), t.ravel())[1].real.reshape(t.shape)

    def tilted_cf(self, tilt: Array, log_mgf: Array, t: Array) -> Array:
        """Return the cf, at a vector ``t``, of the noise weighted by ``exp(tilt x - log_mgf)``."""
        # Symmetry turns a negative tilt into a positive one.
        scale, value = self.mgf(xp.where(tilt < 0, -tilt, tilt), xp.where(tilt < 0, -t, t))
        return value * xp.exp(scale - log_mgf)
