"""The profile of an allocation, as chords between its values at some nodes.

Runs in NumPy or JAX.
"""

from jax import Array

from jaxcnd._jax import backend, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.pytrees import Shape
from jaxcnd._math import special
from jaxcnd.accounting._curves._base import Asymmetric, Step
from jaxcnd.accounting._curves._chords import along_chords
from jaxcnd.tradeoffs import SteepestLine

_ROUNDING = 1e-11
"""A floor is raised by this share, to be exactly flat. The grid would take ripples for losses."""
_FLAT = 1e-6
"""Where delta falls by less than this share of itself, its slope is mostly rounding."""


class AllocationTable(Asymmetric, Step):
    """Each array has a row for removing a record, and one for adding it."""

    epsilon: Array
    delta: Array
    steepest: Array
    _runs_in_numpy = True

    def __init__(self, ratios: Array, values: Array, steepest: Array) -> None:
        """Take the nodes and values of a ``_Ratio``. Each row starts below an epsilon of zero."""
        losses = xp.log(ratios)
        remove = values + xp.maximum(1 - ratios, 0.0)
        add = (values + xp.maximum(ratios - 1, 0.0)) / ratios
        epsilon, delta = xp.stack([losses, -losses[::-1]]), xp.stack([remove, add[::-1]])
        delta = special.at_most(special.at_least(delta, delta[:, -1:] * (1 + _ROUNDING)), 1.0)
        if not backend.is_numpy():
            epsilon, delta = _sliding(epsilon, delta)
        self.epsilon, self.delta, self.steepest = epsilon, delta, steepest

    @property
    def _shape(self) -> Shape:
        return ()

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        remove, add = (along_chords(epsilon, self.epsilon[i], self.delta[i]) for i in range(2))
        return remove, add

    def _steepest_lines(self) -> tuple[SteepestLine, SteepestLine]:
        return SteepestLine(*self.steepest[0]), SteepestLine(*self.steepest[1])


def _sliding(epsilon: Array, delta: Array) -> tuple[Array, Array]:
    """Return the same points, with a derivative that moves them sideways in place of upwards.

    Epsilon's slope would otherwise be divided by a chord's, which is off by several percent.
    """
    level = xlax.stop_gradient(delta)
    gaps = xp.exp(epsilon[:, 2:] - epsilon[:, 1:-1]) - xp.exp(epsilon[:, :-2] - epsilon[:, 1:-1])
    falls, gaps = (xp.pad(x, [(0, 0), (1, 1)]) for x in (level[:, :-2] - level[:, 2:], gaps))
    is_steep = falls > special.at_least(_FLAT * level, special.tiny(level) ** 0.5)
    slides = is_steep & (epsilon > 0)
    move = special.tangent_only(delta) * xp.where(slides, gaps / xp.where(slides, falls, 1.0), 0.0)
    return epsilon + move, xp.where(slides, level, delta)
