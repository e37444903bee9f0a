"""The immutable pytree base of guarantees and noises, and batches of them."""

import contextlib
import dataclasses
import functools
import inspect
import math
import threading
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._jax import backend, internals, platforms, xlax
from jaxcnd._jax.backend import xp

T = TypeVar("T")
N = TypeVar("N", bound="Node")
Shape = tuple[int, ...]
_registered: set[type] = set()
_registering = threading.Lock()
_LABELLED = "_labelled_leaves"
"""Names the leaves that ``jax.tree.map`` turned into strings or functions, and that stay leaves."""
_LOOKS_STATIC = str, FunctionType
_key_for = functools.cache(jax.tree_util.GetAttrKey)


class Node:
    """An immutable pytree whose attributes are its children.

    Our own subclasses declare their fields as annotations, and can have no others. A user's may
    set any attribute, once. Rebuilding one from leaves skips ``__init__``, so a gradient may hold
    any values.
    """

    _static: ClassVar[tuple[str, ...]] = ()
    """Attributes that are part of the tree's structure."""
    _vectors: ClassVar[tuple[str, ...]] = ()
    """Attributes whose last axis is not a batch axis."""

    @property
    def _runs_in_numpy(self) -> bool:
        """Whether all that is asked of this node is written with ``xp``."""
        return False

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # Registering on first use leaves a subclass free to register itself.
        if cls not in _registered:
            with _registering, contextlib.suppress(ValueError):
                jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)
            _registered.add(cls)
        return super().__new__(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        declared = _declared_fields(type(self))  # type: ignore[arg-type]
        if name in vars(self) or (declared is not None and name not in declared):
            raise AttributeError(f"{type(self).__name__} is immutable. Build a new one instead.")
        if type(value) in (tuple, list, dict):
            value = jax.tree.map(_own_copy, value, is_leaf=_is_node)
        super().__setattr__(name, _own_copy(value))

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable. Build a new one instead.")

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self._fields().items())
        return f"{type(self).__name__}({fields})"

    def _fields(self) -> dict[str, Any]:
        # The copy is atomic, and another thread may be adding a field that is found on first use.
        fields = vars(self).copy()
        fields.pop(_LABELLED, None)
        return fields

    def _nodes(self) -> Iterator["Node"]:
        """Yield this node and every node inside it."""
        yield self
        for child in jax.tree.leaves(list(self._fields().values()), is_leaf=_is_node):
            if _is_node(child):
                yield from child._nodes()

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        static = *self._static, *_static_fields(type(self))  # type: ignore[arg-type]
        labelled = vars(self).get(_LABELLED, ())
        keyed, names, fixed = [], [], []
        for name, value in self._fields().items():
            if name in static or (isinstance(value, _LOOKS_STATIC) and name not in labelled):
                fixed.append((name, value))
            else:
                names.append(name)
                keyed.append((_key_for(name), value))
        return keyed, (tuple(names), tuple(fixed))

    @classmethod
    def _unflatten(cls, structure: Any, children: Any) -> Self:
        names, fixed = structure
        node = cls.__new__(cls)
        fields = vars(node)
        for name, child in zip(names, children, strict=True):
            fields[name] = child
            if isinstance(child, _LOOKS_STATIC):
                fields[_LABELLED] = (*fields.get(_LABELLED, ()), name)
        fields.update(fixed)
        return node

    @property
    def _shape(self) -> Shape:
        """The shape that the parameters broadcast to."""
        keyed, _ = self._flatten()
        shapes = []
        for key, child in keyed:
            is_one = isinstance(child, (float, np.ndarray, Node))
            for shape in map(_shape_of, [child] if is_one else jax.tree.leaves(child, _is_node)):
                shapes.append(shape[:-1] if key.name in self._vectors else shape)
        return _broadcast(shapes)

    def _member(self, shape: Shape, index: Array) -> Any:
        """Return one element, by flat index, of this node broadcast to ``shape``."""
        if not self._shape:
            return self

        def pick(leaf: Any, trailing: int) -> Any:
            if _is_node(leaf):
                return leaf._member(shape, index)
            tail = np.shape(leaf)[np.ndim(leaf) - trailing :]
            return xlax.at(xp.broadcast_to(leaf, shape + tail).reshape((-1, *tail)))[index].get()

        keyed, structure = self._flatten()
        children = [
            jax.tree.map(lambda x, k=key: pick(x, k.name in self._vectors), child, is_leaf=_is_node)
            for key, child in keyed
        ]
        return self._unflatten(structure, children)


class UserCurve:
    """Marks a node of ours that holds a function, or the knots of one, that a user gave."""


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("jaxcnd.")


@functools.cache
def _declared_fields(cls: type) -> frozenset[str] | None:
    """Return the names that a class of ours annotates for its instances, or None for a user's."""
    annotated = (pair for base in cls.__mro__ for pair in inspect.get_annotations(base).items())
    fields = frozenset(name for name, kind in annotated if "ClassVar" not in str(kind))
    return fields if _is_ours(cls) else None


