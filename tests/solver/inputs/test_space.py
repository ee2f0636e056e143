"""The user's trees as the vectors of the core."""

import chex
import jax.numpy as jnp
import numpy as np
import pytest

from adgd_jax import prox
from adgd_jax.solver.inputs.space import LARGEST_ON_HOST, Space

TREE = {"a": np.float32([[1, 2], [3, 4]]), "b": np.float32(5), "c": np.zeros(0, "float32")}


@pytest.mark.parametrize("may_use_host", [True, False])
def test_a_tree_is_one_vector_in_the_order_of_its_leaves(may_use_host):
    space = Space(TREE, may_use_host)
    vector = space.pack(space.arrays(TREE))
    assert isinstance(vector, np.ndarray) == may_use_host
    assert vector.tolist() == [1, 2, 3, 4, 5]
    chex.assert_trees_all_equal(space.unpack(vector), TREE)


def test_the_core_cannot_overwrite_the_users_start():
    start = np.ones(2, "float32")
    space = Space(start, True)
    assert not np.shares_memory(space.pack(space.arrays(start)), start)


@pytest.mark.parametrize(
    "params",
    [
        np.zeros(LARGEST_ON_HOST + 1, "float32"),
        np.zeros(2, "complex64"),
        np.zeros(2, jnp.bfloat16),
        [np.zeros(2, "float32"), np.zeros(2, "float16")],
        {},
    ],
    ids=["large", "complex", "half", "mixed", "empty"],
)
def test_what_numpy_does_not_suit_stays_in_jax(params):
    space = Space(params, True)
    assert not space.on_host
    chex.assert_trees_all_equal(space.unpack(space.pack(space.arrays(params))), params)


def test_a_mask_and_bounds_become_a_term_for_each_entry():
    space = Space(TREE, True)
    terms = space.terms(prox.l1(0.5, mask={"a": True, "b": False, "c": True}))
    assert terms.l1.tolist() == [0.5] * 4 + [0]
    terms = space.terms(prox.box({"a": np.array([0, 1]), "b": 2, "c": 0}, None))
    assert (terms.lower.tolist(), terms.l1) == ([0, 1, 0, 1, 2], None)
    assert space.terms(prox.simplex()) is None
