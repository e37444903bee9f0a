"""The derivative of a composition's delta in each round's parameters, by transposing the grid.

Delta is linear in any one round's masses, and those are linear in its profile. So a correlation
gives the weight of each point of the profile, and JAX need only differentiate that profile.

Runs in NumPy or JAX.
"""

import functools
from collections.abc import Callable

from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.accounting._composition._profiles import Moving, profile_vjp
from jaxcnd.accounting._grid._convolve import Composition
from jaxcnd.accounting._grid._discretise import connect_transposed, slide_transposed
from jaxcnd.accounting._grid._plan import Grid
from jaxcnd.accounting._grid._spectra import Discretised
from jaxcnd.tradeoffs import Profile

Row = tuple[Profile, Array, Array, Array]
"""A member, its count, its top, and whether it counts in either order."""
Weigh = Callable[[Row], tuple[Array, Array]]
"""Gives the losses at which a member's profile is read, and the weight of each direction there."""


def profile_weights(grid: Grid, composition: Composition, epsilon: Array, weights: Array) -> Weigh:
    """Differentiate ``weights @ composition.delta_at(epsilon)`` in any one member's profile."""
    points = composition.losses.shape[1]
    gains = composition.tilted_gains(epsilon)
    pulled = xp.fft.rfft(gains) * xp.conj(composition.spectrum)
    rounding = composition.rounding_at(epsilon[:, None])

    def weigh(row: Row) -> tuple[Array, Array]:
        f, times, top, either_order = row
        one = Discretised.of(f, top, either_order, grid, points)
        scale = times * weights
        # Dividing by a round's own spectrum leaves the sum of all the others.
        inverse = one.spectrum / (one.spectrum.real**2 + one.spectrum.imag**2)
        per_mass, *per_flux = xp.fft.irfft(pulled * inverse, points) * scale[:, None]
        on_masses = one.tilt.unwrapped(per_mass + rounding * scale[:, None])
        finite = special.at_least(1 - one.infinite, special.eps(epsilon) / 2)
        on_infinite = scale * (1 - composition.infinite) / finite
        on_profile = connect_transposed(on_masses, on_infinite, one.losses, one.spacing, one.top)
        for flux in per_flux:
            on_flux = one.tilt.unwrapped(flux)
            on_profile += slide_transposed(
                one.masses, on_masses, on_flux, one.losses, grid.step, one.top
            )
        return one.losses, on_profile

    return weigh


def gradients(moving: tuple[Moving, ...], weigh: Weigh, kinds: list[Row]) -> list[list[Array]]:
    """Return the gradient in each leaf that moves, for each kind of member."""

    def gradient(moving: Moving, row: Row) -> list[Array]:
        (f, *_, either_order), (losses, weights) = row, weigh(row)
        return profile_vjp(f, losses, either_order, weights, moving)

    pairs = zip(moving, kinds, strict=True)
    return [xlax.map(functools.partial(gradient, m), rows) if any(m) else [] for m, rows in pairs]
