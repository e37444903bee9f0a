"""Every use of JAX below its stable interface. Look here first when a new JAX breaks something."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np
from jax import Array
from jax._src.random import prng
from jax.extend.core import (
    Jaxpr,
    Literal,
    Primitive,
    find_top_trace,
    jaxpr_as_fun,
    jaxprs_in_params,
)
from jax.extend.random import define_prng_impl
from jax.interpreters import mlir

Tracer = jax.core.Tracer
trace_state = functools.partial(find_top_trace, ())
"""Returns an object that differs from one level of ``jit``, ``vmap`` or ``grad`` to the next."""
eval_context = jax.core.eval_context
"""Inside it, operations on concrete values run at once, even while an outer function is traced."""
make_user_context = jax.make_user_context
"""Makes a setting that is part of the key under which ``jit`` caches a program."""
QUICK_COMPILATION = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None
)
"""XLA's older CPU emitters compile in half the time, and run slower. Later versions lack them."""
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
"""XLA stops at 256 bits by default, which is half the speed on a CPU that has AVX-512."""


def under_trace() -> bool:
    """Whether jit, vmap or grad is active, even if no argument is traced."""
    current = trace_state()
    with eval_context():
        return current is not trace_state()


def value_of(x: Any) -> Any:
    """Return ``x`` without its derivatives, or None if ``jit`` or ``vmap`` hides its value."""
    if not isinstance(x, Tracer):
        return x
    if hasattr(x, "primal"):
        return value_of(x.primal)
    # The vmap in jacfwd wraps some values that it does not map.
    return value_of(x.val) if getattr(x, "batch_dim", 0) is None else None  # type: ignore[attr-defined]


def is_eager() -> bool:
    """Whether operations run at once, as they do under ``grad`` alone but not under ``jit``."""
    return not isinstance(jax.device_put(False), Tracer)


def derivative_order(tree: Any) -> int:
    """Return how many nested derivatives are being taken of leaves that have values."""

    def traces(x: Any) -> set[int]:
        return {id(x._trace), *traces(x.primal)} if hasattr(x, "primal") else set()

    return len(set().union(*map(traces, jax.tree.leaves(tree))))


def register_secret_generator(name: str, **parts: Any) -> None:
    """Let keys name this generator, as checkpoints do, and keep their bits out of any repr."""
    impl = define_prng_impl(name=name, **parts)._impl  # type: ignore[attr-defined]
    prng.prngs[name] = impl
    # JAX makes every key of one class, so no subclass could cover those from split or jit.
    usual = prng.PRNGKeyArray.__repr__

    def discreet(key: Any) -> str:
        if key._impl.name != name:
            return usual(key)
        return f"Array({key.shape}, dtype={key.dtype.name}), which is secret"

    prng.PRNGKeyArray.__repr__ = discreet  # type: ignore[method-assign, assignment]


def _refuse_tpu(context: Any) -> NoReturn:
    raise ValueError(
        "Accounting needs true float64, which a TPU lacks, so it cannot be traced for one. Do the "
        "accounting outside jit, grad and vmap, which uses the host's CPU, or trace it under "
        'jax.default_device(jax.local_devices(backend="cpu")[0]).'
    )


_has_float64 = Primitive("has_float64")
_has_float64.def_impl(lambda: True)
_has_float64.def_abstract_eval(lambda: jax.typeof(True))
mlir.register_lowering(_has_float64, mlir.lower_fun(lambda: True, multiple_results=False))
mlir.register_lowering(_has_float64, _refuse_tpu, platform="tpu")


@jax.jit
def has_float64() -> Array:
    """Return true, in a program that raises an error if it is lowered for a TPU."""
    return _has_float64.bind()


def by_target(on_one_cpu: Callable[..., Any], elsewhere: Callable[..., Any], *arrays: Any) -> Any:
    """Choose between two equal functions when the program is lowered, and only then trace one.

    The first is for a program that will run in this process, on one CPU device.
    """
    traced = jax.jit(on_one_cpu).trace(*arrays)
    results = _by_target.bind(*arrays, local=traced.jaxpr, elsewhere=elsewhere)
    return jax.tree.unflatten(traced.out_tree, results)


