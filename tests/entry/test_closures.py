"""Reading a traced program, in every version of JAX."""

import jax
import jax.numpy as jnp
import pytest
from jax.extend.core import Jaxpr

from jaxcnd._jax import derivatives


@pytest.fixture(autouse=True)
def without_the_legacy_accessor(monkeypatch):
    monkeypatch.delattr(Jaxpr, "jaxpr", raising=False)


def test_a_captured_tracer_becomes_an_argument():
    def tripled(scale):
        explicit, (captured,) = derivatives.expose_tracers(lambda x: x * scale * jnp.ones(2), 1.0)
        return explicit(3.0, captured)[0]

    assert jax.grad(tripled)(2.0) == 3
