"""Release how often each of 64 pixels is inked in scikit-learn's digits, at one pure epsilon.

One image can move every count by 1. Scalar noise must split epsilon among the counts, and
l-infinity noise need not. This is a simulation of the errors: it publishes nothing.

Run: python examples/marginals.py   (needs scikit-learn)
"""

import jax
import numpy as np
from sklearn.datasets import load_digits

import jaxcnd

EPSILON, REPEATS = 1.0, 2000


def main():
    inked = load_digits().data >= 8
    counts, (images, pixels) = inked.sum(axis=0), inked.shape
    noises = {
        "Tulap": jaxcnd.Tulap(EPSILON / pixels),
        "Laplace": jaxcnd.LaplaceNoise(scale=pixels / EPSILON),
        "l-infinity": jaxcnd.LinfNoise(EPSILON),
    }
    errors = {}
    print(f"{pixels} shares of {images:,} images at epsilon {EPSILON}. Errors, in points:")
    for name, noise in noises.items():
        draws = np.asarray(noise.sample(jax.random.key(0), (REPEATS, pixels)))
        released = (counts + draws) / images
        error = 100 * np.abs(released - counts / images)
        errors[name] = np.sqrt(np.mean(error**2)), np.mean(error.max(axis=1))
        print(f"{name:>10}: root mean square {errors[name][0]:.2f}, largest {errors[name][1]:.2f}")
    return errors


if __name__ == "__main__":
    main()
