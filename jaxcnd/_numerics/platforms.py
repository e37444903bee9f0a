"""What differs between a CPU and an accelerator, chosen when a program is lowered for one."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import Primitive, subjaxprs
from jax.interpreters import mlir

from jaxcnd._numerics.host import on_host, under_trace
from jaxcnd._numerics.promotion import jit
from jaxcnd._numerics.shards import matched

T = TypeVar("T")

_WIDER = 64
"""A CPU's block has arrays of about 256 KB, to stay in cache. An accelerator moves about 16 MB in
the 5 microseconds that it takes to start a kernel, so a smaller block would leave it idle."""


_is_for_cpu = jax.make_user_context(False)


@contextlib.contextmanager
def local_platform() -> Iterator[None]:
    """Outside any trace, a program runs at once. On a CPU it then need trace no other route."""
    is_local = not under_trace() and jax.default_backend() == "cpu"
    with _is_for_cpu(_is_for_cpu.value or is_local):
        yield


def by_platform(cpu: Callable[[], T], accelerator: Callable[[], T]) -> T:
    """Return the same result by whichever route suits the platform. Only one is compiled."""
    if _is_for_cpu.value:
        return cpu()
    cpu, accelerator = matched(cpu, accelerator)
    return lax.platform_dependent(cpu=cpu, default=accelerator)


def with_block_size(fn: Callable[[int], T], on_cpu: int, size: int) -> T:
    """Return ``fn(block)``, which works through ``size`` elements ``block`` at a time."""
    if on_host() or size <= on_cpu:
        return fn(on_cpu)
    return by_platform(functools.partial(fn, on_cpu), functools.partial(fn, on_cpu * _WIDER))


def _refuse(context: Any) -> NoReturn:
    raise ValueError(
        "Accounting needs true float64, which a TPU lacks, so it cannot be traced for one. Do the "
        "accounting outside jit, grad and vmap, which uses the host's CPU, or trace it under "
        'jax.default_device(jax.local_devices(backend="cpu")[0]).'
    )


_has_float64 = Primitive("has_float64")
_has_float64.def_impl(lambda: True)
_has_float64.def_abstract_eval(lambda: jax.typeof(True))
mlir.register_lowering(_has_float64, mlir.lower_fun(lambda: True, multiple_results=False))
mlir.register_lowering(_has_float64, _refuse, platform="tpu")


@jit
def has_float64() -> Array:
    """Return true, in a program that raises an error if it is lowered for a TPU."""
    return _has_float64.bind()


def largest_array(jaxpr: Any) -> int:
    """Return the bytes of the largest array that a program makes."""
    types = (var.aval for equation in jaxpr.eqns for var in equation.outvars)
    sizes = (t.size * t.dtype.itemsize for t in types if isinstance(t, jax.core.ShapedArray))
    return max([1, *sizes, *map(largest_array, subjaxprs(jaxpr))])
