"""Noise as inference sees it: scaled by a sensitivity, perhaps rounded, and read by its tail.

Runs in NumPy or JAX.
"""

import warnings

import jax
import numpy as np
from jax import Array

from jaxcnd._checks import POSITIVE, Real, broadcastable
from jaxcnd._jax import entry
from jaxcnd._jax.backend import xp
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.noise._base import Noise, require_noise
from jaxcnd.noise._canonical import Tulap
from jaxcnd.noise._linf import LinfNoise
from jaxcnd.noise._rounded import Rescaled, Rounded
from jaxcnd.noise._smooth import GaussianNoise, LaplaceNoise, reciprocal
from jaxcnd.noise._tails._base import Tail
from jaxcnd.noise._whole import WholeNoise


def as_added(noise: Noise | WholeNoise, sensitivity: Real) -> Noise:
    """Return the distribution of a noisy value less the true one."""
    sensitivity = POSITIVE.check("sensitivity", sensitivity)
    is_one = isinstance(sensitivity, float) and sensitivity == 1
    if isinstance(noise, WholeNoise):
        broadcastable(noise=noise, sensitivity=sensitivity)
        return (noise if is_one else noise._times(sensitivity))._for_inference()
    require_noise(noise)
    if isinstance(noise, GaussianNoise | LaplaceNoise) and _is_noiseless(noise):
        warnings.warn(
            f"{noise!r} is no noise at all, so ties count as a half and a test can exceed its "
            "level. For counts without noise, pass DiscreteCND(ApproxDP(inf)).",
            stacklevel=4,
        )
    broadcastable(noise=noise, sensitivity=sensitivity)
    return noise if is_one else Rescaled(noise, sensitivity)


def _is_noiseless(noise: Noise) -> bool:
    return not is_traced(noise) and bool(np.isinf(jax.tree.leaves(noise)).any())


def cube_of(noise: LinfNoise) -> Noise:
    """Return one coordinate of this noise, before it is multiplied by its standard gamma radius."""
    return Rescaled(Tulap(np.inf), 2 * reciprocal(noise.epsilon))


def is_whole(noise: Noise) -> bool:
    return isinstance(noise, Rounded)


def tail_of(noise: Noise, like: Array) -> Tail:
    """Return the lower tail of traced noise whose leaves have the precision of ``like``."""
    return noise._tail(xp.zeros((), like.dtype))


def reach_of(noise: Noise, chance: float) -> Array:
    """Return the distance that a draw exceeds with this chance, or NaN if that is past a limit."""
    return entry.run(reach, noise, chance, numpy_up_to=np.inf)


def reach(noise: Noise, chance: Array) -> Array:
    tail = tail_of(noise, chance)
    return poison(-tail.quantile(xp.broadcast_to(chance, noise._shape)), tail.valid())
