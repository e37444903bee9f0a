"""Sampling, beside jax.random.normal, NumPy, SciPy and a literal loop.

The arguments choose among the tables ``noises``, ``peers``, ``keys``, ``secure`` and ``recursion``.
The default is all of them.
"""

import sys
import warnings
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from harness import at_least, at_most, heading, once, race, row
from jax.scipy.special import ndtr, ndtri
from scipy import special
from scipy.stats.sampling import NumericalInversePolynomial

from jaxcnd import (
    CND,
    CustomTradeoff,
    GaussianDP,
    GaussianNoise,
    LaplaceDP,
    LaplaceNoise,
    LinfNoise,
    LogConcaveCND,
    PiecewiseLinear,
    Tulap,
    kernels,
    secure_key,
)

DRAWS, KEY = 4_000_000, jax.random.key(0)
GENERATORS = {
    "threefry2x32": None,
    "threefry4x32": 1.15,
    "philox2x32": 1.15,
    "philox4x32": 1.15,
    "rbg": None,
}
"""Each with its target, over ``jax.random.normal`` with the same key."""
KNOTS = [0, 0.1, 0.5, 1], [1, 0.5, 0.1, 0]


def gaussian(alpha, mu):
    return ndtr(ndtri(1 - alpha) - mu)


def logistic(alpha, shift):
    return (1 - alpha) / (1 + alpha * jnp.expm1(shift))


def logistic_family(t, shift):
    return CustomTradeoff(logistic, t * shift)


def gaussian_family(t, mu):
    return GaussianDP(t * mu)


