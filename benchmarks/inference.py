"""p-values and intervals in float64, beside scipy.integrate.quad and OpenDP."""

import cmath
import itertools
import math
import warnings

import jax
import numpy as np
from harness import FLOAT64, at_least, at_most, heading, peak_megabytes, race, row
from opendp.extras.numpy.canonical import BinomialCND
from scipy import integrate

from jaxcnd import Tulap, stats

BATCH = 50_000


def quad_pvalue(x, n, y, m, epsilon, real=math, complex_=cmath):
    """The paper's integral. With Python's own scalar functions it is as lean as quad gets."""
    b, rate, statistic = math.exp(-epsilon), min(max((x + y) / (n + m), 0), 1), y / m - x / n

    def noisy_count(t, size):
        sine = real.sin(t / 2)
        noise = (1 - b) ** 2 / ((1 - b) ** 2 + 4 * b * sine**2) * sine / (t / 2)
        return (1 - rate + rate * complex_.exp(1j * t)) ** size * noise

    def integrand(t):
        return (
            complex_.exp(-1j * t * statistic) * noisy_count(t / m, m) * noisy_count(-t / n, n)
        ).imag / t

    with warnings.catch_warnings(action="ignore"):
        return 0.5 + integrate.quad(integrand, 0, np.inf, epsabs=1e-6, limit=200)[0] / math.pi


def noisy_counts(sizes, epsilon, count):
    exact = np.random.default_rng(0).binomial(np.array(sizes)[:, None], 0.5, (len(sizes), count))
    return exact + np.asarray(Tulap(epsilon).sample(jax.random.key(0), exact.shape))


def inversion():
    heading(
        f"{BATCH:,} inversion p-values",
        "n, m, epsilon",
        "us each",
        "times quad (math)",
        "times quad (NumPy)",
        "target",
        "compile s",
        "quad's worst error",
    )
    for n, m, epsilon in (30, 30, 0.1), (30, 30, 1.0), (10**6, 10**6, 0.1), (30, 40, 0.1):
        x, y = noisy_counts([n, m], epsilon, BATCH)
        few = list(zip(x[:100].tolist(), y[:100].tolist(), strict=True))

        def ours(x=x, n=n, y=y, m=m, epsilon=epsilon):
            return stats.two_proportion_test(x, n, y, m, Tulap(epsilon), "less").pvalue

        def peer(*modules, few=few, n=n, m=m, epsilon=epsilon):
            return [quad_pvalue(a, n, b, m, epsilon, *modules) for a, b in few]

        own, lean, plain, compiling = race(ours, peer, lambda peer=peer: peer(np, np), rounds=4)
        ratios = [time / len(few) / (own / BATCH) for time in (lean, plain)]
        target = at_least(ratios[0], 150) if (n, m, epsilon) == (30, 30, 0.1) else "none"
        row(
            f"{n:,}, {m:,}, {epsilon}",
            1e6 * own / BATCH,
            *ratios,
            target,
            compiling,
            float(np.abs(np.array(peer()) - ours()[:100]).max()),
        )


def binomial():
    heading(
        "Binomial, n = 1,000, Tulap(1, 1e-6)",
        "task",
        "us each",
        "times OpenDP",
        "target",
        "compile s",
    )
    noise, (z,) = Tulap(1.0, 1e-6), noisy_counts([1000], 1.0, 10_240)
    peers = [BinomialCND(value, 1.0, (1.0, 1e-6), 1000) for value in z[:5].tolist()]
    tasks = {
        "two-sided p-value": (
            z.size,
            lambda: stats.binomial_test(z, 1000, 0.5, noise),
            lambda: [p.p_value(0.5) for p in peers],
        ),
        "interval": (
            2048,
            lambda: stats.binomial_interval(z[:2048], 1000, noise),
            lambda: [p.confidence_interval(0.05) for p in peers],
        ),
    }
    for name, (count, *rivals) in tasks.items():
        ours, peer, compiling = race(*rivals, rounds=4)
        ratio = peer / len(peers) / (ours / count)
        row(name, 1e6 * ours / count, ratio, at_least(ratio, 100), compiling)

    heading("Growth of a binomial p-value's cost", "n", "us each", "us / sqrt(n)")
    for n in 10**3, 10**5, 10**7, 10**9:
        (z,) = noisy_counts([n], 1.0, 256)
        # Without jit, the shorter of these sums would run in NumPy.
        test = jax.jit(lambda z, n=n: stats.binomial_test(z, n, 0.5, noise))
        each = 1e6 * race(lambda z=z, test=test: test(z), rounds=2)[0] / z.size
        row(f"{n:,}", each, each / math.sqrt(n))


def one_at_a_time(calls=200):
    heading("One binomial p-value in a Python loop", "n", "x64", "us", "over OpenDP", "target")
    noise = Tulap(1.0, 1e-6)
    for n, x64 in itertools.product((30, 1000), (False, True)):
        values = noisy_counts([n], 1.0, calls)[0].tolist()
        peers = [BinomialCND(z, 1.0, (1.0, 1e-6), n) for z in values]

        def ours(values=values, n=n):
            return [float(stats.binomial_test(z, n, 0.5, noise).pvalue) for z in values]

        with jax.enable_x64(x64):
            own, peer, _ = race(ours, lambda peers=peers: [p.p_value(0.5) for p in peers], rounds=5)
        row(f"{n:,}", x64, 1e6 * own / calls, own / peer, at_most(own / peer, 3))


def memory():
    heading("A million p-values in one call", "test", "peak MB", "target")
    start = (
        FLOAT64 + "import numpy; x, y = numpy.random.default_rng(0).normal(15, 14, (2, 10**6))\n"
    )
    for call in (
        "two_proportion_test(x, 30, y, 30, jaxcnd.Tulap(0.1))",
        "binomial_test(x + 485, 1000, 0.5, jaxcnd.Tulap(0.1))",
    ):
        peak = peak_megabytes(f"{start}jaxcnd.stats.{call}.pvalue.block_until_ready()")
        row(call.partition("(")[0], peak, at_most(peak, 1000))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    inversion()
    binomial()
    one_at_a_time()
    memory()
