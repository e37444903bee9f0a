"""Noise whose quantile function is a table of cubics, looked up in constant time."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._jax.pytrees import Shape
from jaxcnd._math import special
from jaxcnd.noise._tails._base import Tail

_NEWTON_STEPS = 5
"""A piece is nearly straight, so this many steps from its chord reach rounding."""


class Table(Tail):
    """Pieces ``x = cubic((u - edge) / width)``, in rising order. Straight ones have two terms.

    The leading bits of a float are its logarithm, so they index ``guide``, which holds the first
    piece that the mass can lie in. At most ``depth`` halvings then find the piece. Below the first
    edge the tail is exponential, with the slope ``rate``.
    """

    edges: Array
    widths: Array
    cubics: tuple[Array, ...]
    guide: Array
    rate: Array
    shift: int
    depth: int
    _static = ("shift", "depth")
    has_lookups = True

    def __init__(
        self,
        edges: Array,
        widths: Array,
        cubics: tuple[Array, ...],
        guide: Array,
        rate: Array,
        shift: int,
        depth: int,
    ) -> None:
        self.edges, self.widths, self.cubics = edges, widths, cubics
        self.guide, self.rate, self.shift, self.depth = guide, rate, shift, depth

    @property
    def _shape(self) -> Shape:
        return ()

    def valid(self) -> Array:
        return jnp.array(True)

    def _cubic(self, piece: Array) -> list[Array]:
        return [_take(row, piece) for row in self.cubics]

    def draw(self, u: Array) -> Array:
        bits = lax.bitcast_convert_type(lax.stop_gradient(u).astype(np.float32), np.int32)
        bucket = bits >> self.shift
        piece = _take(self.guide, bucket)
        for level in reversed(range(self.depth)):
            ahead = piece + (1 << level)
            piece = jnp.where(_take(self.edges, ahead) <= u, ahead, piece)
        position = (u - _take(self.edges, piece)) / _take(self.widths, piece)
        return special.horner(self._cubic(piece), special.at_most(position, 1.0))

    def quantile(self, u: Array) -> Array:
        floor = self.edges[0]
        below = u < floor
        drop = special.safe_log(jnp.where(below, u, 1.0)) - jnp.log(jnp.where(below, floor, 1.0))
        return self.draw(jnp.where(below, floor, u)) + drop / self.rate

    def _invert(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the mass and the density at ``x``, and the log of the decay below the table."""
        starts = self.cubics[0]
        below = x < starts[0]
        inside = jnp.where(below, starts[0], x)
        piece = jnp.maximum(jnp.searchsorted(starts, inside, side="right") - 1, 0)
        c0, c1, *bow = self._cubic(piece)
        c2, c3 = bow or jnp.zeros(2, x.dtype)
        position = (inside - c0) / (c1 + c2 + c3)
        for _ in range(_NEWTON_STEPS):
            slope = special.horner([c1, 2 * c2, 3 * c3], position)
            position -= special.horner([c0 - inside, c1, c2, c3], position) / slope
        width = _take(self.widths, piece)
        position = special.at_most(special.at_least(position, 0.0), 1.0)
        mass = _take(self.edges, piece) + width * position
        density = jnp.where(below, self.edges[0] * self.rate, width / slope)
        return mass, density, (x - inside) * self.rate

    def mass(self, x: Array) -> Array:
        mass, _, decay = self._invert(x)
        return mass * jnp.exp(decay)

    def log_mass(self, x: Array) -> Array:
        mass, _, decay = self._invert(x)
        return special.safe_log(mass) + decay

    def log_density(self, x: Array) -> Array:
        _, density, decay = self._invert(x)
        return special.safe_log(density) + decay


def _take(column: Array, index: Array) -> Array:
    return column.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
