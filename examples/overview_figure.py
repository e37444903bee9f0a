"""Draw the README's figure: noise for a guarantee, and the best attack on it, measured.

Run: python examples/overview_figure.py docs/figures/overview.png   (needs the plot extra)
"""

import sys

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxcnd


def main(path):
    f = jaxcnd.ApproxDP(1.0)
    noise, x = jaxcnd.CND(f), np.linspace(-4, 5, 1801)
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    figure.suptitle("Canonical noise meets its guarantee exactly")

    for shift, label in (0, "count + noise"), (1, "with one more person"):
        left.fill_between(x, noise.pdf(x - shift), alpha=0.45, label=label)
    left.set(xlabel="released value - count", ylabel="density", ylim=(0, 0.56), xlim=(-4, 5))
    left.legend(frameon=False, loc="upper right")

    draws, cuts = noise.sample(jax.random.key(0), (100_000, 1)), np.linspace(-2.5, 3.5, 19)
    false_alarms, misses = (draws > cuts).mean(axis=0), (draws + 1 <= cuts).mean(axis=0)
    jaxcnd.plot.tradeoff(f, labels=["the guarantee, epsilon = 1"], ax=right, color="black")
    right.plot(false_alarms, misses, "o", color="tab:red", label="best attack, measured")
    right.set(xlabel="false alarms (type I error)", ylabel="misses (type II error)")
    right.legend(frameon=False, fontsize="small")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(sys.argv[1])
