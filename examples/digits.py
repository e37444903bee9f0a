"""Train a classifier on scikit-learn's digits with DP-SGD, at a target epsilon.

The dataset's size is treated as public: the expected batch size depends on it.

Run: python examples/digits.py   (needs the training extra and scikit-learn)
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats
from sklearn.datasets import load_digits

import jaxcnd
from jaxcnd import training

EPSILON, DELTA = 3.0, 1e-5
EXAMPLES, RATE, STEPS, CLIP_NORM, LEARNING_RATE = 1400, 0.1, 200, 1.0, 1.0
# A fixed shape for jit, which a Poisson batch overflows with a chance under 1e-20.
BATCH_SLOTS = int(stats.binom.isf(1e-15, EXAMPLES, RATE)) + 30


def load():
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    images, labels = jnp.asarray(images[order] / 16 - 0.3), jnp.asarray(labels[order])
    return (images[:EXAMPLES], labels[:EXAMPLES]), (images[EXAMPLES:], labels[EXAMPLES:])


def initial_params():
    return {"weights": jnp.zeros((64, 10)), "bias": jnp.zeros(10)}


def logits(params, image):
    return image @ params["weights"] + params["bias"]


def loss(params, image, label):
    return optax.softmax_cross_entropy_with_integer_labels(logits(params, image), label)


def accuracy(params, data):
    images, labels = data
    return float(jnp.mean(logits(params, images).argmax(axis=-1) == labels))


def poisson_gradients(key, params, data):
    """Return per-example gradients for a Poisson batch, and the mask of its filled slots."""
    chosen = jax.random.bernoulli(key, RATE, (EXAMPLES,))
    (index,) = jnp.nonzero(chosen, size=BATCH_SLOTS)
    grads = jax.vmap(jax.grad(loss), (None, 0, 0))(params, *(column[index] for column in data))
    return grads, jnp.arange(BATCH_SLOTS) < chosen.sum()


def train(key, optimizer, data):
    def step(carry, key):
        params, state = carry
        grads, mask = poisson_gradients(key, params, data)
        updates, state = optimizer.update(grads, state, params, mask=mask)
        return (optax.apply_updates(params, updates), state), None

    params = initial_params()
    return jax.lax.scan(step, (params, optimizer.init(params)), jax.random.split(key, STEPS))[0][0]


@jax.jit
def train_privately(key, noise, data):
    sampling_key, noise_key = jax.random.split(key)
    aggregate = training.aggregator(noise_key, noise, CLIP_NORM, RATE * EXAMPLES)
    return train(sampling_key, optax.chain(aggregate, optax.sgd(LEARNING_RATE)), data)


def main():
    noise = training.least_noise(jaxcnd.ApproxDP(EPSILON, DELTA), RATE, STEPS)
    spent = training.guarantee(noise, RATE, STEPS)
    data, held_out = load()
    # The seed is fixed to make the example repeatable. A real run uses jaxcnd.secure_key().
    score = accuracy(train_privately(jax.random.key(0), noise, data), held_out)
    print(f"noise multiplier {noise.sigma:.3f}, test accuracy {score:.3f}")
    print(f"epsilon {spent.epsilon_at(DELTA):.4f} at delta {DELTA}; neighbours {spent.neighbours}")
    return noise, score


if __name__ == "__main__":
    main()
