"""What the tests of tables share: checking the noise, and going through a batch.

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
    static_count,
)
from jaxcnd._jax import derivatives, entry, precision, pytrees
from jaxcnd._jax.backend import xp
from jaxcnd._jax.derivatives import poison
from jaxcnd._math import bits
from jaxcnd.noise import LinfNoise, Noise, as_added, cube_of, tail_of
from jaxcnd.stats._shared._arguments import (
    PMF,
    check_counts,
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


def run(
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
