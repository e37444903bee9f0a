"""A private training run: its batches, its noise and its guarantee, from one description."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import operator
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxcnd._checks import Real, prng_key, require_extra, static_count
from jaxcnd._jax import shards
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.noise import GaussianNoise
from jaxcnd.tradeoffs import ApproxDP, Tradeoff
from jaxcnd.training._bands import running_error
from jaxcnd.training._planned import PlanState, Terms, check_slots
from jaxcnd.training._sampler import Sampler
from jaxcnd.training._updates import Aggregator, Privatizer

if TYPE_CHECKING:
    import optax

_SAMPLERS = {"poisson": "Poisson batches", "allocation": "batches by random allocation"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The result of ``training.plan``. Print it for a summary, and store it with ``to_json``.

    Attributes:
        target: The guarantee that the whole run meets.
        sigma: The noise multiplier. With bands, it multiplies ``C^-1 z``.
        coefficients: The first column of ``C``, which has norm 1, down to its last band.
        steps: The number of batches.
        slots: The length of every batch, padding included.
        batch_size: The mean number of examples in a batch.
        bands: The number of bands, which is 1 for independent noise.
        rmse: The root mean square, over the steps, of the noise's running sum, in clip norms.
    """

    target: Tradeoff
    sigma: float
    coefficients: tuple[float, ...]
    _sampler: Sampler

    @property
    def steps(self) -> int:
        """The number of batches."""
        return self._sampler.steps

    @property
    def slots(self) -> int:
        """The length of every batch, padding included."""
        return self._sampler.slots

    @property
    def batch_size(self) -> float:
        """The mean number of examples in a batch."""
        return self._sampler.batch_size

    @property
    def bands(self) -> int:
        """The number of bands, which is 1 for independent noise."""
        return len(self.coefficients)

    @property
    def rmse(self) -> float:
        """The root mean square, over the steps, of the noise's running sum, in clip norms."""
        return self.sigma * running_error(np.array(self.coefficients), self.steps)

    def guarantee(self, steps: int | Array | None = None) -> Tradeoff:
        """Return what the first ``steps`` steps spend, overflowing batches included.

        Args:
            steps: A concrete number of steps, by default all of them. Under allocation an epoch
                counts in full once it has begun.

        Returns:
            A guarantee for adding or removing one example.

        Examples:
            >>> plan = jaxcnd.training.plan(jaxcnd.ApproxDP(3.0, 1e-5), 1000, 100, epochs=4)
            >>> print([f"{plan.guarantee(k).epsilon_at(1e-5):.1f}" for k in (0, 10, None)])
            ['0.0', '1.8', '3.0']
        """
        steps = self.steps if steps is None else self._step_count("steps", steps)
        return self._sampler.guarantee(self.sigma, steps)

    def batches(
        self, key: Array, start: int | Array = 0
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each step's examples, as NumPy arrays of ``slots`` indices and flags.

        Args:
            key: A secret key, which may be the one that the noise has. It fixes every batch.
            start: The first step. To resume, give the same key and the state's ``step``.

        Returns:
            Pairs ``(indices, mask)``. Where the mask is false, the index is padding, and is 0.

        Examples:
            >>> plan = jaxcnd.training.plan(jaxcnd.ApproxDP(3.0, 1e-5), 1000, 100, epochs=4)
            >>> indices, mask = next(plan.batches(jax.random.key(0)))
            >>> print(indices.shape, mask.dtype)
            (144,) bool
        """
        if is_traced(key):
            raise TypeError("batches runs on the host, so call it outside jit, vmap and grad.")
        return self._sampler.batches(prng_key(key), self._step_count("start", start))

    def aggregator(
        self, key: Array, clip_norm: Any, *, axis_name: Hashable | None = None, accumulate: int = 1
    ) -> optax.GradientTransformationExtraArgs:
        """Return ``training.aggregator`` with this plan's noise and batch size.

        Its ``update`` needs ``mask=``, and all the slots of a batch. After the last step it raises
        ``ValueError``, or under ``jit`` returns zeros. Its state has ``step``, and is refused by
        any other plan.

        Args:
            key: The source of all the run's noise. It, and so the state, must stay secret.
            clip_norm: The l2 norm to clip to, or a prefix of the gradients' tree with one for each
                layer.
            axis_name: The mapped axis, or axes, that split the slots.
            accumulate: How many calls share the slots of one batch.

        Returns:
            An Optax transformation from per-example gradients to their noisy mean.

        Examples:
            >>> plan = jaxcnd.training.plan(jaxcnd.ApproxDP(3.0, 1e-5), 1000, 100, epochs=4)
            >>> aggregator = plan.aggregator(jax.random.key(0), clip_norm=1.0)
            >>> _, mask = next(plan.batches(jax.random.key(0)))
            >>> grads = jnp.ones((plan.slots, 3))
            >>> mean, state = aggregator.update(grads, aggregator.init(grads[0]), mask=mask)
            >>> print(mean.shape, state.step)
            (3,) 1
        """
        calls, terms = static_count("accumulate", accumulate, most=self.slots), self._terms()
        inner = Aggregator(key, self._noise(), clip_norm, self.batch_size, "l2", axis_name, calls)

        def update(
            updates: Any, state: Any, params: Any = None, *, mask: Real | None = None, **extra: Any
        ) -> tuple[Any, PlanState]:
            check_slots(mask, self.slots, calls, inner.static.axes)
            step = functools.partial(inner.update, updates, params=params, mask=mask, extra=extra)
            return terms.advance(step, state)

        return require_extra("optax", "training").GradientTransformationExtraArgs(
            lambda params: terms.start(inner.init(params), params), update
        )

    def privatizer(self, key: Array, sensitivity: Real) -> optax.GradientTransformation:
        """Return ``training.privatizer`` with this plan's noise, and its limit on the steps.

        It sees only a sum, so you must leave the padding out of that. For
        ``jax_privacy.clipped_grad``, pass ``is_padding_example=~mask``.

        Args:
            key: The source of all the run's noise. It, and so the state, must stay secret.
            sensitivity: The most that one example moves the sum, in the l2 norm.

        Returns:
            An Optax transformation that adds noise. Divide its result by ``batch_size`` for a mean.

        Examples:
            >>> plan = jaxcnd.training.plan(jaxcnd.ApproxDP(3.0, 1e-5), 1000, 100, epochs=4)
            >>> privatizer, total = plan.privatizer(jax.random.key(0), 1.0), jnp.zeros(3)
            >>> print(privatizer.update(total, privatizer.init(total))[1].step)
            1
        """
        inner, terms = Privatizer(key, self._noise(), sensitivity, "l2"), self._terms()

        def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, PlanState]:
            return terms.advance(functools.partial(inner.update, updates, params=params), state)

        return require_extra("optax", "training").GradientTransformation(
            lambda params: terms.start(inner.init(params), params), update
        )

    def _noise(self) -> GaussianNoise:
        return GaussianNoise(sigma=self.sigma / abs(self.coefficients[0]))

    def _terms(self) -> Terms:
        # Checkpoints hold this name, so the way to it must not change. The coefficients' last
        # digits may differ between machines.
        numbers = [self.sigma, *self._sampler[1:], *np.round(self.coefficients, 3) + 0.0]
        described = self._sampler.sampling.encode() + np.array(numbers, "<f8").tobytes()
        name = "plan_" + hashlib.blake2s(described, digest_size=8).hexdigest()
        return Terms(name, self.steps, np.divide(self.coefficients[1:], self.coefficients[0]))

    def _step_count(self, name: str, value: Any) -> int:
        try:
            count = operator.index(shards.gathered(value))
        except TypeError:
            raise TypeError(f"{name} must be one concrete integer, got {value!r}.") from None
        if not 0 <= count <= self.steps:
            raise ValueError(f"{name} must be from 0 to the plan's {self.steps:,}, got {count:,}.")
        return count

    def __repr__(self) -> str:
        sampler, target = self._sampler, self.target
        is_pair = isinstance(target, ApproxDP)
        goal = f"epsilon {target.epsilon:g} at delta {target.delta:g}" if is_pair else repr(target)  # type: ignore[attr-defined]
        noise = "independent noise" if self.bands == 1 else f"noise with {self.bands} bands"
        epochs = self.steps * self.batch_size / sampler.dataset_size
        return (
            f"Plan for {goal}, adding or removing one of {sampler.dataset_size:,} examples\n"
            f"  {self.steps:,} {_SAMPLERS[sampler.sampling]} ({epochs:.3g} epochs), "
            f"of {self.batch_size:,.6g} examples on average, in {self.slots:,} slots\n"
            f"  {noise}, sigma {self.sigma:.5g}, rmse {self.rmse:.4g}\n"
            "  The dataset's size is public. The key, the batches and the state must stay secret."
        )
