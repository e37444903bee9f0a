"""Adapt the clipping norm from a privatized count, and account for both releases together.

Each step releases the gradient sum with Gaussian noise, and one scalar with Tulap noise: the
number of clipped examples minus the number of others. The norm moves towards the median.
The dataset's size is treated as public.

Run: python examples/adaptive_clipping.py   (needs the training extra and scikit-learn)
"""

import digits
import jax
import jax.numpy as jnp
import optax

import jaxcnd
from jaxcnd import accounting, training

GRADIENT_NOISE, COUNT_NOISE = jaxcnd.GaussianNoise(sigma=2.2), jaxcnd.Tulap(0.1)
BATCH, ADAPTATION_RATE = digits.RATE * digits.EXAMPLES, 0.1


@jax.jit
def train(key, data, clip_norm):
    loop_key, noise_key = jax.random.split(key)

    def step(carry, key):
        params, state, clip_norm = carry
        sampling_key, count_key = jax.random.split(key)
        grads, mask = digits.poisson_gradients(sampling_key, params, data)
        # The state carries the key, so rebuilding this for a new norm still gives fresh noise.
        mean, state = training.aggregator(noise_key, GRADIENT_NOISE, clip_norm, BATCH).update(
            grads, state, mask=mask
        )
        # Adding or removing an example moves this by 1.
        balance = jnp.sum(jnp.where(jax.vmap(optax.tree.norm)(grads) > clip_norm, 1, -1) * mask)
        noisy_balance = jaxcnd.privatize(count_key, balance, COUNT_NOISE)
        params = jax.tree.map(lambda p, g: p - digits.LEARNING_RATE * g, params, mean)
        return (
            params,
            state,
            clip_norm * jnp.exp(ADAPTATION_RATE * noisy_balance / BATCH),
        ), clip_norm

    params = digits.initial_params()
    state = training.aggregator(noise_key, GRADIENT_NOISE, clip_norm, BATCH).init(params)
    (params, _, _), norms = jax.lax.scan(
        step, (params, state, clip_norm), jax.random.split(loop_key, digits.STEPS)
    )
    return params, norms


def main():
    data, held_out = digits.load()
    params, norms = train(jax.random.key(0), data, 0.01)
    # Both releases see the same batch, so they are composed before they are subsampled.
    one_step = accounting.compose(GRADIENT_NOISE.tradeoff, COUNT_NOISE.tradeoff)
    spent = accounting.compose(accounting.subsample(one_step, digits.RATE), times=digits.STEPS)
    score, epsilon = digits.accuracy(params, held_out), spent.epsilon_at(digits.DELTA)
    print(f"clipping norm {norms[0]:.3f} -> {norms[-1]:.3f}, test accuracy {score:.3f}")
    print(f"epsilon {epsilon:.3f} at delta {digits.DELTA}, for gradients and counts together")
    return norms, score, epsilon


if __name__ == "__main__":
    main()
