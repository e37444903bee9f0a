"""Which precision a call computes in, and how its result comes back to the caller's."""

import contextlib
import functools
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcnd._jax import internals, meshes
from jaxcnd._jax.backend import xp
from jaxcnd._jax.promotion import usual_promotion
from jaxcnd._jax.pytrees import is_traced

T = TypeVar("T")
_SHORT_INTEGERS = set(map(np.dtype, ["int8", "int16", "int32", "uint8", "uint16"]))
"""In a user's formula these wrap around, or become float32. A uint32 may be a key's word."""
_ON_HOST = float, np.ndarray, np.generic
"""These are far quicker to recognise than a ``jax.Array`` is to rule out."""


def _is_float(leaf: Any) -> bool:
    if isinstance(leaf, float):
        return True
    return _is_float_type(getattr(leaf, "dtype", None) or jnp.result_type(leaf))


@functools.cache
def _is_float_type(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.floating)


def default_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(float)


def cast(tree: T, dtype: DTypeLike) -> T:
    """Give every floating-point leaf the type ``dtype``, and short integers the default one."""
    return jax.tree.map(lambda x: xp.asarray(x, dtype) if _is_float(x) else _lengthened(x), tree)


def _lengthened(x: Any) -> Any:
    return x.astype(int) if getattr(x, "dtype", None) in _SHORT_INTEGERS else x


def widen(tree: T) -> T:
    """Raise narrower floating-point leaves to float64, and short integers to the default type."""

    def leaf(x: Any) -> Any:
        if isinstance(x, float):
            return x
        if not (is_narrow(x) and _is_float(x)):
            return _lengthened(x)
        return np.asarray(x, np.float64) if is_local(x) else x.astype(np.float64)

    return jax.tree.map(leaf, tree)


def uncommitted(tree: T) -> T:
    """Fetch the concrete arrays that would hold a computation to their devices."""

    def leaf(x: Any) -> Any:
        if isinstance(x, _ON_HOST) or not (isinstance(x, jax.Array) and x.committed):
            return x
        if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
            words = jnp.asarray(np.asarray(jax.random.key_data(x)))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(x))
        return np.asarray(x)

    return jax.tree.map(leaf, tree)


def common_float(*trees: Any) -> np.dtype:
    """Return the precision that the floating-point leaves promote to, float32 at least."""
    # A Python float is weak, and has no say.
    types = [jax.typeof(x) for x in jax.tree.leaves(trees) if type(x) is not float and _is_float(x)]
    strong = [t.dtype for t in types if not t.weak_type]
    if not strong:
        return default_float()
    return np.dtype(np.float64 if np.dtype(np.float64) in strong else np.float32)


def promote(*trees: Any) -> Any:
    """Bring all floating-point leaves to their common precision."""
    return cast(trees, common_float(trees))


def following(setting: Any, *data: Any) -> Any:
    """Give a setting, such as a tolerance, the data's precision, so that it cannot change that."""
    return setting.astype(common_float(data)) if hasattr(setting, "astype") else setting


@contextlib.contextmanager
def float64_now() -> Iterator[None]:
    """Compute on concrete values, now and in float64, whatever the caller's settings and mesh."""
    with jax.enable_x64(True), internals.eval_context(), usual_promotion(), meshes.without_mesh():
        yield


@contextlib.contextmanager
def host_float64() -> Iterator[None]:
    """Like ``float64_now``, on the host's CPU. An array that is committed elsewhere must move."""
    with float64_now(), jax.default_device(_host_device()):
        yield


def _host_device() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        if jax.default_backend() == "tpu":
            raise RuntimeError("A TPU lacks float64, so JAX_PLATFORMS must list cpu too.") from None
        return jax.local_devices()[0]


def is_narrow(*values: Any) -> bool:
    """Whether the caller has already rounded every one of these to float32 or less."""
    return all(getattr(x, "dtype", np.dtype(float)).itemsize < 8 for x in values)


@np.errstate(over="ignore")
def _nearest(exact: np.ndarray) -> np.ndarray:
    return exact.astype(np.float32) if exact.dtype == np.float64 else exact


def rounded(exact: Any) -> Any:
    """Round each float64 leaf to the nearest float32."""
    return jax.device_put(jax.tree.map(_nearest, exact))


def float32_above(exact: Any) -> Any:
    """Return the least float32 that is not below ``exact``, still on the host."""
    near = _nearest(exact)
    return np.where(near < exact, np.nextafter(near, np.float32(np.inf)), near)


def rounded_up(exact: Any) -> Array:
    return jax.device_put(float32_above(exact))


def rounded_down(exact: Any) -> Array:
    near = _nearest(exact)
    return jax.device_put(np.where(near > exact, np.nextafter(near, np.float32(-np.inf)), near))


def is_local(*args: Any) -> bool:
    """Whether the arguments are concrete, and not split up, so that the host can read them."""
    for x in jax.tree.leaves(args):
        if isinstance(x, _ON_HOST):
            continue
        if is_traced(x) or (isinstance(x, jax.Array) and not x.sharding.is_fully_replicated):
            return False
    return True


def require_float64() -> None:
    if default_float() != np.float64:
        raise ValueError(
            "Accounting needs float64, which this traced program does not have. Call "
            'jax.config.update("jax_enable_x64", True) at start-up, or do the accounting outside '
            "jit and vmap. Without that setting, grad works for up to 2,000 epsilons or deltas, "
            "but not through a composition's curve or Renyi bounds."
        )


def on_device(result: Any, leaves: Iterable[Any] = ()) -> Any:
    """Put a result from NumPy where ``jit`` would have: with an argument that is committed."""
    if not any(isinstance(x, np.ndarray) for x in jax.tree.leaves(result)):
        return result
    held = (x.device for x in leaves if isinstance(x, jax.Array) and x.committed)
    return jax.device_put(result, next(held, None))


def for_caller(exact: T) -> T:
    """Hand back a float64 result. A float32 program gets NumPy's, which JAX will not truncate."""
    if default_float() == np.float64:
        return uncommitted(exact)
    return jax.tree.map(lambda x: np.asarray(x)[()], exact)
