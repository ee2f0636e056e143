"""Norms of pytrees, against Python's own overflow-safe `math.hypot`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from adgd_jax import _tree


@pytest.mark.parametrize("length", [3, 5000], ids=["one pass", "two passes"])
def test_a_norm_is_right_wherever_it_is_representable(length):
    both = jax.jit(lambda x: (_tree.norm([x, 1j * x[:1]]), _tree.distance(x, -x)))
    for size in [0.0, 1e-35, 1e-20, 1e-10, 1.0, 1e10, 1e20, 1e35, np.inf, np.nan]:
        x = np.float32(size) * np.linspace(1, 2, length, dtype=np.float32)
        expected = math.hypot(*x, x[0]), 2 * math.hypot(*x)
        if np.isfinite(size):
            np.testing.assert_allclose(both(x), expected, rtol=1e-5)
        else:
            assert not np.any(np.isfinite(both(x)))


@pytest.mark.parametrize("length", [4, 4900])
def test_the_derivative_of_a_norm_is_the_unit_vector_or_zero(length):
    derivative = jax.jit(jax.grad(_tree.norm))
    for size in [1e-25, 1.0, 1e25]:
        np.testing.assert_allclose(derivative(jnp.full(length, size)), length**-0.5, rtol=1e-4)
    np.testing.assert_array_equal(derivative(jnp.zeros(length)), 0)


def test_the_program_grows_in_proportion_to_the_leaves():
    def instructions(count):
        tree = [np.ones(i + 2, np.float32) for i in range(count)]
        scaled = jax.jit(lambda tree: _tree.scale(_tree.vdot(tree, tree), tree))
        np.testing.assert_array_equal(scaled(tree)[0], sum(x.size for x in tree))
        return scaled.lower(tree).compile().as_text().count(" = ")

    assert instructions(24) < 4.4 * instructions(6)


@pytest.mark.parametrize("size", [4099, 3**11, 2**20], ids=["prime", "odd", "even"])
def test_joint_sums_of_many_terms_keep_their_digits_in_float32(size):
    tenths = np.full(size, 0.1, "float32")
    ramp = np.linspace(0, 1, size, dtype="float32")
    expected = [size * float(tenths[0]) * share for share in (0.1, 0.5)]
    np.testing.assert_allclose(_tree.vdots((tenths, tenths), (tenths, ramp)), expected, rtol=1e-4)


@pytest.mark.parametrize("shape", [(0,), (5,), (40, 200)])
def test_every_sees_a_single_exception(shape):
    flags = np.ones(shape, bool)
    assert _tree.every(jnp.asarray, flags)
    flags.flat[-1:] = False
    assert _tree.every(jnp.asarray, flags) == (flags.size == 0)
