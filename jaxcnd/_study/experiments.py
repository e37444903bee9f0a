"""Simulate every test of two proportions: its type I error, its p-values and its power."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd import (
    CND,
    ApproxDP,
    GaussianDP,
    GaussianNoise,
    LaplaceDP,
    LaplaceNoise,
    Noise,
    Tradeoff,
    Tulap,
    montecarlo,
    stats,
)
from jaxcnd._checks import COUNT, PROBABILITY
from jaxcnd._jax import precision
from jaxcnd._math import bits, pmf
from jaxcnd.stats import check_size, comparators

LEVELS = np.arange(1, 100) / 100
BOOTSTRAP_REPLICATES = 199


@dataclasses.dataclass(frozen=True)
class Settings:
    """The defaults are the paper's, but for ``sizes``, which it does not list."""

    guarantee: Tradeoff = dataclasses.field(default_factory=lambda: ApproxDP(0.1))
    null_rates: tuple[float, ...] = tuple(k / 20 for k in range(1, 20))
    null_sizes: tuple[int, int] = (30, 30)
    cdf_rate: float = 0.95
    cdf_sizes: tuple[int, int] = (30, 40)
    rates: tuple[float, float] = (0.5, 0.6)
    sizes: tuple[int, ...] = (50, 100, 200, 300, 400, 500, 600, 800, 1000, 1500)
    replicates: tuple[int, int, int] = (20_000, 100_000, 1000)
    extensions: bool = True

    def __post_init__(self) -> None:
        CND(self.guarantee)
        check_size("Each group size", [*self.null_sizes, *self.sizes])
        COUNT.check("--replicates", self.replicates)
        if not np.diff(PROBABILITY.check("--rates", self.rates)) > 0:
            raise ValueError("--rates must rise, since the tests are of 'first < second'.")


class Design(NamedTuple):
    n: float
    m: float
    first_rate: float
    second_rate: float


class Result(NamedTuple):
    """The share of p-values at or below each of ``LEVELS``, for one test in one design."""

    experiment: str
    test: str
    design: Design
    replicates: int
    rejected: np.ndarray


# Each p-value is a function of (key, x, n, y, m, noise). The tests share data and keys.
def _on_noisy(
    test: Callable[..., Any], keyed: bool = False, **options: Any
) -> Callable[..., Array]:
    def pvalue(key: Array, x: Array, n: Array, y: Array, m: Array, noise: Noise) -> Array:
        first, second = noise.sample(key, 2)
        own_key = [jax.random.fold_in(key, 2)] * keyed
        return test(*own_key, x + first, n, y + second, m, noise, "less", **options).pvalue

    return pvalue


_INVERSION, _NORMAL = _on_noisy(stats.two_proportion_test), _on_noisy(comparators.normal_test)
_ALWAYS_VALID = _on_noisy(stats.two_proportion_test, method="berger-boos")
_BOOTSTRAP = _on_noisy(comparators.bootstrap_test, keyed=True, replicates=BOOTSTRAP_REPLICATES)


def _on_raw(test: Callable[..., Any]) -> Callable[..., Array]:
    return lambda *arguments: test(*arguments, "less").pvalue


_PLUGIN, _SEMIPRIVATE = _on_raw(comparators.plugin_test), _on_raw(comparators.semiprivate_test)


def _z(key: Array, x: Array, n: Array, y: Array, m: Array, noise: None) -> Array:
    return comparators.z_test(x, n, y, m, "less").pvalue


def _nonprivate(key: Array, x: Array, n: Array, y: Array, m: Array, noise: None) -> Array:
    return comparators.nonprivate_umpu_test(key, x, n, y, m, "less").pvalue


def _noise(f: Tradeoff, share: float = 1.0, delta_share: float = 1.0) -> Noise:
    """Return the usual noise for a named guarantee, with its parameter scaled by ``share``."""
    if isinstance(f, ApproxDP):
        return Tulap(f.epsilon * share, f.delta * delta_share)
    if isinstance(f, GaussianDP):
        return GaussianNoise(f.mu * share)
    assert isinstance(f, LaplaceDP)
    return LaplaceNoise(f.epsilon * share)


Tests = dict[str, tuple[Callable[..., Array], Noise | None]]


