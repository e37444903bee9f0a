"""Condition a NumPyro model on a privatized value. This needs the ``numpyro`` extra."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._checks import POSITIVE, Real, real, require_extra
from jaxcnd._jax import pytrees
from jaxcnd._jax.derivatives import poison_outside
from jaxcnd._jax.promotion import usual_promotion
from jaxcnd._jax.pytrees import Shape
from jaxcnd.noise import Noise, require_noise

_distributions: Any = require_extra("numpyro.distributions", "numpyro")

__all__ = ["Privatized"]


class Privatized(_distributions.Distribution):
    """The NumPyro distribution of ``value + sensitivity * N``, to condition on a noisy value.

    Tulap noise has a density that is flat between its jumps, so its gradient does not guide
    Hamiltonian samplers. Sum a discrete ``value`` out of the model, or use a gradient-free kernel.

    Args:
        value: The confidential value, usually a latent variable of the model.
        noise: The distribution of ``N``. Its parameters broadcast with the other two arguments.
        sensitivity: What the noise was multiplied by.
        validate_args: Whether NumPyro checks the arguments too, as for any distribution.

    Guarantee:
        Inference that sees the data only through the output of ``privatize`` or ``release`` is
        post-processing, and spends no more privacy.

    References:
        Awan and Vadhan, Annals of Statistics 51(2), 2023, Lemma 4.4.

    Examples:
        >>> from jaxcnd.numpyro import Privatized
        >>> Privatized([104, 189], jaxcnd.Tulap(1.0)).batch_shape
        (2,)
    """

    arg_constraints: ClassVar = {
        "value": _distributions.constraints.real,
        "sensitivity": _distributions.constraints.positive,
    }
    support = _distributions.constraints.real
    reparametrized_params: ClassVar = ["value", "sensitivity"]
    pytree_data_fields = ("value", "noise", "sensitivity")
    pytree_aux_fields = ("_built_shape", "_leaf_ranks")

    def __init__(
        self,
        value: Real,
        noise: Noise,
        sensitivity: Real = 1.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        require_noise(noise)
        value, sensitivity = real("value", value), POSITIVE.check("sensitivity", sensitivity)
        shape = pytrees.batch_shape(value, noise, sensitivity)
        self.noise = noise
        self.value, self.sensitivity = _distributions.util.promote_shapes(
            value, sensitivity, shape=shape
        )
        super().__init__(shape, validate_args=validate_args)
        self._record_axes()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_built_shape" not in state:
            self._record_axes()

    def _record_axes(self) -> None:
        """Note the axes that are there at first, to tell them from those of a stack.

        NumPyro's ``scan``, like ``vmap``, stacks distributions by putting new axes before those
        of every leaf. Broadcasting cannot line them up, since a table's leaves are not a batch.
        """
        self._built_shape: Shape = self.batch_shape
        self._leaf_ranks = tuple(map(np.ndim, jax.tree.leaves(self.noise)))

    @usual_promotion()
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw noisy values.

        Args:
            key: A JAX key, which this call uses up.
            sample_shape: The axes of independent draws, which go before the batch's.

        Examples:
            >>> released = Privatized(10.0, jaxcnd.LaplaceNoise(scale=1.0))
            >>> released.sample(jax.random.key(0), (1000,)).shape
            (1000,)
        """
        shape = sample_shape + self._full_shape
        if not self._stack:
            return self.value + self._scale * self.noise.sample(key, shape)
        own = self._built_shape
        keys = jax.random.split(key, shape[: len(shape) - len(own)])
        draws = self._over_stack(lambda noise, key: noise.sample(key, own), keys, 0)
        return self.value + self._scale * draws

    @usual_promotion()
    def log_prob(self, value: Real) -> Array:
        """Return the log of the density.

        Args:
            value: A noisy value, or an array of them.

        Examples:
            >>> released = Privatized(10.0, jaxcnd.LaplaceNoise(scale=1.0))
            >>> print(f"{released.log_prob(12.0):.4f}")
            -2.6931
        """
        return self._at(Noise.logpdf, self._noise_in(value)) - jnp.log(self._scale)

    @usual_promotion()
    def cdf(self, value: Real) -> Array:
        """Return the chance that the noisy value is at most ``value``.

        Args:
            value: A noisy value, or an array of them.

        Examples:
            >>> released = Privatized(10.0, jaxcnd.LaplaceNoise(scale=1.0))
            >>> print(f"{released.cdf(12.0):.4f}")
            0.9323
        """
        return self._at(Noise.cdf, self._noise_in(value))

    @usual_promotion()
    def icdf(self, q: Real) -> Array:
        """Return the quantile, which is the inverse of ``cdf``.

        Args:
            q: A probability, or an array of them.

        Examples:
            >>> released = Privatized(10.0, jaxcnd.LaplaceNoise(scale=1.0))
            >>> print(f"{released.icdf(0.9323):.2f}")
            12.00
        """
        return self.value + self._scale * self._at(Noise.quantile, real("q", q))

    @property
    def mean(self) -> Array:
        """The confidential value, since the noise has mean zero."""
        return jnp.broadcast_to(self.value, self._full_shape)

    @property
    @usual_promotion()
    def variance(self) -> Array:
        """The variance of ``sensitivity * N``."""
        variance = self._at(lambda noise, x: noise.variance() + x, jnp.zeros(()))
        return jnp.broadcast_to(self._scale**2 * variance, self._full_shape)

    @property
    def _scale(self) -> Array:
        scale = self.sensitivity
        return poison_outside(scale, POSITIVE.contains) if isinstance(scale, Array) else scale

    def _noise_in(self, value: Real) -> Array:
        return (real("value", value) - self.value) / self._scale

    @property
    def _stack(self) -> Shape:
        """The axes that have been put before those of the noise's leaves."""
        leaves = zip(jax.tree.leaves(self.noise), self._leaf_ranks, strict=True)
        return jnp.broadcast_shapes(*(np.shape(x)[: max(np.ndim(x) - n, 0)] for x, n in leaves))

    @property
    def _full_shape(self) -> Shape:
        """The batch shape, with the axes that ``vmap`` adds and NumPyro does not count."""
        stacked = self._stack + self._built_shape
        return jnp.broadcast_shapes(
            self.batch_shape, stacked, pytrees.batch_shape(self.value, self._scale)
        )

    def _at(self, method: Callable[[Noise, Array], Array], x: Array) -> Array:
        if not self._stack:
            return method(self.noise, x)
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(np.shape(x), self._built_shape))
        return self._over_stack(method, x, len(self._built_shape))

    def _over_stack(self, fn: Callable[[Noise, Array], Array], x: Array, rank: int) -> Array:
        """Call ``fn`` on each noise of the stack, with the last ``rank`` axes of ``x``."""
        leaves, structure = jax.tree.flatten(self.noise)
        ranks = rank, *self._leaf_ranks, len(self._built_shape)
        *inputs, output = (
            "(" + ",".join(f"axis_{i}_{j}" for j in range(n)) + ")" for i, n in enumerate(ranks)
        )

        def one(x: Array, *leaves: Array) -> Array:
            return fn(jax.tree.unflatten(structure, leaves), x)

        return jnp.vectorize(one, signature=f"{','.join(inputs)}->{output}")(x, *leaves)