@functools.cache
def _static_fields(cls: type) -> tuple[str, ...]:
    """Return the fields that a user's dataclass marks as static."""
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    return tuple(field.name for field in fields if field.metadata.get("static"))


def holds_user_curve(structure: Any) -> bool:
    """Whether a tree's structure has a ``UserCurve``, or a user's own subclass of ``Node``."""
    if (node := structure.node_data()) is None:
        return False
    cls = node[0]
    is_users = issubclass(cls, UserCurve) or (issubclass(cls, Node) and not _is_ours(cls))
    return is_users or any(map(holds_user_curve, structure.children()))


def replace(node: N, **fields: Any) -> N:
    """Return a new node like this one, with some fields changed or added."""
    new = type(node).__new__(type(node))
    vars(new).update(vars(node) | fields)
    return new


def _own_copy(value: Any) -> Any:
    """Detach a NumPy array from its owner, who could otherwise change a guarantee later."""
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
    return value


def _is_node(value: Any) -> bool:
    return isinstance(value, Node)


def batch_shape(*args: Any) -> Shape:
    """Return the shape that nodes and arrays broadcast to."""
    return _broadcast([*map(_shape_of, args)])


def _shape_of(x: Any) -> Shape:
    if isinstance(x, float):
        return ()
    return x._shape if isinstance(x, Node) else np.shape(x)


def _broadcast(shapes: list[Shape]) -> Shape:
    return lax.broadcast_shapes(*shapes) if any(shapes) else ()


def float_leaves(tree: Any) -> list[Array]:
    return [x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.floating)]


def with_float_leaves(tree: T, floats: list[Array]) -> T:
    new = iter(floats)
    return jax.tree.map(lambda x: next(new) if float_leaves(x) else x, tree)


def known_size(shape: Shape) -> int | None:
    """Return the number of elements, or None for a shape that ``jax.export`` leaves symbolic."""
    size = math.prod(shape)
    return None if jax.export.is_symbolic_dim(size) else size


def map_members(
    fn: Callable[..., Any],
    *args: Any,
    batch_size: int | None = None,
    on_accelerator: int = 1,
    whole: bool = False,
) -> Any:
    """Broadcast nodes and arrays together, and call ``fn`` on each element.

    A CPU works on ``batch_size`` together, and an accelerator on more. With None, each goes alone,
    except that an accelerator takes ``on_accelerator`` together. NumPy takes them one at a time,
    unless ``whole`` says that ``fn`` suits ``xlax.map_whole``.
    """
    shape = batch_shape(*args)
    if not shape:
        return fn(*args)
    size = math.prod(shape)
    if not size:
        like = jax.eval_shape(fn, *(_first(a) for a in args))
        return jax.tree.map(lambda x: jnp.zeros(shape + x.shape, x.dtype), like)
    # Arrays are sliced, not indexed: a gather is very slow on a TPU.
    varying = {i: a for i, a in enumerate(args) if not _is_node(a) and np.ndim(a)}
    rows = xp.arange(size), {i: xp.broadcast_to(a, shape).ravel() for i, a in varying.items()}

    def call(row: tuple[Array, dict[int, Array]]) -> Any:
        index, elements = row
        own = (a._member(shape, index) if _is_node(a) else a for a in args)
        return fn(*(elements.get(i, a) for i, a in enumerate(own)))

    def in_batches(batch_size: int) -> Any:
        # Repeating the last element fills the final batch, which would otherwise compile twice.
        padding = -size % min(size, batch_size)
        padded = jax.tree.map(lambda x: jnp.pad(x, (0, padding), mode="edge"), rows)
        return jax.tree.map(lambda x: x[:size], lax.map(call, padded, batch_size=batch_size))

    can_batch = not backend.is_numpy() and known_size(shape) is not None
    if can_batch and batch_size is not None:
        results = platforms.with_block_size(in_batches, batch_size, size)
    elif can_batch and min(on_accelerator, size) > 1:
        results = platforms.by_platform(
            lambda: lax.map(call, rows), lambda: in_batches(on_accelerator)
        )
    else:
        results = (xlax.map_whole if whole else xlax.map)(call, rows)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)


def _first(arg: Any) -> Any:
    """Return a stand-in for one element of an argument that may be empty."""
    if not _is_node(arg):
        return jnp.zeros((), jnp.result_type(arg))
    filled = jax.tree.map(
        lambda x: jnp.zeros([n or 1 for n in np.shape(x)], jnp.result_type(x)), arg
    )
    return filled._member(filled._shape, jnp.array(0))


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, internals.Tracer) for leaf in jax.tree.leaves(trees))


def array_module(*trees: Any) -> Any:
    """Return ``jax.numpy`` if a leaf is traced, and otherwise NumPy, which keeps float64."""
    return jnp if is_traced(*trees) else np