def _lower_by_target(context: Any, *arrays: Any, local: Any, elsewhere: Any) -> Any:
    module = context.module_context
    # Inside shard_map the context has a mesh in place of a count.
    devices = getattr(module.axis_context, "num_devices", None)
    is_one_cpu = [*module.platforms] == ["cpu"] and devices == 1
    if is_one_cpu and not module.lowering_parameters.for_export:
        return mlir.lower_fun(jaxpr_as_fun(local))(context, *arrays)
    return mlir.lower_fun(lambda *xs: jax.tree.leaves(elsewhere(*xs)))(context, *arrays)


_by_target = Primitive("by_target")
_by_target.multiple_results = True
_by_target.def_impl(lambda *arrays, local, elsewhere: jaxpr_as_fun(local)(*arrays))
_by_target.def_abstract_eval(lambda *arrays, local, elsewhere: local.out_avals)
mlir.register_lowering(_by_target, _lower_by_target)


class Work(NamedTuple):
    """The values that a program computes, apart for the arrays that grow with its batch."""

    growing: int
    fixed: int
    largest_growing: int
    """In bytes."""
    is_open_ended: bool
    """Whether there is a ``while_loop``, which may run for any time."""


_TRIPS, _CALLBACK_WORK = 8, 1 << 18
"""Guesses at how often a ``while_loop`` runs, and at what Python does for each of a batch."""


def work_of(jaxpr: Any, batch: int) -> Work:
    """Estimate the work of a program. An array grows if its size is a multiple of ``batch``."""
    growing, fixed, largest, is_open_ended = 1, 0, 1, False
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        growing += _CALLBACK_WORK * batch * name.endswith("callback")
        is_open_ended |= name == "while"
        for kind in (var.aval for var in equation.outvars):
            if isinstance(kind, jax.core.ShapedArray) and kind.size % batch:
                fixed += kind.size
            elif isinstance(kind, jax.core.ShapedArray):
                growing += kind.size
                largest = max(largest, kind.size * kind.dtype.itemsize)
        trips = _TRIPS if name == "while" else equation.params.get("length", 1)
        for inner in (work_of(x, batch) for x in jaxprs_in_params(equation.params)):
            growing, fixed = growing + trips * inner.growing, fixed + trips * inner.fixed
            largest = max(largest, inner.largest_growing)
            is_open_ended |= inner.is_open_ended
    return Work(growing, fixed, largest, is_open_ended)


