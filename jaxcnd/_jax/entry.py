"""The one way from a public function to its mathematics.

A public function checks its arguments and calls ``run(fn, *arrays, **static)``. That decides the
precision, then the route, then the layout on a mesh, all from the arguments alone.
docs/architecture.md has the rules in a table.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from jaxcnd._jax import backend, eager, internals, interpreter, meshes, platforms, pytrees
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.precision import (
    cast,
    common_float,
    default_float,
    float64_now,
    for_caller,
    host_float64,
    is_local,
    is_narrow,
    on_device,
    promote,
    require_float64,
    rounded,
    uncommitted,
    widen,
)
from jaxcnd._jax.promotion import jit, usual_promotion
from jaxcnd._jax.pytrees import is_traced

Precision = Literal["widened", "given", "float64"]
Route = Literal["numpy", "eager", "interpreted", "quick", "compiled"]
Leaves = list[Any]

FEW = 8
"""A batch this small costs NumPy far less than compiling does."""
_LARGEST_JACOBIAN = 1 << 22
"""A float32 program is handed a whole Jacobian, and finding one of this size takes 100 MB."""
_FEW_IF_LIGHT = 4096
"""With little work for each element, a call on this many is far quicker than its compilation."""


def run(
    fn: Callable[..., Any],
    *args: Any,
    precision: Precision = "widened",
    narrow: Callable[[Any], Any] = rounded,
    numpy_up_to: float = 0,
    eager_up_to: int = 0,
    interpreted_up_to: int = 0,
    light: bool = False,
    **static: Any,
) -> Any:
    """Return ``fn(*args, **static)``, with the floats in ``args`` brought to one precision.

    Args:
        fn: A module's own function, not a closure, since its programs are kept for good.
        *args: Arrays and pytrees of them.
        precision: "widened" computes concrete arguments in float64 even where JAX would use
            float32, so that a caller's numbers are rounded once, at the end. "given" computes in
            the arguments' own precision. "float64" never computes in less, and refuses a ``jit``
            or ``vmap`` that lacks it.
        narrow: Rounds a widened result to float32.
        numpy_up_to: The largest batch to compute in NumPy, if ``fn`` is written with ``xp``.
        eager_up_to: The largest batch to differentiate without ``jit``, if ``fn`` has rules that
            find its derivatives in NumPy.
        interpreted_up_to: The largest batch whose gradient NumPy finds by running JAX's program for
            it, if ``fn`` is elementwise in every leaf and has no long loop.
        light: Whether the work for each element is small.
        **static: Hashable arguments, each value of which is compiled apart.
    """
    # Nodes are slow to flatten, so all that needs only their leaves gets this list.
    leaves, structure = jax.tree.flatten(args)

    def compute(leaves: Leaves) -> Any:
        args = jax.tree.unflatten(structure, leaves)
        route = choose_route(args, numpy_up_to, eager_up_to, light, interpreted_up_to)
        if route == "eager":
            with backend.eagerly(), usual_promotion():
                return fn(*jax.tree.map(_in_numpy_unless_traced, args), **static)
        if route == "numpy":
            with backend.in_numpy():
                arrays = cast(backend.to_numpy(leaves), np.float64)
                return backend.to_numpy(fn(*jax.tree.unflatten(structure, arrays), **static))
        compiled = functools.partial(_compiled(fn, tuple(static), route), **static)
        if route == "interpreted":
            return interpreter.with_slopes(
                lambda leaves: compiled(*jax.tree.unflatten(structure, leaves)), leaves
            )
        with platforms.local_platform():
            return meshes.laid_out_alike(compiled, *args)

    if precision == "float64":
        return _in_float64(compute, leaves, args)
    if precision == "given" or common_float(leaves) == np.float64 or not is_local(leaves):
        return on_device(compute(leaves), leaves)
    if pytrees.holds_user_curve(structure):
        return _widened_if_it_can_be(compute, leaves, narrow)
    return narrow(_widened(compute, leaves))


def precision_of(x: Any) -> Precision:
    """For a function at a point: widening is no use once the caller has rounded that to float32."""
    return "given" if is_narrow(x) else "widened"


def choose_route(
    args: tuple[Any, ...],
    numpy_up_to: float,
    eager_up_to: int,
    light: bool,
    interpreted_up_to: int = 0,
) -> Route:
    """Spend little on compiling a small question: answer it in NumPy, or compile it quickly."""
    leaves = jax.tree.leaves(args)
    if not is_local(leaves):
        most = eager_up_to or interpreted_up_to
        if not (most and eager.is_possible(leaves) and 0 < _batch_size(args) <= most):
            return "compiled"
        return "eager" if eager_up_to else "interpreted" if _runs_in_numpy(args) else "compiled"
    suits_numpy = numpy_up_to and common_float(leaves) == np.float64 and _runs_in_numpy(args)
    if suits_numpy and 0 < _batch_size(args) <= numpy_up_to:
        return "numpy"
    # Only an outermost call takes options for the compiler.
    if internals.QUICK_COMPILATION is None or not platforms.runs_now_on_cpu():
        return "compiled"
    small = _FEW_IF_LIGHT if light else FEW if numpy_up_to else 0
    is_small = all(getattr(x, "size", 1) <= small for x in leaves)
    return "quick" if is_small else "compiled"


def _in_numpy_unless_traced(x: Any) -> Any:
    return x if is_traced(x) else np.asarray(x)


def _runs_in_numpy(args: tuple[Any, ...]) -> bool:
    return all(arg._runs_in_numpy for arg in args if isinstance(arg, pytrees.Node))


def _batch_size(args: tuple[Any, ...]) -> int:
    return math.prod(pytrees.batch_shape(*args))


@functools.cache
def _compiled(fn: Callable[..., Any], static: tuple[str, ...], route: Route) -> Any:
    @functools.wraps(fn)
    def promoted(*args: Any, **options: Any) -> Any:
        return fn(*promote(*args), **options)

    options = internals.QUICK_COMPILATION if route == "quick" else None
    return jit(promoted, static_argnames=static, compiler_options=options)


def _in_float64(compute: Callable[[Leaves], Any], leaves: Leaves, args: tuple[Any, ...]) -> Any:
    if is_traced(leaves) and eager.is_possible(leaves):
        if default_float() == np.float64:
            return compute(widen(leaves))
        moving = sum(x.size for x in leaves if is_traced(x))
        if moving * _batch_size(args) <= _LARGEST_JACOBIAN:
            return eager.through_float64(lambda leaves: compute(widen(leaves)), leaves)
    if is_traced(leaves):
        require_float64()
        return jax.tree.map(lambda x: poison(x, internals.has_float64()), compute(widen(leaves)))
    with host_float64():
        exact = on_device(compute(widen(uncommitted(leaves))))
    return for_caller(exact)


def _widened(compute: Callable[[Leaves], Any], leaves: Leaves) -> Any:
    with host_float64() if jax.default_backend() == "tpu" else float64_now():
        return backend.to_numpy(compute(widen(uncommitted(leaves))))


def _widened_if_it_can_be(
    compute: Callable[[Leaves], Any], leaves: Leaves, narrow: Callable[[Any], Any]
) -> Any:
    """The only second try: a curve that a user wrote may be fit for float32 alone."""
    try:
        exact = _widened(compute, leaves)
    except TypeError:
        # Its code may insist on float32, or close over a traced value.
        return compute(leaves)
    if nans := _count_nans(exact):
        # Its numbers may be symmetric and convex to float32's rounding only.
        with internals.eval_context():
            plain = compute(leaves)
        if _count_nans(plain) < nans:
            return plain
    return narrow(exact)


def _count_nans(tree: Any) -> int:
    return sum(int(np.isnan(leaf).sum()) for leaf in jax.tree.leaves(tree))
