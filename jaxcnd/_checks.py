"""Argument checks: an error for a concrete value, NaN for a traced one."""

import contextlib
import dataclasses
import importlib
import itertools
import numbers
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcnd._jax import precision, pytrees, shards
from jaxcnd._jax.pytrees import is_traced


class SupportsArray(Protocol):
    def __array__(self) -> np.ndarray: ...


Real = ArrayLike | SupportsArray | Sequence[float | Array] | list[Any] | tuple[Any, ...]
"""A Python number, an array, or nested lists and tuples of them."""


def real(name: str, value: Real) -> Array:
    """Return ``value`` as floating point, without rounding host data to float32.

    So a Python or NumPy number stays one, and stands for the array that ``jit`` will make of it.
    """
    if type(value) in (float, int):
        return float(value)  # type: ignore[arg-type,return-value]
    require_unmasked(name, value)
    return _floating(name, value)


def require_unmasked(name: str, value: Any) -> None:
    """Refuse masked cells, whose hidden contents NumPy's conversions would bring back."""
    if _has_masked_cell(value):
        raise ValueError(
            f"{name} must have no masked cells, or their hidden contents would be used. "
            "Replace them with filled(), or drop them with compressed()."
        )


def _has_masked_cell(value: Any) -> bool:
    if isinstance(value, float | int | np.generic | jax.Array):
        return False
    if hasattr(value, "__array__"):
        # A file's variable, for one, may turn into a masked array only when it is read.
        array = np.asanyarray(value)
        holds_objects = array.dtype == object
        return np.ma.is_masked(array) or (holds_objects and any(map(_has_masked_cell, array.flat)))
    if not isinstance(value, Sequence) or isinstance(value, str):
        return False
    # A long list of plain numbers is passed without a call for each.
    return not set(map(type, value)) <= {int, float} and any(map(_has_masked_cell, value))


def _floating(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    if isinstance(value, jax.Array):
        if jnp.issubdtype(value.dtype, jnp.floating):
            return value
        if jnp.issubdtype(value.dtype, jnp.integer) or value.dtype == bool:
            return np.asarray(value, np.float64) if _would_round(value) else value.astype(float)
    elif isinstance(value, numbers.Real) and not isinstance(value, np.floating):
        return float(value)
    else:
        array = np.asarray(value)
        if array.dtype == object and hasattr(value, "reindex"):
            # pandas' nullable types come out as objects.
            array = np.array(array.tolist())
        if jnp.issubdtype(array.dtype, jnp.floating):
            return array[()]
        if array.dtype.kind in "biu":
            return array.astype(np.float64)
    raise TypeError(f"{name} must be a real number or an array of them, got {describe(value)}.")


def _would_round(whole: Array) -> bool:
    """Whether a concrete integer array holds a number that float32 does not."""
    if precision.default_float() == np.float64 or not precision.is_local(whole):
        return False
    return bool(np.any(np.abs(np.asarray(whole, np.float64)) > 2**24))


def describe(value: Any) -> str:
    """Name a value's type without showing the value, which may be confidential."""
    dtype = getattr(value, "dtype", None)
    return type(value).__name__ if dtype is None else f"an array of {dtype}"


@dataclasses.dataclass(frozen=True)
class Domain:
    """The values that an argument may take."""

    requirement: str
    contains: Callable[[Any], Any]

    def check(self, name: str, value: Real, hint: str = "", *, nan_ok: bool = False) -> Array:
        """Return ``value`` as floating point, refusing concrete elements outside the domain."""
        value = real(name, value)
        if type(value) is float and self.contains(np.float64(value)):
            return value
        if not is_traced(value):
            value = shards.gathered(value)
            array = np.asarray(value, dtype=np.float64)
            bad = ~(self.contains(array) | (nan_ok & np.isnan(array)))
            if bad.any():
                raise ValueError(
                    f"{name} must {self.requirement}, got {array[bad].flat[0]}. {hint}".strip()
                )
        return value


FINITE = Domain("be finite", lambda x: abs(x) < np.inf)
NON_NEGATIVE = Domain("be at least 0", lambda x: x >= 0)
POSITIVE = Domain("be positive and finite", lambda x: (x > 0) & (x < np.inf))
PROBABILITY = Domain("lie in [0, 1]", lambda x: (x >= 0) & (x <= 1))
LEVEL = Domain("lie strictly between 0 and 1", lambda x: (x > 0) & (x < 1))
COUNT = Domain("be a positive whole number", lambda x: (x >= 1) & (x < np.inf) & (x == x.round()))


class Pmf(NamedTuple):
    """Distributions on finitely many outcomes, whose sums may be ``slack`` away from 1."""

    slack: float

    def check(self, name: str, pmf: Real, axes: int = 1) -> Array:
        """Return ``pmf`` as floating point. Each distribution lies along the last ``axes`` axes."""
        pmf = PROBABILITY.check(name, pmf)
        if np.ndim(pmf) < max(axes, 1):
            raise ValueError(
                f"{name} must hold a probability for each outcome, got shape {np.shape(pmf)}."
            )
        if not is_traced(pmf):
            totals = np.asarray(pmf, np.float64).sum(axis=tuple(range(-axes, 0)))
            if np.any(off := np.abs(totals - 1) > self.slack):
                raise ValueError(f"{name} must sum to 1, got a sum of {totals[off].flat[0]:.8g}.")
        return pmf

    def contains(self, pmf: Array) -> Array:
        """Leave room for the rounding of a traced sum, so that all that was checked passes."""
        return (pmf >= 0).all(axis=-1) & (abs(pmf.sum(axis=-1) - 1) <= 4 * self.slack)


def require_same_labels(**arguments: Any) -> None:
    """Arrays are matched by position, so pandas' own matching by label must not differ from it."""
    labelled = [(name, x) for name, x in arguments.items() if hasattr(x, "reindex")]
    for (first, ours), (second, theirs) in itertools.pairwise(labelled):
        for a, b in zip(ours.axes[::-1], theirs.axes[::-1], strict=False):
            if not a.equals(b):
                raise ValueError(
                    f"{first} and {second} must have the same labels, in the same order."
                )


def finite_bounds(bounds: Any) -> tuple[Array, Array]:
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), got {bounds!r}.")
    low, high = (FINITE.check("bounds", bound) for bound in bounds)
    return low, high


