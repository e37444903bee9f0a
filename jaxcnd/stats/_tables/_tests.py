"""Goodness of fit, independence and equal rates, for tables of noisy counts.

Runs in NumPy or JAX.
"""

from __future__ import annotations

import math
import warnings
from typing import Any, Literal

import numpy as np
from jax import Array

from jaxcnd._checks import (
    POSITIVE,
    Real,
    broadcastable,
    prng_key,
    real,
    require_same_labels,
    static_count,
)
from jaxcnd._jax import derivatives, entry, precision, pytrees
from jaxcnd._jax.backend import xp
from jaxcnd._jax.derivatives import poison
from jaxcnd._math import bits
from jaxcnd.noise import LinfNoise, Noise, as_added, cube_of, tail_of
from jaxcnd.stats._shared._arguments import (
    PMF,
    CountNoise,
    check_counts,
    check_size,
    check_whole,
    plausible_reach,
    valid_count,
    valid_size,
)
from jaxcnd.stats._shared._precision import precision_for
from jaxcnd.stats._shared._result import TestResult
from jaxcnd.stats._tables._nulls import EqualRates, Fit, Independence, Null
from jaxcnd.stats._tables._simulate import CellNoise, statistic_and_pvalue

Hypothesis = Literal["fit", "independence", "equal rates"]
_AXES = {"fit": (-1,), "independence": (-2, -1), "equal rates": (-1,)}
_LARGEST_CELL = 1e12
"""Past this, float32's rounding nears a count's spread."""
_TOTAL_ROUNDING = 1e-6
_FEWEST_REPLICATES, _MOST_REPLICATES = 19, 10**7
"""Fewer could never reject at 5%. More would pass the resolution of the uniform draws."""
_NUMPY_CELLS, _NUMPY_OVERHEAD = 1 << 20, 1500
"""NumPy simulates this many cells in about half a second. Each cell costs this many replicates."""
_ON_ACCELERATOR = 1 << 22
"""The cells that an accelerator simulates together, over several tables."""


def goodness_of_fit_test(
    key: Array,
    noisy_counts: Real,
    p: Real,
    noise: CountNoise | LinfNoise,
    *,
    n: Real | None = None,
    sensitivity: Real = 1,
    replicates: int = 999,
) -> TestResult:
    """Test whether noisy counts come from a multinomial distribution with probabilities ``p``.

    Args:
        key: A JAX key for the simulation. It need not be secret, but choose it before you look.
        noisy_counts: The counts with their noise, on a last axis. Other axes are a batch.
        p: Each cell's probability under the null hypothesis, on a last axis.
        noise: The noise of which each cell has its own draw, or a ``LinfNoise`` for them all. An
            array of parameters broadcasts against the cells, so each may have its own.
        n: The true total, if it is public. With None it is estimated from the noisy counts.
        sensitivity: The factor by which the noise was multiplied, as in ``release``.
        replicates: How many tables to simulate, at least 19. The least p-value is one over one more
            than this.

    Returns:
        A ``TestResult``, whose ``error`` is the p-value's Monte Carlo standard error. Without
        noise the statistic is Pearson's chi-square.

    Guarantee:
        With ``n`` the test is exact: it rejects a true null with at most the chance of its level.
        Without, it is approximate, and docs/tables.md has its measured size. This is
        post-processing, so it spends no privacy.

    References:
        Kifer and Rogers, arXiv 1610.07662, for the statistic.

    Examples:
        >>> counts, noise = [71.3, 22.8, 4.1], jaxcnd.LaplaceNoise(scale=2)
        >>> test = jaxcnd.stats.goodness_of_fit_test
        >>> print(f"{test(jax.random.key(0), counts, [0.5, 0.3, 0.2], noise, n=100).pvalue:.3f}")
        0.001
    """
    require_same_labels(noisy_counts=noisy_counts, p=p)
    cells, p = _check_cells("noisy_counts", noisy_counts, 1), PMF.check("p", p)
    if np.shape(p)[-1] != cells.shape[-1]:
        raise ValueError(
            f"p must have a probability for each of the {cells.shape[-1]} cells, got "
            f"{np.shape(p)[-1]}."
        )
    given = {"noisy_counts": cells, "p": p, **_check_total(n, 1)}
    return _run("fit", key, given, noise, sensitivity, replicates)


