"""A constrained solve under ``jit``, ``vmap`` and ``grad``, and on a problem too large for J."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from adgd_jax import Cause, Constraint, minimize

POINT = np.array([3.0, 4.0, -1.0])


def project(point, squared_radius):
    """The nearest point of a ball that has no negative entry."""
    result = minimize(
        lambda x, point: jnp.sum((x - point) ** 2) / 2,
        jnp.zeros(3),
        args=(point,),
        bounds=(0, None),
        constraints=Constraint(lambda x, _: x @ x, upper=squared_radius),
    )
    return (result.params, result.value, result.multipliers), result


def formula(point, squared_radius):
    inside = jnp.maximum(point, 0)
    shrinkage = jnp.maximum(jnp.sqrt(inside @ inside / squared_radius), 1)
    x = inside / shrinkage
    return x, jnp.sum((x - point) ** 2) / 2, (shrinkage - 1) / 2


def assert_trees_close(got, expected, **tolerances):
    for a, b in zip(*map(jax.tree.leaves, (got, expected)), strict=True):
        np.testing.assert_allclose(a, b, **tolerances)


@pytest.mark.slow
def test_derivatives_of_the_point_the_value_and_the_multiplier():
    differentiated = jax.jit(jax.jacrev(project, (0, 1), has_aux=True))
    for squared_radius in 1.0, 9.0, 49.0:
        derivatives, result = differentiated(POINT, squared_radius)
        assert result.success
        np.testing.assert_allclose(result.params, formula(POINT, squared_radius)[0], rtol=1e-5)
        expected = jax.jacrev(formula, (0, 1))(POINT, squared_radius)
        assert_trees_close(derivatives, expected, rtol=2e-3, atol=1e-4)
    derivatives, result = differentiated(POINT, -1.0)
    assert result.cause == Cause.INFEASIBLE
    assert np.isnan(derivatives[1][1])


@pytest.mark.slow
def test_each_member_of_a_batch_has_its_own_verdict(x64):
    limits = np.array([1.0, 9.0, 49.0, -1.0])
    found, results = jax.jit(jax.vmap(project, (None, 0)))(POINT, limits)
    assert results.cause.tolist() == [Cause.NONE] * 3 + [Cause.INFEASIBLE]
    np.testing.assert_allclose(results.violation, [0, 0, 0, 1], atol=1e-9)
    expected = jax.vmap(formula, (None, 0))(POINT, limits[:3])
    assert_trees_close(jax.tree.map(lambda x: x[:3], found), expected, rtol=1e-8)
    assert "1 STALLED" in results.message


def into_balls(points, radius, **options):
    """Moves each row into a ball of its own."""
    balls = Constraint(lambda x, _: jnp.sum(x**2, axis=1), upper=radius**2)
    return minimize(
        lambda x, p: jnp.sum((x - p) ** 2), points / 2, args=(points,), constraints=balls, **options
    )


def shrunk(points, radius):
    return points / jnp.maximum(1, jnp.linalg.norm(points, axis=1, keepdims=True) / radius)


def test_a_problem_beyond_the_dense_size(eps):
    points = jnp.asarray(np.random.default_rng(0).normal(size=(100, 10)))
    result = into_balls(points, 3.0)
    assert result.success
    np.testing.assert_allclose(result.params, shrunk(points, 3.0), atol=eps**0.5 * 3)


@pytest.mark.slow
def test_a_jacobian_that_would_take_8_gigabytes_is_never_formed(x64):
    points = jnp.asarray(np.random.default_rng(0).normal(size=(10_000, 10)))
    result = into_balls(points, 3.0, tol=0.1)
    assert result.success
    np.testing.assert_allclose(result.params, shrunk(points, 3.0), atol=0.05)


@pytest.mark.slow
def test_the_derivative_of_a_large_solve(x64):
    points = jnp.asarray(np.random.default_rng(0).normal(size=(100, 10)))
    found = jax.jit(jax.grad(lambda radius: jnp.sum(into_balls(points, radius).params ** 3)))(3.0)
    expected = jax.grad(lambda radius: jnp.sum(shrunk(points, radius) ** 3))(3.0)
    np.testing.assert_allclose(found, expected, rtol=1e-6)
