"""Find a gradient without compiling it: JAX writes the program, and NumPy runs it.

The gradient of a long formula takes ten times as long to compile as to trace. Outside ``jit`` its
arguments have values, so each step can run at once. An operation that has no form here is left to
JAX, which compiles that one alone.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxcnd._jax import eager, internals, precision
from jaxcnd._jax.promotion import custom_jvp, jit
from jaxcnd._jax.pytrees import batch_shape, is_traced


def with_slopes(fn: Callable[[list[Any]], Array], leaves: list[Any]) -> Array:
    """Return ``fn(leaves)``, for an elementwise ``fn`` and leaves that are being differentiated."""
    slots = [i for i, x in enumerate(leaves) if is_traced(x)]
    values, dtype = eager.values(leaves), precision.common_float(leaves)

    def of_moving(*moving: Array) -> Array:
        return fn(eager.replaced(values, slots, moving))

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        if is_traced(primals):
            # A higher derivative needs slopes that JAX can differentiate.
            return jax.jvp(of_moving, primals, tangents)
        rows = [np.asarray(row, dtype) for row in _value_and_slopes(fn, values, slots)]
        value, *slopes = precision.on_device(rows, values)
        return value, _tangent(slopes, tangents)

    differentiable = custom_jvp(of_moving)
    differentiable.defjvp(rule)
    return differentiable(*(leaves[i] for i in slots))


def _value_and_slopes(fn: Callable[[list[Any]], Array], values: list[Any], slots: list[int]) -> Any:
    """Stack the value and its slope in each of ``slots``, an element at a time and in float64."""

    def both(*element: Array) -> Any:
        differentiated = jax.value_and_grad(
            lambda moving: fn(eager.replaced(element, slots, moving))
        )
        return differentiated([element[i] for i in slots])

    with precision.host_float64(), np.errstate(all="ignore"):
        elements = np.broadcast(*(np.asarray(x, np.float64) for x in values))
        rows = [internals.interpret(both, _IN_NUMPY, *element) for element in elements]
    return np.transpose(rows).reshape(-1, *batch_shape(*values))


@jit
def _tangent(slopes: list[Array], tangents: Any) -> Any:
    return sum(slope * tangent for slope, tangent in zip(slopes, tangents, strict=True))


def _select(which: Any, *cases: Any) -> Any:
    return np.where(which, *cases[::-1]) if which.dtype == bool else np.choose(which, cases)


def _divide(x: Any, y: Any) -> Any:
    return np.divide(x, y) if x.dtype.kind in "fc" else (x - np.fmod(x, y)) // y


def _convert(x: Any, new_dtype: Any, **_: Any) -> Any:
    return (x if new_dtype.kind == "c" else x.real).astype(new_dtype, copy=False)


def _broadcast(x: Any, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    new_axes = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new_axes), shape)


def _reshape(x: Any, new_sizes: Any, dimensions: Any, **_: Any) -> Any:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _slice(x: Any, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(x: Any, filler: Any, padding_config: Any) -> Any:
    """Negative padding cuts elements off, so the result is cut from a larger array."""
    shape, held, kept = [], [], []
    for size, (low, high, gap) in zip(x.shape, padding_config, strict=True):
        start = max(low, 0)
        end = start + size + max(size - 1, 0) * gap
        shape.append(end + max(high, 0))
        held.append(slice(start, end, gap + 1))
        kept.append(slice(start - low, end + high))
    padded = np.full(shape, filler)
    padded[tuple(held)] = x
    return padded[tuple(kept)]


def _round(x: Any, rounding_method: Any) -> Any:
    to_even = rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN
    return np.rint(x) if to_even else lax.round(x, rounding_method)


def _without_settings(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Those of an elementwise operation are its accuracy and its result's type."""
    return lambda *arrays, **_: fn(*arrays)


def _reduce(fn: Callable[..., Any], x: Any, axes: Any, **_: Any) -> Any:
    return fn(x, axis=axes)


_SAME_NAME = "abs add ceil conj cos exp expm1 floor imag log log1p real sign sin sqrt square tanh"
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    "add_any": np.add,
    "and": np.bitwise_and,
    "div": _divide,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "select_n": _select,
    "shift_left": np.left_shift,
    "shift_right_arithmetic": np.right_shift,
    "stop_gradient": np.asarray,
    "sub": np.subtract,
    "complex": lambda real, imag: np.stack(np.broadcast_arrays(real, imag), -1).view(complex)[
        ..., 0
    ],
}
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: _without_settings(fn) for name, fn in _ELEMENTWISE.items()},
    "bitcast_convert_type": lambda x, new_dtype: x[..., None].view(new_dtype).squeeze(-1),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "convert_element_type": _convert,
    "integer_pow": lambda x, y: x**y,
    "pad": _pad,
    "reduce_and": functools.partial(_reduce, np.all),
    "reduce_max": functools.partial(_reduce, np.max),
    "reduce_min": functools.partial(_reduce, np.min),
    "reduce_sum": functools.partial(_reduce, np.sum),
    "reshape": _reshape,
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "round": _round,
    "slice": _slice,
    "squeeze": lambda x, dimensions: np.squeeze(x, dimensions),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "transpose": lambda x, permutation: np.transpose(x, permutation),
    "unstack": lambda x, axis: np.moveaxis(x, axis, 0),
}
"""By the names of JAX's primitives, each taking that primitive's settings."""
