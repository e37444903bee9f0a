"""Two ways of asking one question agree. The questions are random, with fixed seeds."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy.stats import binom

from jaxcnd import ApproxDP, DiscreteCND, GaussianNoise, Tulap, stats

pytestmark = pytest.mark.usefixtures("float32")
OPPOSITE = {"less": "greater", "greater": "less", "two-sided": "two-sided"}
NOISES = {
    "whole": lambda epsilon: DiscreteCND(ApproxDP(epsilon)),
    "Tulap": Tulap,
    "Gaussian": GaussianNoise,
}


class Question(NamedTuple):
    """Sizes and rates are round, so that ties are common."""

    x: float
    n: int
    y: float
    m: int
    p: float
    true_p: float
    epsilon: float

    @classmethod
    def drawn(cls, seed, kind):
        rng = np.random.default_rng(seed)
        sizes, rates = rng.choice([20, 40, 100, 400], 2), rng.integers(1, 20, 2) / 20
        epsilon = float(rng.choice([0.5, 1.0, 2.0]))
        counts = rng.binomial(sizes, rates[0]) + rng.laplace(0, 1 / epsilon, 2)
        x, y = (counts.round() if kind == "whole" else counts).tolist()
        return cls(x, int(sizes[0]), y, int(sizes[1]), *rates.tolist(), epsilon)

    def of_failures(self):
        x, n, y, m, p, true_p, epsilon = self
        return Question(n - x, n, m - y, m, 1 - p, 1 - true_p, epsilon)

    def swapped(self):
        x, n, y, m, p, true_p, epsilon = self
        return Question(y, m, x, n, true_p, p, epsilon)


def one_group(q, kind, alternative):
    noise = NOISES[kind](q.epsilon)
    return (
        stats.binomial_test(q.x, q.n, q.p, noise, alternative).pvalue,
        stats.binomial_power(q.n, q.p, q.true_p, noise, 0.05, alternative),
        *stats.binomial_interval(q.x, q.n, noise, 0.9, alternative),
    )


def two_groups(q, kind, alternative, margin):
    noise, data = NOISES[kind](q.epsilon), q[:4]
    design = q.n, q.p, q.m, q.true_p
    return (
        stats.two_proportion_test(*data, noise, alternative, difference=margin).pvalue,
        stats.two_proportion_power(*design, noise, 0.05, alternative, difference=margin),
        *stats.two_proportion_interval(*data, noise, 0.9, alternative),
    )


def assert_agree(first, second, rtol=1e-5, atol=1e-6):
    np.testing.assert_allclose(np.array(first), np.array(second), rtol, atol)


def questions(kind, count):
    alternatives = [*OPPOSITE, "two-sided"]
    return [(Question.drawn(seed, kind), alternatives[~seed % 4]) for seed in range(count)]


@pytest.mark.slow
@pytest.mark.parametrize("kind", NOISES)
def test_successes_and_failures_in_one_group(kind):
    for q, alternative in questions(kind, 8):
        pvalue, power, low, high = one_group(q.of_failures(), kind, OPPOSITE[alternative])
        mirrored = pvalue, power, 1 - float(high), 1 - float(low)
        assert_agree(one_group(q, kind, alternative), mirrored)


@pytest.mark.parametrize("kind", NOISES)
def test_a_binomial_and_its_pmf(kind):
    for q, alternative in questions(kind, 4):
        noise = NOISES[kind](q.epsilon)
        null, truth = binom.pmf(np.arange(q.n + 1), q.n, [[q.p], [q.true_p]])
        pvalue = stats.exchangeable_test(q.x, null, noise, alternative).pvalue
        power = truth @ np.array(stats.exchangeable_rule(null, noise, 0.05, alternative))
        assert_agree(one_group(q, kind, alternative)[:2], (pvalue, power))


@pytest.mark.slow
@pytest.mark.parametrize("kind", NOISES)
def test_two_groups_swapped_or_counting_failures(kind):
    for (q, alternative), margin in zip(questions(kind, 3), [0.0, 0.1, -0.2], strict=True):
        pvalue, power, low, high = two_groups(q, kind, alternative, margin)
        for other in q.swapped(), q.of_failures():
            found = two_groups(other, kind, OPPOSITE[alternative], -margin)
            assert_agree((found[0], *found[2:]), (pvalue, -high, -low), 1e-3)
            assert_agree(found[1], power, atol=0.003)
        noise, sides = NOISES[kind](q.epsilon), (alternative, OPPOSITE[alternative])
        ratio, inverse = (
            np.array(stats.two_proportion_interval(*one[:4], noise, 0.9, side, measure="ratio"))
            for one, side in zip((q, q.swapped()), sides, strict=True)
        )
        with np.errstate(divide="ignore"):
            assert_agree(ratio, 1 / inverse[::-1], 1e-3)


@pytest.mark.parametrize("kind", ["whole", "Tulap"])
def test_ints_and_floats(kind):
    def answers(q):
        return *one_group(q, kind, "two-sided"), *two_groups(q, kind, "less", 0 * q.p)

    ints = Question(3, 40, 9, 100, 0, 1, 1)
    expected = answers(Question(*map(float, ints)))
    for convert in int, np.int8:
        np.testing.assert_array_equal(answers(Question(*map(convert, ints))), expected)


@pytest.mark.slow
def test_one_element_a_batch_and_jit():
    def answers(q):
        return one_group(q, "whole", "two-sided")

    singles = [Question.drawn(seed, "whole") for seed in range(24)]
    batch, expected = Question(*np.array(singles).T), np.array([*map(answers, singles)]).T
    noises = NOISES["whole"](batch.epsilon)
    assert_agree(stats.binomial_test(batch.x, batch.n, batch.p, noises).pvalue, expected[0])
    assert_agree(jax.jit(answers)(batch), expected, 2e-4, 1e-5)


@pytest.mark.slow
def test_one_element_a_batch_and_jit_for_two_groups():
    def pvalue(q):
        return stats.two_proportion_test(*q[:4], NOISES["whole"](q.epsilon)).pvalue

    singles = [Question.drawn(seed, "whole") for seed in range(12)]
    batch = Question(*np.array(singles).T)
    assert_agree(jax.jit(pvalue)(batch), [*map(pvalue, singles)], atol=4e-4)


@pytest.mark.slow
def test_one_thread_and_several():
    def answers(q):
        with jax.enable_x64(False):
            test = stats.two_proportion_test(*q[:4], shared)
            return test.pvalue, *one_group(q, "whole", "two-sided")

    shared, asked = Tulap(1.0), [Question.drawn(seed, "whole") for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(answers, asked))
    assert_agree(together, [*map(answers, asked)])
