"""The public functions on four devices. test_meshes.py runs these in a process that has those."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

from jaxcnd import GaussianDP, Tulap, accounting, stats
from jaxcnd.stats import comparators
from tests import surface

pytestmark = pytest.mark.usefixtures("float32")
POINTS, ROWS, KEY = np.linspace(0.05, 0.95, 8, dtype=np.float32), jax.P("rows"), jax.random.key(0)
EXPLICIT, AUTO = (
    jax.make_mesh((4, 1), ("rows", "spare"), (kind,) * 2)
    for kind in (AxisType.Explicit, AxisType.Auto)
)
UNKEYED = surface.CURVES | surface.NOISES | surface.TESTS | surface.ACCOUNTING


def sharded(x, mesh):
    return jax.device_put(x, jax.NamedSharding(mesh, ROWS))


def assert_same(found, expected):
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(one, other, rtol=2e-4, atol=1e-4)


def in_shards(fn):
    return jax.jit(jax.shard_map(fn, out_specs=ROWS))


def slopes(fn):
    return jax.grad(lambda x: sum(leaf.astype(x.dtype).sum() for leaf in jax.tree.leaves(fn(x))))


@pytest.mark.parametrize("name", UNKEYED)
def test_every_mesh_gives_the_one_device_answer(name):
    fn = UNKEYED[name]
    with jax.enable_x64(name in surface.ACCOUNTING):
        points = jnp.asarray(POINTS, float)
        expected = jax.jit(fn)(points)
        with jax.set_mesh(AUTO):
            assert_same(jax.jit(fn)(sharded(points, AUTO)), expected)
        with jax.set_mesh(EXPLICIT):
            points = sharded(points, EXPLICIT)
            assert_same(jax.jit(fn)(points), expected)
            assert_same(in_shards(fn)(points), expected)
            mapped = jax.eval_shape(jax.vmap(fn), points)
    assert jax.tree.map(np.shape, mapped) == jax.tree.map(np.shape, expected)


@pytest.mark.parametrize("fn", surface.KEYED.values(), ids=surface.KEYED)
def test_a_key_gives_the_one_device_draws(fn):
    whole, keys = jax.jit(fn), jax.random.split(KEY, 4)
    parts = jax.vmap(whole)(keys, POINTS.reshape(4, 2))
    expected = whole(KEY, POINTS)
    assert_same(whole(KEY, sharded(POINTS, AUTO)), expected)
    with jax.set_mesh(EXPLICIT):
        points = sharded(POINTS, EXPLICIT)
        assert_same(whole(KEY, points), expected)
        found = in_shards(lambda key, x: fn(key[0], x))(sharded(keys, EXPLICIT), points)
    assert_same(found, jax.tree.map(np.ravel, parts))


def test_shards_that_share_a_key_do_not_share_a_tests_noise():
    with jax.set_mesh(EXPLICIT):
        test = in_shards(lambda x: comparators.plugin_test(KEY, x, 30, 12, 40, Tulap(1.0)).pvalue)
        assert len(np.unique(test(sharded(np.full(4, 9.0), EXPLICIT)))) == 4


@pytest.mark.parametrize("name", ["a closure", "moments", "binomial_test", "calibrate"])
def test_gradients_are_the_one_device_ones(name):
    fn = slopes(UNKEYED[name])
    with jax.enable_x64(name in surface.ACCOUNTING):
        points = jnp.asarray(POINTS, float)
        expected = jax.jit(fn)(points)
        with jax.set_mesh(EXPLICIT):
            for spread in jax.jit(fn), in_shards(fn):
                assert_same(spread(sharded(points, EXPLICIT)), expected)


def test_with_no_mesh_set_and_no_jit_a_result_stays_in_its_shards():
    table, points = surface.tabulated(surface.POLYGON), sharded(POINTS, EXPLICIT)
    for fn in (
        table.cdf,
        surface.TESTS["binomial_test"],
        functools.partial(surface.KEYED["privatize"], KEY),
        lambda x: Tulap(x).sample(KEY),
        lambda x: jax.jvp(Tulap(1.0).cdf, (x,), (x,))[1],
        jax.vmap(Tulap(1.0).cdf),
    ):
        assert_same(fn(points), fn(POINTS))
        assert fn(points).sharding.spec == ROWS
    assert Tulap([[1.0], [2.0]]).cdf(points).sharding.spec == jax.P(None, "rows")


def test_draws_made_in_shards_can_be_tested():
    rows = jax.NamedSharding(EXPLICIT, ROWS)
    found, expected = (
        stats.binomial_test(15 + Tulap(1.0).sample(KEY, (8, 4), out_sharding=s), 30, 0.5, Tulap(1))
        for s in (rows, None)
    )
    assert_same(found, expected)


@pytest.mark.parametrize("mesh", [EXPLICIT, AUTO], ids=["explicit", "auto"])
def test_a_long_draw_by_the_recursion_is_not_gathered(mesh):
    noise, rows = surface.CND(surface.POLYGON), jax.NamedSharding(mesh, ROWS)
    compiled = (
        jax.jit(lambda key: noise.sample(key, 1 << 18, out_sharding=rows)).lower(KEY).compile()
    )
    assert "all-gather" not in compiled.as_text()
    assert compiled.output_shardings.shard_shape((1 << 18,)) == (1 << 16,)


def test_concrete_accounting_runs_on_the_host_wherever_its_arguments_are():
    host, elsewhere = jax.devices()[0], jax.devices()[2]
    with jax.enable_x64(True):
        mu = POINTS.astype(float)
        for placed in jax.device_put(mu, elsewhere), sharded(mu, EXPLICIT), mu:
            with jax.set_mesh(EXPLICIT), jax.default_device(elsewhere):
                advantage = accounting.advantage(GaussianDP(placed))
            assert advantage.devices() == {host}
            assert_same(advantage, 2 * jax.scipy.special.ndtr(mu / 2) - 1)
    with jax.set_mesh(EXPLICIT):
        run = accounting.dp_sgd(jnp.asarray(1.1), 256 / 60000, 14_063)
        assert run.epsilon_at(1e-5) == pytest.approx(2.382, abs=1e-3)
        assert float(GaussianDP(jnp.ones(())).delta_at(8.0)) == pytest.approx(3.6508e-15, rel=1e-4)
