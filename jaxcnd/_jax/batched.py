"""``vmap`` for NumPy: code that is written for one element takes a whole batch in each operation.

A ``Batched`` looks like one element's array and holds every element's. Unlike JAX's, a branch or a
loop works only on the elements that take it, so each gets the steps that it would get alone.
What has no rule here is done for one element at a time, or raises ``TypeError``.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcnd._jax import backend

T = TypeVar("T")

_active: contextvars.ContextVar[Any] = contextvars.ContextVar("active", default=None)
"""The sorted numbers of the elements that are being worked on, or None outside a batch."""
_HEAP_BYTES = 30 << 20
"""glibc keeps twice the largest block that it has freed. If that is small it hands each temporary
back to the system, and the page faults double a batch's time. An untouched block costs nothing."""


def _method(fn: Any) -> Callable[..., Any]:
    return lambda self, *args, **options: fn(self, *args, **options)


class Batched(np.lib.mixins.NDArrayOperatorsMixin):
    """An array for each element that was active when it was made. It is never changed in place."""

    def __init__(self, values: np.ndarray) -> None:
        self._values, self._elements = values, _active.get()
        self.shape, self.ndim, self.dtype = values.shape[1:], values.ndim - 1, values.dtype

    @property
    def values(self) -> np.ndarray:
        """The arrays of the elements that are active now, along a first axis."""
        active = _active.get()
        if active is self._elements:
            return self._values
        return self._values[np.searchsorted(self._elements, active)]

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        # ``a += b`` binds what is returned, so it needs no ``out``.
        if options.pop("out", None) and options:
            return NotImplemented
        if method != "__call__" or (ufunc.signature and min(map(np.ndim, args)) < 2):
            return one_by_one(getattr(ufunc, method), *args, **options)
        return elementwise(ufunc, *args, **options)

    def __array_function__(self, fn: Any, types: Any, args: Any, options: Any) -> Any:
        return _RULES.get(fn, one_by_one)(fn, *args, **options)

    def __array__(self, *args: Any, **options: Any) -> Any:
        raise TypeError("This differs across a batch. To index by it, use xlax.at(array)[i].get().")

    def __bool__(self) -> bool:
        raise TypeError("This differs across a batch. To branch on it, use xlax.cond.")

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Batched"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> "Batched":
        parts = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, Batched | np.ndarray | list) for part in parts):
            return take(self, index)
        return Batched(self.values[:, *parts])

    def reshape(self, *shape: Any) -> "Batched":
        values = self.values
        return Batched(values.reshape(len(values), *(shape[0] if np.ndim(shape[0]) else shape)))

    def ravel(self) -> "Batched":
        return self.reshape(-1)

    def astype(self, dtype: Any) -> "Batched":
        return Batched(self.values.astype(dtype))

    size = property(lambda self: math.prod(self.shape))
    T = property(lambda self: Batched(np.moveaxis(self.values.T, -1, 0)))
    real, imag, conj = property(_method(np.real)), property(_method(np.imag)), _method(np.conj)
    sum, prod, min, max, any = map(_method, (np.sum, np.prod, np.min, np.max, np.any))


def is_batched(*trees: Any) -> bool:
    return _active.get() is not None and any(isinstance(x, Batched) for x in jax.tree.leaves(trees))


def values_of(x: Any) -> np.ndarray:
    """Return the active elements' arrays along a first axis, even if they share one."""
    if isinstance(x, Batched):
        return x.values
    return np.broadcast_to(x, (_count(), *np.shape(x)))


def is_surely(flags: Any) -> bool:
    """Whether these all hold, for every active element. Only NumPy's can be known to."""
    return backend.is_numpy() and bool(np.all(values_of(flags) if is_inside() else flags))


def _count() -> int:
    active = _active.get()
    return 1 if active is None else len(active)


# Operations. A rule takes NumPy's function, and then that function's arguments.