def independence_test(
    key: Array,
    noisy_table: Real,
    noise: CountNoise | LinfNoise,
    *,
    n: Real | None = None,
    sensitivity: Real = 1,
    replicates: int = 999,
) -> TestResult:
    """Test whether the rows and the columns of a table of noisy counts are independent.

    Args:
        key: A JAX key for the simulation. It need not be secret, but choose it before you look.
        noisy_table: The counts with their noise, on the last two axes. Others are a batch.
        noise: The noise of which each cell has its own draw, or a ``LinfNoise`` for them all. An
            array of parameters broadcasts against the cells, so each may have its own.
        n: The true total, if it is public. With None it is estimated from the noisy table.
        sensitivity: The factor by which the noise was multiplied, as in ``release``.
        replicates: How many tables to simulate, at least 19. The least p-value is one over one more
            than this.

    Returns:
        A ``TestResult``, whose ``error`` is the p-value's Monte Carlo standard error. Without
        noise the statistic is Pearson's chi-square.

    Guarantee:
        The null is estimated from the noisy margins, so the test is approximate. docs/tables.md has
        its measured size. This is post-processing, so it spends no privacy.

    References:
        Kifer and Rogers, arXiv 1610.07662, for the minimum chi-square with noise.

    Examples:
        >>> table, noise = [[61.2, 18.9, -1.4], [20.3, 71.7, 12.5]], jaxcnd.LaplaceNoise(scale=2)
        >>> print(f"{jaxcnd.stats.independence_test(jax.random.key(0), table, noise).pvalue:.3f}")
        0.001
    """
    given = {"noisy_table": _check_cells("noisy_table", noisy_table, 2), **_check_total(n, 2)}
    return _run("independence", key, given, noise, sensitivity, replicates)


def proportions_test(
    key: Array,
    noisy_counts: Real,
    sizes: Real,
    noise: CountNoise | LinfNoise,
    *,
    sensitivity: Real = 1,
    replicates: int = 999,
) -> TestResult:
    """Test whether several groups have the same rate, from a noisy count in each.

    Args:
        key: A JAX key for the simulation. It need not be secret, but choose it before you look.
        noisy_counts: Each group's count with its noise, on a last axis. Other axes are a batch.
        sizes: Each group's size, which is public. A group of size 0 is left out.
        noise: The noise of which each cell has its own draw, or a ``LinfNoise`` for them all. An
            array of parameters broadcasts against the cells, so each may have its own.
        sensitivity: The factor by which the noise was multiplied, as in ``release``.
        replicates: How many tables to simulate, at least 19. The least p-value is one over one more
            than this.

    Returns:
        A ``TestResult``, whose ``error`` is the p-value's Monte Carlo standard error. Without
        noise the statistic is Pearson's chi-square.

    Guarantee:
        The common rate is estimated from the noisy counts, so the test is approximate.
        docs/tables.md has its measured size. This is post-processing, so it spends no privacy.

    References:
        Kifer and Rogers, arXiv 1610.07662, for the minimum chi-square with noise.

    Examples:
        >>> counts, noise = [12, 19, 58], jaxcnd.DiscreteGaussian(2.0)
        >>> result = jaxcnd.stats.proportions_test(jax.random.key(0), counts, [90, 100, 110], noise)
        >>> print(f"{result.pvalue:.3f}")
        0.001
    """
    require_same_labels(noisy_counts=noisy_counts, sizes=sizes)
    cells = _check_cells("noisy_counts", noisy_counts, 1)
    given = {"noisy_counts": cells, "sizes": check_size("sizes", sizes, may_be_zero=True)}
    return _run("equal rates", key, given, noise, sensitivity, replicates)


def _check_cells(name: str, value: Real, axes: int) -> Array:
    cells = real(name, value)
    if np.ndim(cells) < axes or min(cells.shape[-axes:]) < 2:
        wanted = "two cells on its last axis" if axes == 1 else "two rows and two columns"
        raise ValueError(f"{name} must have at least {wanted}, got shape {np.shape(cells)}.")
    return cells


def _check_total(n: Real | None, axes: int) -> dict[str, Any]:
    """Give a total the axes of its table, so that all the arguments broadcast together."""
    if n is None:
        return {}
    n = check_size("n", n, may_be_zero=True)
    return {"n": n[..., *[None] * axes] if np.ndim(n) else n}


