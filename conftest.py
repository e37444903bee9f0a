"""Settings for the tests and the docstring examples."""

import jax
import jax.numpy as jnp
import pytest

import jaxcnd


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jaxcnd=jaxcnd)
