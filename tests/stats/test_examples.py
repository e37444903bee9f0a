"""The docstring examples that compile for seconds, which the quick tests therefore skip."""

import doctest

import jax
import pytest

import jaxcnd
from jaxcnd import stats

SKIP = "# doctest: +SKIP"
PUBLIC = [getattr(module, name) for module in (stats, stats.comparators) for name in module.__all__]
SKIPPED = [fn for fn in PUBLIC if SKIP in (fn.__doc__ or "")]


@pytest.mark.slow
@pytest.mark.parametrize("fn", SKIPPED, ids=lambda fn: fn.__name__)
def test_a_skipped_example_prints_what_it_says(float32, fn):
    text, names = fn.__doc__.replace(SKIP, ""), {"jax": jax, "jaxcnd": jaxcnd}
    example = doctest.DocTestParser().get_doctest(text, names, fn.__name__, None, 0)
    assert not doctest.DocTestRunner(verbose=False).run(example).failed
