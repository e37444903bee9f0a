"""Convolve privacy-loss distributions by FFT, and read epsilon and delta off the result."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcnd._numerics import special
from jaxcnd._numerics.roots import solve
from jaxcnd.accounting._plan import Plan, connect_the_dots, rounding
from jaxcnd.accounting._rounds import Rounds
from jaxcnd.tradeoffs import Tradeoff


class _Totals(NamedTuple):
    """Logarithms that add up over rounds, for each direction."""

    spectrum_size: Array
    spectrum_angle: Array
    mgf: Array
    tail_mgf: Array
    finite: Array


def _one_round(f: Tradeoff, top: Array, plan: Plan, points: int) -> _Totals:
    step = plan.width / points
    losses = jnp.arange(points) * step
    top = jnp.minimum(top + step, losses[-1])
    positive, negative, infinite = connect_the_dots(
        jnp.stack(f._profile(losses)), losses, step, top
    )

    def tilted(positive: Array, negative: Array, tilt: Array) -> tuple[Array, Array, Array]:
        """Weight by ``exp(tilt * loss)``, scaled against overflow. Also return the log mgf."""
        exponent = tilt[:, None] * losses
        sizes = exponent + jnp.log(2.0) * jnp.frexp(lax.stop_gradient(positive))[1]
        shift = jnp.max(jnp.where(positive > 0, sizes, 0.0), axis=1, keepdims=True).clip(min=0.0)
        up, down = (
            positive * special.safe_exp(exponent - shift),
            negative * jnp.exp(-exponent - shift),
        )
        return up, down, jnp.log(special.at_least(jnp.sum(up + down, axis=1), 1e-300)) + shift[:, 0]

    up, down, mgf = tilted(positive, negative, plan.tilt)
    cyclic = up + jnp.roll(down[:, ::-1], 1, axis=1)
    spectrum = jnp.fft.rfft(cyclic / special.at_least(cyclic.sum(axis=1, keepdims=True), 1e-300))
    faint = jnp.abs(spectrum.real) + jnp.abs(spectrum.imag) < 1e-100
    real, imag = jnp.where(faint, 1e-100, spectrum.real), jnp.where(faint, 0.0, spectrum.imag)
    return _Totals(
        jnp.log(real**2 + imag**2) / 2,
        jnp.arctan2(imag, real),
        mgf,
        tilted(*lax.stop_gradient((positive, negative)), plan.tail_tilt)[2],
        jnp.log1p(-special.at_most(infinite, 1 - 1e-16)),
    )


class Composition(NamedTuple):
    """The composed distribution on a window, with bounds on all that the window lacks."""

    losses: Array
    masses: Array
    outside: Array
    """Mass at infinity or above the window, which counts in full."""
    log_rounding: Array
    tilt: Array

    def delta_at(self, epsilon: Array) -> Array:
        """Return delta in each direction, at an epsilon for each."""
        excess = self.losses - epsilon[:, None]
        gain = jnp.where(excess > 0, -jnp.expm1(-jnp.where(excess > 0, excess, 0.0)), 0.0)
        noise = special.safe_exp(self.log_rounding - self.tilt * epsilon)
        # Mass below the window wraps to its top, which is safe unless a tilt shrinks it there.
        unknown = (self.tilt > 0) & (epsilon < self.losses[:, 0])
        return jnp.where(unknown, 1.0, jnp.sum(self.masses * gain, axis=1) + self.outside + noise)

    def epsilon_at(self, delta: Array) -> Array:
        """Return epsilon in each direction."""
        end = jnp.maximum(self.losses[:, -1], 0.0)
        epsilon, _ = solve(_log_excess, (self, delta), end, jnp.zeros(2), 1e-11 * end)
        return jnp.where(self.delta_at(end) <= delta, epsilon, jnp.inf)


def _log_excess(params: tuple[Composition, Array], epsilon: Array) -> Array:
    return special.safe_log(params[0].delta_at(epsilon)) - jnp.log(params[1])


def _all_rounds(alike: Rounds, tops: Array, plan: Plan, points: int) -> _Totals:
    def weighted(one: tuple[Any, Array, Array]) -> _Totals:
        f, times, top = one
        once = _one_round(f, top, plan, points)
        return jax.tree.map(lambda x: lax.stop_gradient(times) * x, once)

    # The running sum is linear, so reverse mode stores nothing for each round.
    def add(total: _Totals, one: Any) -> tuple[_Totals, None]:
        return jax.tree.map(jnp.add, total, jax.checkpoint(weighted)(one)), None

    each = alike.members, alike.times, tops
    first = jax.tree.map(lambda x: x[0], each)
    if tops.size == 1:
        return weighted(first)
    return lax.scan(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(weighted, first)), each)[0]


def convolve(rounds: tuple[Rounds, ...], plan: Plan, points: int) -> Composition:
    step = plan.width / points
    parts = [_all_rounds(*pair, plan, points) for pair in zip(rounds, plan.tops, strict=True)]
    total = jax.tree.map(lambda *terms: sum(terms), *parts)

    first_index = jnp.floor(plan.low / step)
    cyclic = jnp.fft.irfft(
        special.exp(lax.complex(total.spectrum_size, total.spectrum_angle)), points
    )
    tilted = jax.vmap(jnp.roll)(cyclic, -(first_index % points).astype(int))
    losses = (first_index[:, None] + jnp.arange(points)) * step
    # Far to the left, undoing the tilt magnifies rounding. There it can only overstate delta.
    untilt = special.safe_exp(total.mgf[:, None] - plan.tilt[:, None] * losses)
    masses = special.at_most(special.at_least(tilted, 0.0) * untilt, 1.0)
    outside = -jnp.expm1(total.finite) + special.safe_exp(
        total.tail_mgf - plan.tail_tilt * losses[:, -1]
    )
    return Composition(
        losses,
        masses,
        outside,
        lax.stop_gradient(jnp.log(rounding(plan.steps)) + total.mgf),
        plan.tilt,
    )
