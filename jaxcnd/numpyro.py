"""Condition a NumPyro model on a privatized value. This needs the ``numpyro`` extra."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcnd._numerics import (
    POSITIVE,
    Real,
    batch_shape,
    poison,
    real,
    require_extra,
    usual_promotion,
)
from jaxcnd.noise import Noise, require_noise

_distributions: Any = require_extra("numpyro.distributions", "numpyro")

__all__ = ["Privatized"]


class Privatized(_distributions.Distribution):
    """The distribution of ``value + sensitivity * N``, the output of ``privatize`` or ``release``.

    Tulap noise has a density that is flat between its jumps, so its gradient does not guide
    Hamiltonian samplers. Sum a discrete ``value`` out of the model, or use a gradient-free kernel.
    """

    arg_constraints: ClassVar = {
        "value": _distributions.constraints.real,
        "sensitivity": _distributions.constraints.positive,
    }
    support = _distributions.constraints.real
    reparametrized_params: ClassVar = ["value", "sensitivity"]
    pytree_data_fields = ("value", "noise", "sensitivity")

    def __init__(
        self,
        value: Real,
        noise: Noise,
        sensitivity: Real = 1.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        require_noise(noise)
        self.value, self.noise = real("value", value), noise
        self.sensitivity = POSITIVE.check("sensitivity", sensitivity)
        super().__init__(
            batch_shape(self.value, noise, self.sensitivity), validate_args=validate_args
        )

    @usual_promotion()
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        draws = self.noise.sample(key, sample_shape + self.batch_shape)
        return poison(self.value + self.sensitivity * draws, POSITIVE.contains(self.sensitivity))

    @usual_promotion()
    def log_prob(self, value: Real) -> Array:
        return self.noise.logpdf(self._noise_in(value)) - jnp.log(self.sensitivity)

    def cdf(self, value: Real) -> Array:
        return self.noise.cdf(self._noise_in(value))

    @usual_promotion()
    def _noise_in(self, value: Real) -> Array:
        return (real("value", value) - self.value) / self.sensitivity

    @usual_promotion()
    def icdf(self, q: Real) -> Array:
        return self.value + self.sensitivity * self.noise.quantile(q)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.value, self.batch_shape)

    @property
    @usual_promotion()
    def variance(self) -> Array:
        return jnp.broadcast_to(self.sensitivity**2 * self.noise.variance(), self.batch_shape)
