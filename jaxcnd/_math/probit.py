"""The normal quantile, as one log and one quotient of polynomials.

JAX's own takes two logs and three quotients, with float64's polynomials in either precision.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._math import vectorised
from jaxcnd._math.vectorised import horner

_SINGLE = (
    (1.25331405, 0.470284007, 0.101252818, 0.0148555291,
     0.00148671146, 0.000100730241, 1.05135367e-06, 8.92348437e-10),
    (1.0, 0.113431145, 0.0380675938, 0.00303119356,
     0.000349517552, 9.38818265e-06, 3.3067528e-08),
)  # fmt: skip
"""The quantile over ``2p - 1``, in ``-log(4p (1 - p))`` up to 86. A minimax fit, good to 7e-8."""

_CENTRE = (
    (3.3871328727963665, 133.14166789178438, 1971.5909503065513, 13731.69376550946,
     45921.95393154987, 67265.7709270087, 33430.57558358813, 2509.0809287301227),
    (1.0, 42.31333070160091, 687.1870074920579, 5394.196021424751,
     21213.794301586597, 39307.89580009271, 28729.085735721943, 5226.495278852854),
)  # fmt: skip
_TAIL = (
    (1.4234371107496835, 4.630337846156546, 5.769497221460691, 3.6478483247632045,
     1.2704582524523684, 0.2417807251774506, 0.022723844989269184, 0.0007745450142783414),
    (1.0, 2.053191626637759, 1.6763848301838038, 0.6897673349851,
     0.14810397642748008, 0.015198666563616457, 0.0005475938084995345, 1.0507500716444169e-09),
)  # fmt: skip
_FAR_TAIL = (
    (6.657904643501103, 5.463784911164114, 1.7848265399172913, 0.29656057182850487,
     0.026532189526576124, 0.0012426609473880784, 2.7115555687434876e-05, 2.0103343992922881e-07),
    (1.0, 0.599832206555888, 0.1369298809227358, 0.014875361290850615,
     0.0007868691311456133, 1.8463183175100548e-05, 1.421511758316446e-07, 2.0442631033899397e-15),
)  # fmt: skip
"""The three pieces of Wichura, Algorithm AS 241, Applied Statistics 37(3), 1988."""


def quantile(p: Array) -> Array:
    """Return the standard normal quantile. ``special.ndtri`` adds its derivative."""
    top, bottom = _double(p) if p.dtype == np.float64 else _single(p)
    edge = jnp.where(p == 0, -jnp.inf, jnp.where(p == 1, jnp.inf, jnp.nan))
    return jnp.where((p > 0) & (p < 1), top / bottom, edge)


def _single(p: Array) -> tuple[Array, Array]:
    depth = -vectorised.log(4 * p * (1 - p))
    top, bottom = (horner(coefficients, depth) for coefficients in _SINGLE)
    return (2 * p - 1) * top, bottom


def _double(p: Array) -> tuple[Array, Array]:
    offset, root = p - 0.5, jnp.sqrt(-vectorised.log(jnp.minimum(p, 1 - p)))
    is_central = jnp.abs(offset) <= 0.425

    def piecewise(part: int) -> Array:
        centre = horner(_CENTRE[part], 0.180625 - offset * offset)
        tail, far_tail = horner(_TAIL[part], root - 1.6), horner(_FAR_TAIL[part], root - 5)
        return jnp.where(is_central, centre, jnp.where(root <= 5, tail, far_tail))

    return jnp.where(is_central, offset, jnp.sign(offset)) * piecewise(0), piecewise(1)
