"""Laplace and Gaussian noise are released exactly."""

import collections
import contextlib
import random
import secrets
from fractions import Fraction

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from jaxcnd import GaussianNoise, LaplaceNoise, release
from jaxcnd.exact import _smooth, _uniforms
from jaxcnd.exact._ratios import exactly
from jaxcnd.exact._uniforms import Entropy, floors, rounded

pytestmark = pytest.mark.filterwarnings("ignore:Without norm")
each_noise = pytest.mark.parametrize("noise", [LaplaceNoise, GaussianNoise])
LAWS = {LaplaceNoise: stats.laplace, GaussianNoise: stats.norm}


@pytest.fixture
def reseed(monkeypatch):
    def reseed():
        monkeypatch.setattr(secrets, "randbits", random.Random(0).getrandbits)

    reseed()
    return reseed


class Digits(Entropy):
    def __init__(self, next_digit, width=1):
        super().__init__()
        self.next_digit, self.width = next_digit, width

    def digits(self, count):
        return np.array([self.next_digit(self.width) for _ in range(count)], np.uint64)


def ratio(*parts):
    return exactly("x", [Fraction(*parts)])


class Unsettled(Exception):
    pass


def settled_chances(run, length):
    """Return each output's chance of coming from a bit string of at most this length."""
    chances, prefixes = collections.Counter(), [[]]
    while prefixes:
        prefix, read = prefixes.pop(), []

        def random_bits(_, prefix=prefix, read=read):
            if len(read) == length:
                raise Unsettled
            if len(read) >= len(prefix):
                prefixes.append([*read, 1])
            read.append(prefix[len(read)] if len(read) < len(prefix) else 0)
            return read[-1]

        with contextlib.suppress(Unsettled):
            output = run(random_bits)
            chances[output] += 2.0 ** -len(read)
    return chances


def laplace_cdf(x):
    return mp.exp(x) / 2 if x < 0 else 1 - mp.exp(-x) / 2


def one_proposal(entropy, count):
    """Later proposals repeat the first, and would only use up the string."""
    sizes, is_kept = _smooth.propose_half_normal(entropy, count)
    if not is_kept:
        raise Unsettled
    return sizes


