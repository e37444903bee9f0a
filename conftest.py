"""Settings for the tests and the docstring examples."""

import os

import jax
import jax.numpy as jnp
import pytest

import jaxcnd

# Compiling takes most of the tests' time, and these halve it. XLA_FLAGS="" keeps XLA's defaults.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    )


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jaxcnd=jaxcnd)