def static_count(name: str, value: Any, most: int | None = None) -> int:
    """Return a positive whole number that has to be known before tracing."""
    if is_traced(value) or np.ndim(value):
        raise TypeError(f"{name} must be a single concrete number, since it fixes a shape.")
    COUNT.check(name, value)
    if most is not None and value > most:
        raise ValueError(f"{name} must be at most {most:,}, got {value}.")
    return int(value)


def broadcastable(**arguments: Any) -> None:
    try:
        pytrees.batch_shape(*arguments.values())
    except ValueError:
        listed = ", ".join(f"{name} {pytrees.batch_shape(x)}" for name, x in arguments.items())
        raise ValueError(f"These shapes must broadcast together: {listed}.") from None


@contextlib.contextmanager
def traceable(subject: str) -> Iterator[None]:
    """Explain JAX's errors about a user's function that it cannot trace."""
    try:
        yield
    except jax.errors.KeyReuseError:
        raise
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{subject} must be a function that JAX can trace. Use jax.numpy in place of math, "
            "NumPy or SciPy, and jnp.where in place of if. Its parameters are traced too."
        ) from error


def one_of(name: str, value: Any, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")


def instance(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(
            f"{name} must be a {kind.__name__}, as in {example}, got {describe(value)}."
        )


def prng_key(key: Any) -> Array:
    """Return a single typed key, from a typed key or an old-style uint32 one."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.ndim:
            key = jax.random.wrap_key_data(jnp.asarray(key))
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.ndim:
                raise ValueError(f"key must be one key, got shape {key.shape}. Use jax.vmap.")
            return jnp.asarray(key)
    raise TypeError(f"key must be a JAX key, such as jax.random.key(0), got {describe(key)}.")


def require_extra(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to install or mend it."""
    package = module.partition(".")[0]
    needs = f"This needs {package}, from jaxcnd's '{extra}' extra"
    try:
        return importlib.import_module(module)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name in (package, module):
            raise ImportError(f"{needs}. Run: pip install {package}") from error
        # A release that predates this JAX or NumPy can fail with any kind of error.
        raise ImportError(
            f"{needs}. It is installed, but does not import beside JAX {jax.__version__} "
            f"({type(error).__name__}: {error}). Try: pip install --upgrade {package}"
        ) from error