def _tests(settings: Settings) -> tuple[Tests, Tests, Tests]:
    """Return the approximate tests, the exact bounds on power, and the paper's extensions."""
    f = settings.guarantee
    noise, root_half = _noise(f), math.sqrt(0.5)
    approximate: Tests = {
        "z-test": (_z, None),
        "DP normal": (
            _NORMAL,
            LaplaceNoise(f.epsilon) if isinstance(f, ApproxDP) and f.epsilon else noise,
        ),
        "plug-in": (_PLUGIN, _noise(f, root_half if isinstance(f, GaussianDP) else 0.5, 0.5)),
        "one-step": (_BOOTSTRAP, noise),
        "inversion": (_INVERSION, noise),
    }
    bounds: Tests = {"non-private UMPU": (_nonprivate, None)}
    for suffix, share in ("", 1.0), (" / sqrt 2", root_half), (" / 2", 0.5):
        bounds[f"semi-private{suffix}"] = _SEMIPRIVATE, _noise(f, share)
    extensions: Tests = {"always-valid": (_ALWAYS_VALID, noise)}
    if isinstance(f, ApproxDP) and f.epsilon and not f.delta:
        # This Gaussian noise has the variance of Laplace noise at the same epsilon.
        extensions["inversion, Gaussian DP"] = _INVERSION, GaussianNoise(f.epsilon * root_half)
        extensions["inversion, delta = 0.01"] = _INVERSION, Tulap(f.epsilon, 0.01)
    return approximate, bounds, extensions if settings.extensions else {}


def _replicate(
    key: Array, pvalue: Callable[..., Array], noise: Noise | None, design: Design
) -> Array:
    """Return whether the test rejects at each of ``LEVELS``."""
    data_key, test_key = jax.random.split(key)
    sizes, rates = jnp.stack(design[:2]), jnp.stack(design[2:])
    x, y = pmf.binomial_quantile(bits.uniform(data_key, (2,), sizes.dtype), sizes, rates)
    found = pvalue(test_key, x, design.n, y, design.m, noise)
    return jnp.where(jnp.isnan(found), jnp.nan, (found <= LEVELS).astype(found.dtype))


def _experiments(settings: Settings) -> dict[str, tuple[list[Design], Tests]]:
    approximate, bounds, extra = _tests(settings)
    return {
        "type I error": (
            [Design(*settings.null_sizes, r, r) for r in settings.null_rates],
            approximate | extra,
        ),
        "p-value cdf": (
            [Design(*settings.cdf_sizes, settings.cdf_rate, settings.cdf_rate)],
            approximate,
        ),
        "power": (
            [Design(n, n, *settings.rates) for n in settings.sizes],
            approximate | bounds | extra,
        ),
    }


def _grid(test: tuple[Any, Any], designs: list[Design]) -> dict[str, list[Any]]:
    return {
        "pvalue": [test[0]],
        "noise": [test[1]],
        "design": [Design(*map(float, d)) for d in designs],
    }


@contextlib.contextmanager
def _compiling_ahead(
    grids: list[dict[str, list[Any]]], key: Array
) -> Iterator[dict[Any, Future[None]]]:
    """Compiling is half of the work and uses one core, so other threads do it while tests run."""
    pool, is_float64 = ThreadPoolExecutor(os.cpu_count()), precision.default_float() == np.float64

    def compile_one(grid: dict[str, list[Any]]) -> None:
        with jax.enable_x64(is_float64):
            montecarlo.compile_sweep(_replicate, key[None], grid)

    try:
        distinct = {_program_of(grid): grid for grid in grids}
        yield {program: pool.submit(compile_one, grid) for program, grid in distinct.items()}
    finally:
        pool.shutdown(cancel_futures=True)


def _program_of(grid: dict[str, list[Any]]) -> Any:
    return grid["pvalue"][0], type(grid["noise"][0])


def run_all(
    settings: Settings, key: Array, checkpoints: Path, announce: Callable[[str], None]
) -> list[Result]:
    """Run a sweep for each experiment and test, which resumes from its file in ``checkpoints``."""
    experiments, results = _experiments(settings), []
    grids = [
        _grid(test, designs) for designs, tests in experiments.values() for test in tests.values()
    ]
    with _compiling_ahead(grids, key) as compiled:
        for index, (experiment, (designs, tests)) in enumerate(experiments.items()):
            replicates = settings.replicates[index]
            # The designs are independent, as the paper's counts of rates outside a band assume.
            cells = np.arange(len(designs), dtype=np.uint32)
            keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, index), cells)
            for number, (name, test) in enumerate(tests.items()):
                announce(f"{experiment}: {name}")
                grid, file = _grid(test, designs), checkpoints / f"{index}-{number}"
                compiled[_program_of(grid)].result()
                found = montecarlo.sweep_with_own_keys(_replicate, keys, replicates, grid, file)
                for design, rejected in zip(designs, found.mean[0, 0], strict=True):
                    results.append(Result(experiment, name, design, replicates, rejected))
    return results


def curves(
    results: list[Result], experiment: str, level: float | None = None
) -> dict[str, np.ndarray]:
    """Return each test's rejection rates: by design at ``level``, or else by level."""
    rows: dict[str, list[np.ndarray]] = {}
    for result in results:
        if result.experiment == experiment:
            rows.setdefault(result.test, []).append(result.rejected)
    return {
        test: np.array(r)[0] if level is None else np.array(r)[:, round(level * 100) - 1]
        for test, r in rows.items()
    }


def band(level: Any, replicates: int) -> Any:
    """Return the half-width of the 95% Monte Carlo band around a true rejection rate."""
    return 1.96 * np.sqrt(level * (1 - level) / replicates)
