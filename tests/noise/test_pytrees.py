import dataclasses

import jax
import optax
import pytest

import jaxcnd
from jaxcnd import CND, ApproxDP, GaussianDP, GaussianNoise, LaplaceNoise, Tulap, training
from jaxcnd.accounting import subsample


def test_what_a_repr_shows_is_an_attribute():
    assert (GaussianNoise(1.5).mu, LaplaceNoise(0.5).epsilon) == (1.5, 0.5)
    assert (Tulap(2.0, 0.1).epsilon, Tulap(2.0, 0.1).delta) == (2.0, 0.1)


@pytest.mark.parametrize("label", ["a", len, lambda x: x, 3])
def test_structure_does_not_depend_on_the_leaves(label):
    for tree in (
        GaussianNoise(1.0),
        CND(ApproxDP(1.0)),
        subsample(GaussianDP(1.0), 0.1),
        training.guarantee(GaussianNoise(1.0)),
    ):
        labels = jax.tree.map(lambda _: label, tree)
        assert jax.tree.structure(labels) == jax.tree.structure(tree)
        assert jax.tree.leaves(labels) == [label] * len(jax.tree.leaves(tree))
        assert "labelled" not in repr(labels)


def test_optax_labels_reach_a_noises_parameters():
    noises = {"learned": GaussianNoise(1.0), "fixed": LaplaceNoise(1.0)}
    labels = {name: jax.tree.map(lambda _, n=name: n, noise) for name, noise in noises.items()}
    optimizer = optax.partition({"learned": optax.sgd(0.25), "fixed": optax.set_to_zero()}, labels)
    moved = optax.apply_updates(noises, optimizer.update(noises, optimizer.init(noises))[0])
    assert (moved["learned"].mu, moved["fixed"].epsilon) == (0.75, 1.0)


@pytest.mark.parametrize("name", ["typo", "neighbours", "_static"])
def test_our_own_objects_take_no_new_attribute(name):
    f = jaxcnd.GaussianDP(1.0)
    for ours in f, f.symmetrize(), jaxcnd.accounting.dp_sgd(1, 0.1, 9), jaxcnd.Tulap(1.0):
        with pytest.raises(AttributeError, match="immutable"):
            setattr(ours, name, 3)


def test_a_users_subclass_may_set_any_attribute_once():
    class Named(jaxcnd.GaussianDP):
        size: int

    f = Named(1.0)
    f.label = "mine"
    assert jax.tree.map(lambda x: 2 * x, f).label == "mine"
    with pytest.raises(AttributeError, match="immutable"):
        f.label = "yours"


def test_a_dataclass_may_have_its_own_sigma():
    @dataclasses.dataclass
    class Clipped(jaxcnd.GaussianNoise):
        sigma: float
        clip: float

        def __post_init__(self):
            super().__init__(sigma=self.sigma)

    assert (Clipped(2.0, 1.0).mu, Clipped(2.0, 1.0).sigma) == (0.5, 2.0)