def vectors(size):
    """``LinfNoise``, asked for a number of elements as scalar noise is."""
    noise = LinfNoise(1.0)
    return SimpleNamespace(sample=lambda key, draws: noise.sample(key, (draws // size, size)))


def memory_ratio(noise, draws):
    memory = jax.jit(lambda key: noise.sample(key, draws)).lower(KEY).compile().memory_analysis()
    return 1 + memory.temp_size_in_bytes / memory.output_size_in_bytes


def against_normal():
    # Float64 needs polynomials twice as long.
    smooth, kinked = (2, 2) if jax.config.jax_enable_x64 else (0.8, 1.3)
    cases = {
        "Tulap(1)": (Tulap(1.0), 1.5),
        "Tulap(0.001, 1e-6)": (Tulap(1e-3, 1e-6), 1.5),
        "LaplaceNoise(0.1)": (LaplaceNoise(0.1), 1.5),
        "CND(LaplaceDP(0.1))": (CND(LaplaceDP(0.1)), 1.5),
        "GaussianNoise(0.1)": (GaussianNoise(0.1), 1.5),
        "CND(GaussianDP(0.1))": (CND(GaussianDP(0.1)), 2.5),
        "tabulated, Gaussian callable": (CND(CustomTradeoff(gaussian, 0.1)).tabulate(), smooth),
        "tabulated, logistic callable": (CND(CustomTradeoff(logistic, 0.5)).tabulate(), smooth),
        "tabulated, 4 knots": (CND(PiecewiseLinear(*KNOTS)).tabulate(), kinked),
        "LogConcaveCND, Gaussian family": (LogConcaveCND(gaussian_family, 0.1), 1.5),
        "LogConcaveCND, logistic callable": (LogConcaveCND(logistic_family, 0.5), 1.5),
        **{f"LinfNoise, d = {size}": (vectors(size), 1) for size in (2, 10, 1000)},
    }
    heading(
        f"{DRAWS:,} draws in {jnp.zeros(()).dtype}",
        "noise",
        "ms",
        "/ normal",
        "target",
        "compile s",
        "memory / output",
        "time per draw at 40M / at 4M",
    )
    for name, (noise, target) in cases.items():
        ours, normal, compiling = race(
            lambda n=noise: n.sample(KEY, DRAWS), lambda: jax.random.normal(KEY, (DRAWS,))
        )
        large, _ = race(lambda n=noise: n.sample(KEY, 10 * DRAWS), rounds=2)
        memory = max(memory_ratio(noise, draws) for draws in (DRAWS, 10 * DRAWS))
        row(
            name,
            1e3 * ours,
            ours / normal,
            at_most(ours / normal, target),
            compiling,
            memory,
            large / ours / 10,
        )


def against_peers():
    heading("Peers", "ours", "peer", "times as fast", "target")
    rng, p = np.random.default_rng(0), -np.expm1(-1.0)
    ours, peer, _ = race(
        lambda: Tulap(1.0).sample(KEY, DRAWS),
        lambda: rng.geometric(p, DRAWS) - rng.geometric(p, DRAWS) + rng.uniform(-0.5, 0.5, DRAWS),
        rounds=3,
    )
    row("Tulap(1)", "NumPy geometric - geometric + uniform", peer / ours, at_least(peer / ours, 1))

    noise = CND(GaussianDP(0.1))
    table = noise.tabulate()
    with warnings.catch_warnings(action="ignore"):
        inverse = NumericalInversePolynomial(
            SimpleNamespace(pdf=lambda x: density(x, 0.1)),
            center=0,
            domain=(-100, 100),
            u_resolution=1e-9,
            random_state=rng,
        )
    ours, peer, _ = race(lambda: table.sample(KEY, DRAWS), lambda: inverse.rvs(DRAWS), rounds=3)
    row("tabulated", "SciPy NumericalInversePolynomial", peer / ours, "none")

    building = once(CND(CustomTradeoff(gaussian, 0.11)).tabulate)
    print(
        f"\nA table for a new parameter of a callable builds in {building:.2f} s "
        f"({at_most(building, 1)})."
    )


def with_each_key():
    noises = {
        "GaussianNoise(0.1)": GaussianNoise(0.1),
        "CND(GaussianDP(0.1))": CND(GaussianDP(0.1)),
        "Tulap(1)": Tulap(1.0),
    }
    # Inside a caller's jit, XLA keeps to 256-bit vectors even if the CPU has wider ones.
    inside_jit = jax.jit(lambda noise, key: noise.sample(key, DRAWS))
    calls = {}
    for generator in GENERATORS:
        key = jax.random.key(0, impl=generator)
        calls[generator, "normal"] = partial(jax.random.normal, key, (DRAWS,))
        for name, noise in noises.items():
            calls[generator, name] = partial(noise.sample, key, DRAWS)
            calls[generator, name, "jit"] = partial(inside_jit, noise, key)
    times = dict(zip(calls, race(*calls.values(), rounds=9)[:-1], strict=True))
    fastest = min(times[generator, "normal"] for generator in GENERATORS)

    heading(
        f"{DRAWS:,} draws in {jnp.zeros(()).dtype}, with each key",
        "key",
        "draws",
        "ms",
        "/ normal",
        "target",
        "/ fastest normal",
        "inside jit / normal",
        "inside jit / fastest normal",
    )
    for generator, target in GENERATORS.items():
        normal = times[generator, "normal"]
        row(generator, "jax.random.normal", 1e3 * normal, "", "", normal / fastest, "", "")
        for name in noises:
            ours, traced = times[generator, name], times[generator, name, "jit"]
            verdict = at_most(ours / normal, target) if target else "none"
            ratios = ours / fastest, traced / normal, traced / fastest
            row(generator, name, 1e3 * ours, ours / normal, verdict, *ratios)


def with_a_secure_key():
    columns = "call", "ms", "over normal", "target", "memory", "target", "compile s"
    heading(f"{DRAWS:,} float32 Gaussian draws with a secure key", *columns)
    key, noise = secure_key(), GaussianNoise(1.0)
    normal = jax.jit(lambda key: jax.random.normal(key, (DRAWS,)))
    traced = jax.jit(lambda key: noise.sample(key, DRAWS))
    memory = traced.lower(key).compile().memory_analysis().temp_size_in_bytes / (4 * DRAWS)
    jax.clear_caches()
    calls = {"direct": lambda: noise.sample(key, DRAWS), "inside `jit`": lambda: traced(key)}
    for name, call in calls.items():
        ours, theirs, compiling = race(call, lambda: normal(KEY), rounds=15)
        speed = ours / theirs, at_most(ours / theirs, 2)
        row(name, 1e3 * ours, *speed, memory, at_most(memory, 2), compiling)


def against_literal_loop():
    title = f"{DRAWS:,} quantiles in {jnp.zeros(()).dtype}, beside a literal vmap(while_loop)"
    heading(title, "ours", "ms", "times as fast", "target", "compile s")
    f, u = GaussianDP(0.1), jax.random.uniform(KEY, (DRAWS,), minval=1e-7, maxval=1 - 1e-7)
    ours, peer, compiling = race(
        lambda: kernels.quantile(f, u), lambda: literal_quantile(u, 0.1), rounds=2
    )
    row("kernels.quantile", 1e3 * ours, peer / ours, at_least(peer / ours, 3), compiling)


def density(x, mu):
    k, height = round(abs(x)), special.erf(mu / np.sqrt(8))
    z = special.ndtri(0.5 + height * (k - abs(x)))
    return height * np.exp(k * mu * (z - k * mu / 2))


@jax.jit
def literal_quantile(u, mu):
    c = ndtr(-mu / 2)

    def step(state):
        u, shift = state
        beta = gaussian(jnp.where(u < c, u, 1 - u), mu)
        return jnp.where(u < c, 1 - beta, beta), shift + jnp.where(u < c, -1, 1)

    def one(u):
        # The bound stops the float32 lanes that rounding would stall for ever.
        u, shift = jax.lax.while_loop(
            lambda s: ((s[0] < c) | (s[0] > 1 - c)) & (abs(s[1]) < 55), step, (u, 0 * u)
        )
        return (u - 0.5) / (1 - 2 * c) + shift

    return jax.vmap(one)(u)


TABLES = {
    "noises": against_normal,
    "peers": against_peers,
    "keys": with_each_key,
    "secure": with_a_secure_key,
    "recursion": against_literal_loop,
}


def main(*wanted):
    # TPUs have no float64.
    for x64 in [False] if jax.default_backend() == "tpu" else [False, True]:
        for name in wanted or TABLES:
            # In float64 every key's generator is called once for each draw.
            if not (x64 and name in ("keys", "secure")):
                with jax.enable_x64(x64):
                    TABLES[name]()


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(TABLES):
        sys.exit(__doc__)
    main(*sys.argv[1:])
