"""The derivative of a composition's delta in each round's parameters, by transposing the grid.

Delta is linear in any one round's masses, and those are linear in its profile. So a correlation
gives the weight of each point of the profile, and JAX need only differentiate that profile.

Runs in NumPy or JAX.
"""

from typing import Any

from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.accounting._composition._profiles import profile_vjp
from jaxcnd.accounting._composition._rounds import Rounds
from jaxcnd.accounting._grid._convolve import Composition, Discretised, by_kind
from jaxcnd.accounting._grid._discretise import connect_transposed, slide_transposed
from jaxcnd.accounting._grid._plan import Grid


def delta_vjp(
    rounds: tuple[Rounds, ...], grid: Grid, composition: Composition, epsilon: Array, weights: Array
) -> list[Any]:
    """Return the gradient of ``weights @ composition.delta_at(epsilon)`` in each kind's members."""
    points = composition.losses.shape[1]
    gains = composition.tilted_gains(epsilon)
    pulled = xp.fft.rfft(gains) * xp.conj(composition.spectrum)
    rounding = composition.rounding_at(epsilon[:, None])

    def gradient(row: tuple[Any, Array, Array, Array]) -> Any:
        f, times, top, either_order = row
        one = Discretised.of(f, top, either_order, grid, points)
        scale = times * weights
        # Dividing by a round's own spectrum leaves the sum of all the others.
        inverse = one.spectrum / (one.spectrum.real**2 + one.spectrum.imag**2)
        per_mass, *per_flux = xp.fft.irfft(pulled * inverse, points) * scale[:, None]
        on_masses = one.tilt.unwrapped(per_mass + rounding * scale[:, None])
        finite = special.at_least(1 - one.infinite, special.eps(epsilon) / 2)
        on_infinite = scale * (1 - composition.infinite) / finite
        on_profile = connect_transposed(on_masses, on_infinite, one.losses, grid.step, one.top)
        for flux in per_flux:
            on_flux = one.tilt.unwrapped(flux)
            on_profile += slide_transposed(
                one.masses, on_masses, on_flux, one.losses, grid.step, one.top
            )
        return profile_vjp(f, one.losses, either_order, on_profile)

    return [xlax.map(gradient, rows) for rows in by_kind(rounds, grid)]