def elementwise(fn: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Apply a function that broadcasts its arguments, of which none need be ``Batched``."""
    if Batched not in map(type, args):
        return fn(*args, **options)
    ndim = max([getattr(x, "ndim", 0) for x in args])
    result = fn(*[_with_ndim(x, ndim) if type(x) is Batched else x for x in args], **options)
    return tuple(map(Batched, result)) if isinstance(result, tuple) else Batched(result)


def _with_ndim(x: Batched, ndim: int) -> np.ndarray:
    return x.values if x.ndim == ndim else x.values[:, *(None,) * (ndim - x.ndim)]


def one_by_one(fn: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Apply any function, by a loop over the elements."""
    leaves, structure = jax.tree.flatten((args, options))
    columns = [x.values if isinstance(x, Batched) else [x] * _count() for x in leaves]
    calls = (jax.tree.unflatten(structure, row) for row in zip(*columns, strict=True))
    results = [fn(*args, **options) for args, options in calls]
    if results[0] is None:
        raise TypeError(f"{fn.__name__} would write each element's values into one array.")
    return jax.tree.map(lambda *xs: Batched(np.stack(xs)), *results)


def take(array: Any, index: Any) -> Any:
    """Return ``array[index]``. NumPy's own arrays cannot be taught a ``Batched`` index."""
    if not (isinstance(index, Batched) and index.dtype.kind == "i"):
        return one_by_one(lambda a, i: a[i], array, index) if is_batched(array) else array[index]
    if not isinstance(array, Batched):
        return Batched(array[index.values])
    own = _with_ndim(Batched(np.arange(_count())), index.ndim)
    return Batched(array.values[own, index.values])


def _past_batch(axis: int) -> int:
    return axis + (axis >= 0)


def _reduce(fn: Any, x: Batched, axis: int | None = None) -> Batched:
    if axis is None:
        return Batched(fn(x.ravel().values, axis=1))
    return Batched(fn(x.values, axis=_past_batch(axis)))


def _join(fn: Any, arrays: Sequence[Any], axis: int = 0) -> Batched:
    return Batched(fn([values_of(x) for x in arrays], axis=_past_batch(axis)))


def _broadcast_to(fn: Any, x: Batched, shape: tuple[int, ...]) -> Batched:
    return Batched(fn(_with_ndim(x, len(shape)), (_count(), *shape)))


def _of_shape_and_type(fn: Any, x: Batched, *args: Any, **options: Any) -> Any:
    stand_in = np.broadcast_to(np.zeros((), x.dtype), x.shape)
    if is_batched(args):
        return one_by_one(fn, stand_in, *args, **options)
    return fn(stand_in, *args, **options)


_RULES: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys([np.where, np.clip, np.round, np.nan_to_num, np.i0], elementwise),
    **dict.fromkeys([np.real, np.imag, np.broadcast_arrays], elementwise),
    **dict.fromkeys([np.zeros_like, np.ones_like, np.full_like], elementwise),
    **dict.fromkeys([np.sum, np.prod, np.min, np.max, np.any], _reduce),
    **dict.fromkeys([np.nanmin, np.argmin, np.argmax, np.cumprod], _reduce),
    **dict.fromkeys([np.stack, np.concatenate], _join),
    **dict.fromkeys([np.shape, np.ndim, np.size, np.iscomplexobj], _of_shape_and_type),
    np.broadcast_to: _broadcast_to,
    np.outer: lambda _, a, b: a.ravel()[:, None] * b.ravel(),
}


# Control flow.


@contextlib.contextmanager
def _working_on(elements: np.ndarray | None) -> Iterator[None]:
    token = _active.set(elements)
    try:
        yield
    finally:
        _active.reset(token)


def _part(elements: np.ndarray, fn: Callable[[], Any]) -> tuple[np.ndarray, Any]:
    """Call ``fn`` for these elements alone, and return them with their results."""
    with _working_on(elements):
        return elements, jax.tree.map(values_of, fn())


def _merged(parts: Iterable[tuple[np.ndarray, Any]]) -> Any:
    """Put together the results for groups of elements that make up the active ones."""
    elements, results = zip(*parts, strict=True)
    order = np.argsort(np.concatenate(elements))
    return jax.tree.map(lambda *xs: Batched(np.concatenate(xs)[order]), *results)


def cond(pred: Batched, true_fun: Callable[[], T], false_fun: Callable[[], T]) -> T:
    active, flags = _active.get(), pred.values.astype(bool)
    if flags.all() or not flags.any():
        return true_fun() if flags[0] else false_fun()
    return _merged([_part(active[flags], true_fun), _part(active[~flags], false_fun)])


def while_loop(cond_fun: Callable[[T], Any], body_fun: Callable[[T], T], carry: T) -> T:
    """Also for plain NumPy. The carry stays shared for as long as the elements left share it."""
    finished = []

    def finish(elements: np.ndarray) -> None:
        finished.append(_part(elements, lambda: carry))

    with _working_on(_active.get()):
        while True:
            go_on = cond_fun(carry)
            if isinstance(go_on, Batched):
                active, flags = _active.get(), go_on.values.astype(bool)
                if (go_on := flags.any()) and not flags.all():
                    finish(active[~flags])
                    _active.set(active[flags])
            if not go_on:
                break
            carry = body_fun(carry)
        if not finished:
            return carry
        finish(_active.get())
    return _merged(finished)


def in_groups(fn: Callable[[], T], most: int) -> T:
    """Return ``fn()``, found for at most this many elements at a time, to stay in cache."""
    if _count() <= most:
        return fn()
    groups = np.array_split(_active.get(), -(-_count() // most))
    return _merged(_part(group, fn) for group in groups)


def vmap(fn: Callable[[Any], T], xs: Any) -> T:
    """Map ``fn`` over the first axis of ``xs``. Batches do not nest: see ``is_inside``."""
    np.empty(_HEAP_BYTES, np.uint8)
    with _working_on(np.arange(len(jax.tree.leaves(xs)[0]))):
        return jax.tree.map(values_of, fn(jax.tree.map(Batched, xs)))


def is_inside() -> bool:
    return _active.get() is not None


def at_once(fn: Callable[..., T], *args: Any) -> T:
    """Call a function that takes and returns a first axis itself, and holds nothing ``Batched``."""
    whole = [values_of(x) for x in args]
    with _working_on(None):
        result = fn(*whole)
    return jax.tree.map(Batched, result)
