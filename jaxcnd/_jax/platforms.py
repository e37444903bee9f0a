"""What differs between a CPU and an accelerator, chosen when a program is lowered for one."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
from jax import lax

from jaxcnd._jax import backend, internals, shards

T = TypeVar("T")

_WIDER = 64
"""A CPU's block has arrays of about 256 KB, to stay in cache. An accelerator moves about 16 MB in
the 5 microseconds that it takes to start a kernel, so a smaller block would leave it idle."""


_is_for_cpu = internals.make_user_context(False)


def runs_now_on_cpu() -> bool:
    """Outside any trace a program runs at once, so its platform is known."""
    return not internals.under_trace() and jax.default_backend() == "cpu"


@contextlib.contextmanager
def local_platform() -> Iterator[None]:
    """Spare a program that is about to run on a CPU from tracing an accelerator's route too."""
    with _is_for_cpu(_is_for_cpu.value or runs_now_on_cpu()):
        yield


def by_platform(cpu: Callable[[], T], accelerator: Callable[[], T]) -> T:
    """Return the same result by whichever route suits the platform. Only one is compiled."""
    if _is_for_cpu.value:
        return cpu()
    cpu, accelerator = shards.matched(cpu, accelerator)
    return lax.platform_dependent(cpu=cpu, default=accelerator)


def with_block_size(fn: Callable[[int], T], on_cpu: int, size: int) -> T:
    """Return ``fn(block)``, which works through ``size`` elements ``block`` at a time."""
    if backend.is_numpy() or size <= on_cpu:
        return fn(on_cpu)
    return by_platform(functools.partial(fn, on_cpu), functools.partial(fn, on_cpu * _WIDER))
