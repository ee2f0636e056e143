"""Each operator against the optimality condition that defines it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from adgd_jax import prox
from adgd_jax.prox._operator import stationarity

pytestmark = pytest.mark.usefixtures("x64")
norm = np.linalg.norm
WEIGHTS = np.linspace(0, 2, 12).reshape(3, 4)


def indicator(feasible):
    return lambda x: 0.0 if feasible(x) else np.inf


# Each operator, and its h written in NumPy.
CASES = {
    "l1": (prox.l1(0.7), lambda x: 0.7 * np.abs(x).sum()),
    "weighted l1": (prox.l1(WEIGHTS), lambda x: np.sum(WEIGHTS * np.abs(x))),
    "elastic net": (
        prox.elastic_net(2.0, 0.3),
        lambda x: 0.6 * np.abs(x).sum() + 0.7 * np.sum(x**2),
    ),
    "one group": (prox.group_l2(2.0), lambda x: 2 * norm(x)),
    "row groups": (prox.group_l2(1.5, axis=1), lambda x: 1.5 * norm(x, axis=1).sum()),
    "nuclear": (prox.nuclear(1.2), lambda x: 1.2 * norm(x, "nuc")),
    "nonnegative": (prox.nonnegative(), indicator(lambda x: np.all(x >= 0))),
    "box": (
        prox.box([-1.0, 0.0, -np.inf, 0.5], 0.5),
        indicator(lambda x: np.all((x >= [-1, 0, -np.inf, 0.5]) & (x <= 0.5))),
    ),
    "ball": (prox.l2_ball(2.0), indicator(lambda x: norm(x) <= 2 + 1e-12)),
    "simplex": (prox.simplex(2.0), indicator(lambda x: x.min() >= 0 and abs(x.sum() - 2) < 1e-12)),
    "custom": (
        prox.custom(
            lambda x, t, w: x / (1 + t * w), lambda x, w: w / 2 * jnp.sum(x**2), args=(3.0,)
        ),
        lambda x: 1.5 * np.sum(x**2),
    ),
}
cases = pytest.mark.parametrize(("operator", "h"), CASES.values(), ids=CASES.keys())
apply = jax.jit(prox.Operator.apply)
residual = jax.jit(stationarity)


@cases
@pytest.mark.slow
def test_what_the_prox_removes_is_a_subgradient_at_its_result(operator, h):
    rng = np.random.default_rng(0)
    for _ in range(15):
        v, t = rng.normal(size=(3, 4)) * 10 ** rng.uniform(-1, 1), 10 ** rng.uniform(-1, 0.5)
        x = np.asarray(apply(operator, v, t))
        assert operator.penalty(x) == pytest.approx(h(x), rel=1e-12, abs=1e-12)
        for scale in np.logspace(-4, 1, 20):
            z = np.asarray(apply(operator, x + scale * rng.normal(size=(3, 4)), 1e-9))
            assert h(z) >= h(x) + np.sum((v - x) / t * (z - x)) - 1e-11
        # So x minimises h plus any f whose gradient there is the negative of that subgradient.
        assert norm(residual(operator, x, (x - v) / t)) < 1e-10 * (1 + norm(v) / t)


@cases
@pytest.mark.parametrize("size", [0.0, 1e-6, 1.0, 1e3])
def test_the_residual_is_the_limit_of_the_gradient_mapping(operator, h, size):
    rng = np.random.default_rng(1)
    x = np.asarray(apply(operator, 2 * rng.normal(size=(3, 4)), 1.0))
    g, t = size * rng.normal(size=(3, 4)), 1e-7 / max(size, 1)
    limit = (x - apply(operator, x - t * g, t)) / t
    np.testing.assert_allclose(residual(operator, x, g), limit, atol=1e-3 * norm(limit) + 1e-8)


@pytest.mark.parametrize("mask", [{"w": True, "b": False}, lambda p: {k: k == "w" for k in p}])
def test_a_mask_leaves_the_other_leaves_alone(mask):
    params = {"w": [jnp.array([3.0, -0.5]), jnp.array(2.0)], "b": jnp.array(0.25)}
    operator = prox.l1(1.0, mask=mask)
    result = apply(operator, params, 1.0)
    np.testing.assert_array_equal(np.hstack([*result["w"], result["b"]]), [2, 0, 1, 0.25])
    assert operator.penalty(params) == 5.5
    result = prox.simplex(mask=mask).apply(params)
    np.testing.assert_array_equal(np.hstack([*result["w"], result["b"]]), [1, 0, 0, 0.25])


def test_bounds_may_be_trees():
    operator = prox.box({"a": 0.0, "b": np.array([1.0, 2.0])}, 3.0)
    result = operator.apply({"a": jnp.array([-1.0, 5.0]), "b": jnp.zeros(2)})
    np.testing.assert_array_equal([result["a"], result["b"]], [[0, 3], [1, 2]])


def test_l1_shrinks_a_complex_number_along_its_ray():
    np.testing.assert_allclose(prox.l1(2.5).apply(jnp.array([3 + 4j, 1j])), [1.5 + 2j, 0])


def test_a_projection_survives_a_huge_input():
    x = jnp.array([3e30, 4e30], "float32")
    np.testing.assert_allclose(prox.l2_ball().apply(x), [0.6, 0.8], rtol=1e-6)
    np.testing.assert_array_equal(prox.simplex().apply(x), [0, 1])


def test_optax_projections_plug_in():
    operator = prox.custom(lambda x, _: optax.projections.projection_linf_ball(x))
    np.testing.assert_allclose(
        residual(operator, jnp.array([1.0, 0.0]), jnp.array([-5.0, 2.0])), [0, 2]
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: prox.l1(-1.0), "non-negative"),
        (lambda: prox.l1([1.0, np.nan]), "non-negative"),
        (lambda: prox.elastic_net(1.0, 2.0), "l1_ratio"),
        (lambda: prox.group_l2(-1.0), "strength"),
        (lambda: prox.nuclear(-1.0), "strength"),
        (lambda: prox.nuclear(1.0), r"params\['w'\] has shape \(2,\)"),
        (lambda: prox.box(1.0, 0.0), "lower bound 1.0 must not be above"),
        (lambda: prox.box({"w": np.array([0.0, 2.0])}, 1.0), "must not be above"),
        (lambda: prox.box(np.zeros(3), 1.0), "does not fit"),
        (lambda: prox.l2_ball(-1.0), "radius"),
        (lambda: prox.simplex(0.0), "total"),
        (lambda: prox.l1(1.0, mask={"v": True}), "does not match"),
        (lambda: prox.l1(1.0, mask={"w": np.array([True, False])}), "one boolean for each leaf"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make().apply({"w": jnp.ones(2)})


@pytest.mark.parametrize("wide", [6_000_000_000, np.int64(6e9), np.array(6_000_000_000)])
@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda upper: prox.box(0, upper), 6e9),
        (prox.l2_ball, 6e9),
        (prox.simplex, 6e9),
        (prox.l1, 4e9),
        (prox.group_l2, 4e9),
        (prox.nuclear, 4e9),
    ],
)
def test_an_integer_beyond_32_bits_keeps_its_value(make, expected, wide):
    with jax.enable_x64(False):
        point = jax.jit(prox.Operator.apply)(make(wide), jnp.full((1, 1), 1e10))
    np.testing.assert_allclose(point, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: prox.custom(lambda x: x), r"called as prox\(params, step_size, \*args\)"),
        (lambda: prox.custom(lambda x, t, a: x, lambda x: 0, args=(1.0,)), "called as penalty"),
        (lambda: prox.custom(lambda x, t: x[:2]), r"What prox returns .* \(2,\) where .* \(3,\)"),
        (lambda: prox.custom(lambda x, t: None), "What prox returns does not fit"),
        (lambda: prox.custom(lambda x, t: (x, x)), "What prox returns does not fit"),
        (lambda: prox.group_l2(1.0, axis=2), r"group_l2 has axis=2, but a leaf has shape \(3,\)"),
    ],
)
def test_an_operator_that_does_not_fit_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make().apply(jnp.ones(3))


@pytest.mark.parametrize("mask", [None, {"a": True, "b": True, "c": False}])
def test_a_custom_operator_leaves_alone_a_leaf_for_which_it_returns_none(mask):
    def project(x, step_size):
        return {"a": jnp.maximum(x["a"], 0), "b": None, "c": None}

    params = {"a": jnp.array([-1.0, 2.0]), "b": jnp.array([-3.0]), "c": jnp.array([-4.0])}
    point = prox.custom(project, mask=mask).apply(params)
    assert {name: x.tolist() for name, x in point.items()} == {"a": [0, 2], "b": [-3], "c": [-4]}
