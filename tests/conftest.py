"""Tests run in float64 unless they ask for ``float32`` or for each ``precision``."""

import jax
import pytest
from hypothesis import HealthCheck, settings

from jaxcnd._jax import entry
from jaxcnd.stats._shared import _precision

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=15,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def float32(float64):
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=[32, 64], ids=["float32", "float64"])
def precision(request, float64):
    with jax.enable_x64(request.param == 64):
        yield request.param


@pytest.fixture(params=["numpy", "compiled"])
def batch_route(request, monkeypatch):
    """Run a test's modest batch as it would be, and then as a large one would be."""
    if request.param == "compiled":
        choose = entry.choose_route
        monkeypatch.setattr(entry, "choose_route", lambda a, n, *rest: choose(a, min(n, 1), *rest))
        monkeypatch.setattr(_precision, "_is_for_numpy", lambda *_: False)


@pytest.fixture
def usual_promotion():
    """For tests of code that is not ours, such as Optax's or a user's, and mixes ranks or types."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    # Each executable holds memory maps, of which a process gets a limited number.
    yield
    jax.clear_caches()