def _run(
    hypothesis: Hypothesis,
    key: Array,
    given: dict[str, Any],
    noise: Any,
    sensitivity: Real,
    replicates: int,
) -> TestResult:
    """``given`` has the noisy cells, and then the rest of the null."""
    replicates = static_count("replicates", replicates, most=_MOST_REPLICATES)
    if replicates < _FEWEST_REPLICATES:
        raise ValueError(f"replicates must be at least 19 to reject at 5%, got {replicates}.")
    (name, cells), *_ = given.items()
    if is_joint := isinstance(noise, LinfNoise):
        if np.ndim(noise.epsilon) or np.ndim(POSITIVE.check("sensitivity", sensitivity)):
            raise ValueError("With LinfNoise, epsilon and sensitivity must each be one number.")
        noise = cube_of(noise)
    noise = as_added(noise, sensitivity)
    broadcastable(**given, noise=noise)
    check_whole(name, cells, noise)
    if not is_joint:
        _warn_if_implausible(hypothesis, given, noise)
    words: Any = bits.threefry_words(prng_key(key))
    words = np.asarray(words) if precision.is_local(words) else words
    args = derivatives.not_differentiable(
        (words[0], words[1], noise, *given.values()), "A Monte Carlo p-value", "any argument"
    )
    most = _NUMPY_CELLS // (replicates + _NUMPY_OVERHEAD)
    sizes = [given[x] for x in ("n", "sizes") if x in given]
    if precision.is_local(args):
        sizes.append(np.nan_to_num(np.asarray(cells)))
    return entry.run(
        _test,
        *args,
        precision=precision_for(args, data=[cells], sizes=sizes, numpy_up_to=most),
        numpy_up_to=most,
        hypothesis=hypothesis,
        is_joint=is_joint,
        replicates=replicates,
    )


def _warn_if_implausible(hypothesis: Hypothesis, given: dict[str, Any], noise: Noise) -> None:
    (name, cells), *_ = given.items()
    if "sizes" in given:
        check_counts([noise], **{name: (cells, given["sizes"])})
    if "n" not in given or not precision.is_local(given, noise):
        return
    cells, reach = np.broadcast_arrays(np.asarray(cells, np.float64), plausible_reach(noise))
    total, most = (x.sum(_AXES[hypothesis], keepdims=True) for x in (cells, reach))
    if np.any(abs(total - given["n"]) > most + _TOTAL_ROUNDING * abs(total)):
        warnings.warn(
            f"The total of {name} is further from n than this noise can explain. Check that n is "
            "the true total, and that this is the noise that was added.",
            stacklevel=4,
        )


def _test(
    first_word: Array,
    second_word: Array,
    noise: Noise,
    cells: Array,
    *rest: Array,
    hypothesis: Hypothesis,
    is_joint: bool,
    replicates: int,
) -> TestResult:
    shape, axes = pytrees.batch_shape(noise, cells, *rest), len(_AXES[hypothesis])
    batch, size = shape[:-axes], math.prod(shape[-axes:])
    if not math.prod(batch):
        nothing = xp.zeros(batch, cells.dtype)
        return TestResult(nothing, nothing, nothing, nothing > 0)
    tail = tail_of(noise, cells)
    is_valid = valid_count(tail, cells) & (xp.abs(cells) <= _LARGEST_CELL)
    rows = [xp.broadcast_to(x, shape).reshape(-1, size) for x in (is_valid, cells, *rest)]
    cell_noise, key = CellNoise(tail, shape, is_joint), (first_word, second_word)

    def one(table: Array) -> tuple[Array, Array]:
        is_valid, cells, *rest = (x[table] for x in rows)
        null, is_sound, is_empty = _null(hypothesis, shape, rest)
        cells, ok = xp.where(is_valid, cells, 0.0), is_sound & is_valid.all()
        statistic, pvalue = statistic_and_pvalue(null, cells, cell_noise, key, table, replicates)
        statistic, pvalue = xp.where(is_empty, 0.0, statistic), xp.where(is_empty, 1.0, pvalue)
        return poison(statistic, ok), poison(pvalue, ok)

    tables = xp.arange(math.prod(batch)).reshape(batch)
    together = max(_ON_ACCELERATOR // (size * replicates), 1)
    statistic, pvalue = pytrees.map_members(one, tables, on_accelerator=together)
    error = xp.sqrt(pvalue * (1 - pvalue) / replicates)
    return TestResult(statistic, pvalue, error, ~xp.isnan(pvalue))


def _null(hypothesis: Hypothesis, shape: Any, given: list[Array]) -> tuple[Null, Any, Any]:
    """Return one table's null, whether its arguments are in range, and whether it is empty."""
    is_sound: Any = True
    if hypothesis == "fit":
        p, *given = given
        is_sound = PMF.contains(p)
    sizes, is_empty = None, xp.asarray(False)
    if given:
        is_size = valid_size(given[0]) | (given[0] == 0)
        sizes = xp.where(is_size, given[0], 0.0)[:, None]
        is_sound, is_empty = is_sound & is_size.all(), (sizes == 0).all()
    n = None if sizes is None else sizes[0, 0]
    if hypothesis == "fit":
        return Fit(xp.where(is_sound, p / p.sum(), 1 / p.size)[:, None], n), is_sound, is_empty
    if hypothesis == "independence":
        return Independence(shape[-2], n), is_sound, is_empty
    return EqualRates(sizes), is_sound, is_empty  # type: ignore[arg-type]
