"""Bounded solves on a mesh of four devices: along the parameters, and along a batch."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import adgd_jax
from adgd_jax import minimize, prox

pytestmark = pytest.mark.usefixtures("x64")
COLLECTIVE = re.compile(r"= (.*?) (?:all-gather|all-to-all|all-reduce|collective-permute)\S*\(")


def bowl(x, weights, centre):
    """Its minimiser over x ≥ 0 is the clipped centre."""
    return jnp.sum(weights * (x - centre) ** 2)


def largest_message(program):
    """The most entries that devices exchange as one array."""
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(COLLECTIVE.findall(program.as_text())))
    return max(math.prod(int(n) for n in shape.split(",") if n) for shape in shapes)


@pytest.mark.parametrize(
    ("kind", "size"),
    [
        (AxisType.Auto, 8192),
        pytest.param(AxisType.Explicit, 8192, marks=pytest.mark.slow),
        pytest.param(AxisType.Explicit, 4096, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_a_bounded_solve_gathers_no_vector(kind, size):
    rng = np.random.default_rng(0)
    weights, centre = rng.uniform(1, 9, size), rng.normal(size=size)

    def solve(x0, *args):
        return minimize(bowl, x0, args=args, bounds=(0.0, None))

    with jax.set_mesh(jax.make_mesh((4,), ("entries",), (kind,))):
        inputs = jax.device_put((np.ones(size), weights, centre), jax.P("entries"))
        program = jax.jit(solve).lower(*inputs).compile()
        result = program(*inputs)
    assert result.success
    np.testing.assert_allclose(result.params, np.maximum(centre, 0), atol=1e-9)
    assert largest_message(program) < size // 4
    for leaf in jax.tree.leaves(result):
        if leaf.shape[-1:] == (size,):
            assert leaf.addressable_shards[0].data.size == leaf.size // 4


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (0.0, None)},
        pytest.param({"method": adgd_jax.adproxgd(prox.nonnegative())}, marks=pytest.mark.slow),
    ],
    ids=["default", "adproxgd"],
)
@pytest.mark.slow
def test_vmap_spreads_solves_along_an_explicit_axis(options):
    centres = np.random.default_rng(0).normal(size=(8, 3))

    def solve(centre):
        return minimize(bowl, jnp.ones(3), args=(jnp.arange(1.0, 4), centre), **options)

    with jax.set_mesh(jax.make_mesh((4,), ("runs",), (AxisType.Explicit,))):
        results = jax.vmap(solve)(jax.device_put(centres, jax.P("runs")))
    assert np.asarray(results.success).all()
    np.testing.assert_allclose(results.params, np.maximum(centres, 0), atol=1e-9)
    assert results.params.addressable_shards[0].data.shape == (2, 3)