def outline(jaxpr: Any) -> list[Any]:
    """Return a program's constants, and one string for all its steps that has no address in it."""
    steps: list[Any] = []
    constants: list[Any] = []

    def visit(program: Any) -> None:
        constants.extend(getattr(program, "consts", ()))
        jaxpr = program if isinstance(program, Jaxpr) else program.jaxpr
        numbers = {x: i for i, x in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def place(x: Any) -> Any:
            if not isinstance(x, Literal):
                return numbers.setdefault(x, len(numbers)), x.aval.shape
            constants.append(np.asarray(x.val))
            return "literal"

        for equation in jaxpr.eqns:
            options = {k: x for k, x in equation.params.items() if k != "name" and _is_plain(x)}
            places = [*map(place, [*equation.invars, *equation.outvars])]
            steps.append((equation.primitive.name, places, options))
            for option in equation.params.values():
                for inner in option if isinstance(option, tuple) else [option]:
                    if isinstance(getattr(inner, "jaxpr", inner), Jaxpr):
                        visit(inner)
        steps.append([*map(place, jaxpr.outvars)])

    visit(jaxpr)
    return [repr(steps), *constants]


def _is_plain(option: Any) -> bool:
    if isinstance(option, tuple):
        return all(map(_is_plain, option))
    return isinstance(option, int | float | str | np.dtype | enum.Enum)


def _trace(fn: Callable[..., Any], *args: Any) -> tuple[Any, list[Any]]:
    """Return a function's jaxpr and constants. Older JAX wraps the two in a ``ClosedJaxpr``."""
    traced = jax.make_jaxpr(fn)(*args)
    return traced if isinstance(traced, Jaxpr) else traced.jaxpr, traced.consts  # type: ignore[return-value]


def interpret(fn: Callable[..., Any], forms: dict[str, Any], *args: Any) -> list[np.ndarray]:
    """Return the leaves of ``fn(*args)``, running primitives by their NumPy ``forms``."""
    return _interpret(forms, *_trace(fn, *args), args)


def _interpret(forms: dict[str, Any], jaxpr: Any, consts: Any, args: Any) -> list[np.ndarray]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(atom: Any) -> np.ndarray:
        return np.asarray(atom.val if isinstance(atom, Literal) else known[atom], atom.aval.dtype)

    for equation, spent in _schedule(jaxpr):
        primitive, settings = equation.primitive, equation.params
        inputs = map(read, equation.invars)
        if inner := _CALLS.get(primitive.name):
            called = settings[inner]
            flat = called if isinstance(called, Jaxpr) else called.jaxpr
            results = _interpret(forms, flat, called.consts, inputs)
        else:
            results = forms.get(primitive.name, primitive.bind)(*inputs, **settings)
            results = results if primitive.multiple_results else [results]
        known.update(zip(equation.outvars, results, strict=True))
        for variable in spent:
            del known[variable]
    return [*map(read, jaxpr.outvars)]


_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
"""The primitives that only call a program, and the settings that hold it."""


def _schedule(jaxpr: Any) -> list[tuple[Any, set[Any]]]:
    """Pair each equation that the results need with the variables that it is the last to read."""
    needed, steps = set(_variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(equation.outvars):
            spent = set(_variables(equation.invars)) - needed
            needed |= spent
            steps.append((equation, spent))
    return steps[::-1]


class Converted(NamedTuple):
    """A function of flat arguments and of the traced values that it once closed over."""

    call: Callable[[list[Array], tuple[Any, ...]], Array]
    dtypes: list[Any]
    captured: tuple[Array, ...]


def closure_convert(fn: Callable[..., Array], *args: Any) -> Converted:
    """Like ``jax.closure_convert``, which hoists only values that are being differentiated."""
    jaxpr, consts = _trace(fn, *args)
    slots = [i for i, const in enumerate(consts) if isinstance(const, Tracer)]
    concrete = [None if i in slots else const for i, const in enumerate(consts)]

    def call(leaves: list[Array], captured: tuple[Any, ...]) -> Array:
        filled = list(concrete)
        for slot, value in zip(slots, captured, strict=True):
            filled[slot] = jax.numpy.asarray(value, jaxpr.constvars[slot].aval.dtype)
        return jax.core.eval_jaxpr(jaxpr, filled, *leaves)[0]

    dtypes = [var.aval.dtype for var in jaxpr.invars]
    return Converted(call, dtypes, tuple(consts[i] for i in slots))


class Split(NamedTuple):
    """``fn(x, y)`` as ``late(early(x), y)``, where ``early`` is all that depends on ``x`` alone."""

    early: Callable[[Array], list[Array]]
    late: Callable[[list[Array], Array], Array]
    bytes_between: int
    uses_x: bool
    has_effects: bool


def partial_eval(fn: Callable[[Array, Array], Array], x: Array, y: Array) -> Split:
    """Split a function of two arrays into the work that ``y`` cannot change, and the rest."""
    jaxpr, consts = _trace(fn, x, y)
    x_var, y_var = jaxpr.invars
    needs_y, _ = _downstream(jaxpr.eqns, y_var)
    before_y = [equation for equation in jaxpr.eqns if equation not in needs_y]
    # What depends on neither input is a constant, which is not worth passing on.
    needs_x_alone, from_x = _downstream(before_y, x_var)
    rest = [equation for equation in jaxpr.eqns if equation not in needs_x_alone]
    used = _variables([*(atom for equation in rest for atom in equation.invars), *jaxpr.outvars])
    between = [variable for variable in used if variable in from_x]

    def evaluate(equations: list[Any], inputs: list[Any], outputs: list[Any], *args: Any) -> Any:
        names = jaxpr.debug_info.with_unknown_names()
        part = jaxpr.replace(invars=inputs, outvars=outputs, eqns=equations, debug_info=names)
        return jax.core.eval_jaxpr(part, consts, *args)

    return Split(
        early=lambda x: evaluate(before_y, [x_var], between, x),
        late=lambda values, y: evaluate(rest, [*between, y_var], jaxpr.outvars, *values, y)[0],
        bytes_between=sum(v.aval.size * v.aval.dtype.itemsize for v in between),
        uses_x=not _downstream(jaxpr.eqns, x_var)[1].isdisjoint(_variables(jaxpr.outvars)),
        has_effects=bool(jaxpr.effects),
    )


def _variables(atoms: list[Any]) -> list[Any]:
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))


def _downstream(equations: list[Any], source: Any) -> tuple[set[Any], set[Any]]:
    """Return the equations that depend on ``source``, and the variables that do."""
    found, variables = set(), {source}
    for equation in equations:
        if variables.intersection(_variables(equation.invars)):
            found.add(equation)
            variables.update(equation.outvars)
    return found, variables