@pytest.mark.parametrize(
    ("length", "share"), [(11, 0.75), pytest.param(15, 0.89, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    ("sizes", "cdf", "kept"),
    [
        (_smooth.exponential, laplace_cdf, 1),
        (one_proposal, mp.ncdf, -mp.expm1(-0.5) * mp.sqrt(mp.pi / 2)),
    ],
    ids=["laplace", "gaussian"],
)
def test_enumerated_bit_strings_rise_to_the_exact_probabilities(sizes, cdf, kept, length, share):
    def run(random_bits):
        entropy = Digits(random_bits)
        return rounded(entropy, ratio(1, 2), ratio(2), sizes(entropy, 1)).item()

    chances = settled_chances(run, length)
    exact = {k: kept * (cdf(mp.mpf(k) / 2) - cdf(mp.mpf(k - 1) / 2)) for k in chances}
    assert len(chances) >= 6 and all(chances[k] <= exact[k] for k in chances)
    assert chances[0] == chances[1] >= share * exact[0]


@pytest.mark.slow
@pytest.mark.parametrize("p", [1, 1 / 2])
def test_the_chance_of_surviving_is_an_exponential(p):
    def run(random_bits):
        entropy, digits = Digits(random_bits), iter([0, 1, 1])
        three_eighths = Digits(lambda _: next(digits, 0)).uniforms(1)
        gate = None if p == 1 else lambda places: entropy.coins(places.size)
        return _smooth.survive(entropy, 1, three_eighths, gate).item()

    chances = settled_chances(run, 16)
    assert chances[True] <= mp.exp(-p * 3 / 8) <= 1 - chances[False]
    assert chances.total() > 0.98


def test_the_last_rounding_reads_as_many_digits_as_it_needs():
    def run(random_bits):
        uniform = _smooth.Sizes(np.zeros(1, int), Digits(random_bits).uniforms(1))
        return floors(ratio(-2), ratio(7, 3), uniform).item()

    assert settled_chances(run, 40) == pytest.approx({0: 1 / 7, -1: 3 / 7, -2: 3 / 7}, abs=1e-11)


@pytest.mark.parametrize(
    "sizes, law", [(_smooth.exponential, stats.laplace), (_smooth.half_normal, stats.norm)]
)
def test_a_batch_in_which_most_comparisons_tie_keeps_each_numbers_digits(sizes, law):
    entropy = Digits(random.Random(0).getrandbits)
    draws = rounded(entropy, ratio(0), ratio(1000), sizes(entropy, 2000)).astype(float)
    assert stats.kstest(draws / 1000, law.cdf).pvalue > 1e-3


@each_noise
@pytest.mark.parametrize("size", [30_000, pytest.param(1_000_000, marks=pytest.mark.slow)])
def test_goodness_of_fit(noise, size, reseed):
    levels = np.r_[0, 0.003, 0.02, np.linspace(0.05, 0.95, 19), 0.98, 0.997, 1]
    ranks = LAWS[noise](7, 300).cdf(release(np.full(size, 7), noise(0.01), 3))
    assert stats.chisquare(np.histogram(ranks, levels)[0], size * np.diff(levels)).pvalue > 1e-3


@each_noise
def test_whole_noise_is_the_rounded_law(noise, reseed):
    draws = release(np.full(3000, 2**60), noise(1.5), 2, whole=True) - 2**60
    expected = np.diff(np.r_[0, LAWS[noise](0, 2 / 1.5).cdf(np.arange(-2.5, 3)), 1])
    assert stats.chisquare(np.bincount(np.clip(draws, -3, 3) + 3), 3000 * expected).pvalue > 1e-3


@each_noise
@pytest.mark.parametrize(
    "shift",
    [0.1, 3, 1e-9, 1e12, np.float32(0.1), np.float16(0.3), jnp.bfloat16(0.3), [np.float32(7)]],
    ids=repr,
)
def test_only_the_exact_ratio_of_sensitivity_to_shift_matters(noise, shift, reseed, float32):
    """So the noise has no steps, and no reciprocal is rounded: that would show in 200 bits."""
    stored = Fraction(np.asarray(shift, float).item())
    draws = release([0, 0, 0], noise(shift), 2**200 * stored, whole=True)
    reseed()
    assert draws.tolist() == release([0, 0, 0], noise(1), 2**200, whole=True).tolist()
    assert len({draw % 2**100 for draw in draws}) == 3


@each_noise
def test_a_batch_of_noises_lands_on_the_grid(noise, reseed):
    draws = release(np.full((400, 2), 0.1), noise([0.1, 10.0]))
    np.testing.assert_allclose(draws.std(axis=0), LAWS[noise].std() * np.array([10, 0.1]), 0.2)
    assert set(np.ravel(draws * 2**32 % 2)) == {0, 1}


@each_noise
def test_the_grid_does_not_round_sharp_noise_away(noise, reseed):
    assert stats.kstest(release(np.zeros(300), noise(1e15)) * 1e15, LAWS[noise].cdf).pvalue > 1e-3


def test_the_tails_are_not_cut_off():
    # A try of 9 is followed by 5 and 7, an odd run, and is refused. The last try, 1/2, is kept.
    string = iter([*[9, 5, 7] * 1000, 2**63, 2**63 + 1, 1])
    entropy = Digits(lambda _: next(string), 64)
    assert rounded(entropy, ratio(0), ratio(2), _smooth.exponential(entropy, 1)) == 2001


@each_noise
@pytest.mark.parametrize("bit", [0, 1])
def test_a_stuck_source_is_refused(noise, bit, monkeypatch):
    monkeypatch.setattr(_uniforms, "_MOST_TURNS", 100)
    monkeypatch.setattr(secrets, "randbits", lambda bits: bit * (2**bits - 1))
    with pytest.raises(RuntimeError, match="not random"):
        release(0, noise(1.0))


@each_noise
@pytest.mark.parametrize("shift", [np.inf, np.nan, 0.0, -1.0])
def test_a_bad_shift_that_skipped_its_check_is_refused(noise, shift):
    with pytest.raises(ValueError, match="must be positive and finite"):
        release(7, jax.tree.map(lambda _: shift, noise(1.0)))
