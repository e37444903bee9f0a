"""Split one budget over 36 weighted queries by gradient descent through the accountant.

Run: python examples/split_budget.py
"""

import jax
import jax.numpy as jnp

import jaxcnd
from jaxcnd import accounting

EPSILON, DELTA, QUERIES = 1.0, 1e-6, 36


def spent(log_epsilons):
    queries = jaxcnd.LaplaceDP(jnp.exp(log_epsilons))
    return accounting.compose(queries, schedule=True).epsilon_at(DELTA)


def error(log_epsilons):
    """The mean squared error, with the last query a hundred times as important as the first."""
    weights = jnp.geomspace(0.1, 10, QUERIES)
    return jnp.mean(weights * jaxcnd.LaplaceNoise(jnp.exp(log_epsilons)).variance())


def main(steps=12):
    spent_and_slopes = jax.jit(jax.value_and_grad(spent))

    def on_budget(shares):
        return shares + accounting.calibrate(
            lambda shift: spent_and_slopes(shares + shift)[0], EPSILON, (-5, -2)
        )

    shares = jnp.zeros(QUERIES)
    equal = current = on_budget(shares)
    for _ in range(steps):
        epsilon, cost = spent_and_slopes(current)
        gain = jax.grad(error)(current)
        # The gradient of the log error along the budget. Each query steps relative to its cost.
        slope = gain / error(current) - gain.sum() / error(current) * cost / cost.sum()
        current -= 0.2 * jnp.tanh(slope * cost.sum() / cost) + jnp.log(epsilon / EPSILON)
    best = on_budget(current - current.mean())
    for name, split in ("equal split", equal), ("optimised", best):
        print(
            f"{name}: weighted error {error(split):.0f} at epsilon {spent_and_slopes(split)[0]:.4f}"
        )
    return error(equal), error(best), jnp.exp(best)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
