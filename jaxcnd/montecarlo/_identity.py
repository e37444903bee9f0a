"""Describe a run, so that a checkpoint of another one can be refused."""

import functools
import hashlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcnd._jax import shards


def digest(tree: Any) -> str:
    """Hash values so that any process and any release agree. Checkpoints hold these hashes."""
    found = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=lambda x: x is None):
        found.update(jax.tree_util.keystr(path).encode() + _bytes_of(leaf))
    return found.hexdigest()


def _bytes_of(leaf: Any) -> bytes:
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    if isinstance(leaf, int | float | complex | np.generic | np.ndarray | jax.Array):
        array = np.asarray(shards.gathered(leaf))
        return f"{array.dtype.name}{array.shape}".encode() + array.tobytes()
    if leaf is None or isinstance(leaf, str | bytes | range):
        return repr(leaf).encode()
    # Any other repr may hold an address.
    return str(getattr(leaf, "__qualname__", getattr(leaf, "name", type(leaf).__name__))).encode()


def environment() -> list[Any]:
    """Two programs' outlines can be compared only if this is the same."""
    return [jax.__version__, jax.default_backend(), _own_source()]


@functools.cache
def _own_source() -> str:
    return digest([path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))])
