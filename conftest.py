"""Settings for the tests and the docstring examples."""

import gc
import os
import tempfile

import jax
import jax.numpy as jnp
import pytest

import jaxcnd

_CACHE = "JAXCND_TEST_CACHE"
_SLOW_EXAMPLES = {
    "bootstrap_test",
    "least_noise",
    "nonprivate_umpu_test",
    "plan_test_of_tests",
    "plugin_test",
    "semiprivate_test",
    "simulation_interval",
}
"""The functions whose docstring examples compile for seconds."""


def pytest_configure(config):
    """Promote strictly, and let the workers share what they compile, for one run."""
    if _CACHE not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxcnd-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ[_CACHE] = folder.name
    jax.config.update("jax_compilation_cache_dir", os.environ[_CACHE])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    jax.config.update("jax_numpy_rank_promotion", "raise")
    # One worker may read an entry that another is still writing, and then compiles it too.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")


def pytest_collection_finish():
    """Tracing makes many objects, and each collection would walk all that was imported again."""
    gc.freeze()
    gc.set_threshold(200_000)


def pytest_itemcollected(item):
    if isinstance(item, pytest.DoctestItem) and item.name.rpartition(".")[2] in _SLOW_EXAMPLES:
        item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    # A class that an example defines is a user's, and not part of the module that shows it.
    doctest_namespace.update(jax=jax, jnp=jnp, jaxcnd=jaxcnd, __name__="__main__")
