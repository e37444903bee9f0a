"""Elementwise functions on four devices. test_meshes.py runs these in a process that has those."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType

from jaxcnd import CND, CustomTradeoff, GaussianDP, PiecewiseLinear, Tulap, accounting, stats
from tests import curves

pytestmark = pytest.mark.usefixtures("float32")
POINTS, ROWS = np.linspace(0.05, 0.95, 16, dtype=np.float32), jax.P("rows")
SMOOTH, POLYGON = CustomTradeoff(curves.logistic, 0.7), PiecewiseLinear([0, 0.25, 1], [1, 0.25, 0])
CASES = {
    "a closed form's cdf": lambda: CND(GaussianDP(1.0)).cdf,
    "its characteristic function": lambda: CND(GaussianDP(1.0)).cf,
    "the recursion": lambda: CND(POLYGON).quantile,
    "polynomials": lambda: CND(SMOOTH).tabulate().logpdf,
    "a table": lambda: CND(POLYGON).tabulate().cdf,
    "a custom profile": lambda: SMOOTH.delta_at,
    "a run's curve": lambda: accounting.dp_sgd(1, 0.1, 10),
    "one group": lambda: lambda x: stats.binomial_test(30 * x, 30, 0.5, Tulap(1.0)).pvalue,
    "two groups": lambda: (
        lambda x: stats.two_proportion_test(30 * x, 30, 12.0, 40, Tulap(1.0)).pvalue
    ),
}


@pytest.mark.parametrize("build", CASES.values(), ids=CASES)
def test_the_one_device_answer_stays_in_its_shards(build):
    fn, mesh = build(), jax.make_mesh((4, 1), ("rows", "spare"), (AxisType.Explicit,) * 2)
    expected, points = np.asarray(fn(POINTS)), jax.device_put(POINTS, jax.NamedSharding(mesh, ROWS))
    eager = fn(points)
    with jax.set_mesh(mesh):
        traced = jax.jit(lambda x: fn(x))(points)
        both, each = jax.P(("rows", "spare")), jax.jit(lambda x: fn(x))
        mapped = jax.jit(jax.shard_map(each, out_specs=both))(jax.device_put(POINTS, both))
    for found in eager, traced, mapped:
        np.testing.assert_allclose(found, expected, atol=1e-4)
        assert found.addressable_shards[0].data.shape == (4,)


def test_derivatives_maps_and_broadcasting_with_no_mesh_set():
    mesh = jax.make_mesh((4,), ("rows",), (AxisType.Explicit,))
    points = jax.device_put(POINTS, jax.NamedSharding(mesh, ROWS))
    for fn in (
        jax.jit(lambda x: jax.grad(lambda epsilon: Tulap(epsilon).cdf(x).sum())(1.0)),
        lambda x: jax.vmap(lambda epsilon: Tulap(epsilon).cdf(x))(np.array([1.0, 2.0])),
        lambda x: jax.jvp(Tulap(1.0).cdf, (x,), (x,))[1],
        jax.vmap(Tulap(1.0).cdf),
    ):
        for transformed in fn, jax.jit(fn):
            np.testing.assert_allclose(transformed(points), fn(POINTS), rtol=1e-5)
    assert Tulap([[1.0], [2.0]]).cdf(points).sharding.spec == jax.P(None, "rows")
