"""The spellings of ``bounds=``."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.optimize import Bounds

import adgd_jax
from adgd_jax.solver.inputs.bounds import parse

INF = np.inf
TWO, THREE = np.zeros(2), np.zeros(3)
TREE = {"a": 0.0, "b": {"c": TWO}}


@pytest.mark.parametrize(
    ("x0", "bounds", "lower", "upper"),
    [
        (THREE, (0, None), [0, 0, 0], [INF, INF, INF]),
        (THREE, ([0, None, 1], np.full(3, 1e300)), [0, -INF, 1], [INF, INF, INF]),
        (THREE, [(0, 1), (None, 2), None], [0, -INF, -INF], [1, 2, INF]),
        (THREE, zip([0, 1, 2], [3, 4, 5], strict=True), [0, 1, 2], [3, 4, 5]),
        (THREE, ((0, 1),) * 3, [0, 0, 0], [1, 1, 1]),
        (THREE, np.array([[0, 1], [2, 3], [4, None]]), [0, 2, 4], [1, 3, INF]),
        (THREE, Bounds(0, 1), [0, 0, 0], [1, 1, 1]),
        (TWO, Bounds([0, 1], [2, 3]), [0, 1], [2, 3]),
        (TWO, [(0, 1), (2, 3)], [0, 2], [1, 3]),
        (TWO, ([0, 1], [2, 3]), [0, 1], [2, 3]),
        (TWO, (None, None), [-INF, -INF], [INF, INF]),
        (TWO, ((0, 1), (1, 2)), [0, 1], [1, 2]),
        (0.0, [(0, 1)], [0], [1]),
        ([0.0, 0.0], (np.array([0, 1]), [2, None]), [0, 1], [2, INF]),
        (np.zeros((2, 2)), ([0, 1], 2), [0, 1, 0, 1], [2, 2, 2, 2]),
        (TREE, ({"a": None, "b": 1}, {"a": 0, "b": {"c": [2, None]}}), [-INF, 1, 1], [0, 2, INF]),
        (TREE, [(0, 1), (2, 3), (4, 5)], [0, 2, 4], [1, 3, 5]),
    ],
)
def test_every_spelling_is_read(x0, bounds, lower, upper):
    for side, expected in zip(parse(bounds, x0), (lower, upper), strict=True):
        full = jax.tree.map(lambda bound, x: np.broadcast_to(bound, np.shape(x)), side, x0)
        assert ravel_pytree(full)[0].tolist() == expected


@pytest.mark.parametrize(
    ("x0", "bounds", "message"),
    [
        (TWO, ((0, 1), (2, 3)), r"\[\(0, 1\), \(2, 3\)\].*\(\[0, 1\], \[2, 3\]\)"),
        (TWO, ((0, None), (0, None)), "two ways"),
        (TWO, [[0, 0], [1, 1]], "two ways"),
        (TWO, np.array([[0, 1], [2, 3]]), "two ways"),
        (TREE, ({"a": 0, "b": {"c": [0, 2]}}, 1), r"x0\['b'\]\['c'\]\[1\] .* is 2 .* is 1"),
        (TREE, ({"a": np.nan, "b": 0}, 1), r"x0\['a'\] .*None, not NaN"),
        (TREE, ({"a": 0}, 1), "does not match x0"),
        (THREE, (INF, None), "no value"),
        (THREE, [(0, 1)] * 4, "4 for 3 parameters"),
        (THREE, (TWO, 1), r"shape \(2,\) does not fit x0"),
        (THREE, 1.0, "cannot be 1.0"),
        (np.float32(THREE), (1e39, None), "do not fit in float32"),
        (THREE, ("0", "1"), "not strings"),
        (THREE, [("0", "1")] * 3, "not strings"),
    ],
)
def test_bad_bounds_are_named(x0, bounds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        adgd_jax.minimize(lambda x: jnp.sum(ravel_pytree(x)[0]), x0, bounds=bounds)


def distance(x):
    return jnp.sum((x - jnp.array([-3.0, 3.0, 3.0])) ** 2) / 2


def test_a_traced_bound_combines_with_l1_and_has_a_derivative():
    def solve(top):
        bounds = [(0, None), (None, top), (None, None)]
        method = adgd_jax.adproxgd(adgd_jax.prox.l1(1.0))
        x = adgd_jax.minimize(distance, THREE, method, bounds=bounds, tol=1e-5).params
        return x, x

    derivative, x = jax.jit(jax.jacfwd(solve, has_aux=True))(0.5)
    np.testing.assert_allclose(x, [0, 0.5, 2], atol=1e-5)
    np.testing.assert_allclose(derivative, [0, 1, 0], atol=1e-5)


@pytest.mark.slow
def test_a_sweep_takes_bounds():
    factory = functools.partial(adgd_jax.adproxgd, adgd_jax.prox.nonnegative())
    grid = {"init_step_size": [0.5, 1.0]}
    runs = adgd_jax.sweep(distance, [0.0] * 3, factory, grid, bounds=(-1, [1, 2, 1]), tol=0.0)
    assert runs.results.params.tolist() == [[0, 2, 1]] * 2
