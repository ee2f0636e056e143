"""Problems with known answers that trip up a penalty method or SQP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from adgd_jax import Cause, Constraint, Status, minimize
from adgd_jax.solver.constraints import lagrangian


@pytest.fixture(autouse=True, params=["with_sqp", "without_sqp"])
def _with_and_without_sqp(request, monkeypatch):
    """The augmented Lagrangian must stand alone, as it does on a large problem."""
    if request.param == "without_sqp":
        monkeypatch.setattr(lagrangian, "_ROUNDS_WITH_SQP", 0)


def square(x):
    return jnp.sum(x**2)


def assert_solved(result, expected, eps):
    assert result.success, result
    np.testing.assert_allclose(result.params, expected, rtol=20 * eps**0.75, atol=eps**0.75)


def test_a_start_where_the_constraint_has_no_gradient(eps):
    result = minimize(jnp.sum, jnp.zeros(2), constraints=Constraint(square, 1, 1))
    assert_solved(result, [-(0.5**0.5)] * 2, eps)
    assert result.multipliers == pytest.approx(0.5**0.5, rel=eps**0.5)


def test_a_start_where_no_function_has_a_gradient(eps):
    result = minimize(square, jnp.zeros(2), constraints=Constraint(jnp.prod, lower=1))
    assert_solved(result, np.sign(result.params[0]) * np.ones(2), eps)
    assert result.multipliers == pytest.approx(-2, rel=eps**0.5)


def test_a_start_at_a_constrained_maximum_is_left(eps):
    result = minimize(jnp.sum, jnp.ones(2), constraints=Constraint(square, 2, 2))
    assert_solved(result, [-1, -1], eps)


def test_the_same_equality_twice(eps):
    result = minimize(square, jnp.zeros(2), constraints=[Constraint(jnp.sum, 1, 1)] * 2)
    assert_solved(result, [0.5, 0.5], eps)
    assert sum(result.multipliers) == pytest.approx(-1, rel=eps**0.5)


def test_more_equalities_than_parameters(eps):
    def three(x):
        return [x[0] + x[1], x[0] * x[1], x[0] ** 2 - x[1]]

    constraint = Constraint(three, [3, 2, -1], [3, 2, -1])
    assert_solved(minimize(square, [3.0, 3.0], constraints=constraint), [1, 2], eps)


def test_an_active_constraint_without_a_multiplier(eps):
    result = minimize(lambda x: square(x - 1), jnp.zeros(2), constraints=Constraint(jnp.sum, 2))
    assert_solved(result, [1, 1], eps)
    assert abs(result.multipliers) < eps**0.5


def test_a_loss_that_any_quadratic_penalty_leaves_unbounded(eps):
    result = minimize(lambda x: -(x**3), 0.5, constraints=Constraint(lambda x: x, upper=1))
    assert_solved(result, 1, eps)
    assert result.multipliers == pytest.approx(3, rel=eps**0.5)


def test_a_huge_loss_under_a_tiny_constraint(eps):
    tiny = Constraint(lambda x: 1e-6 * jnp.sum(x), 1e-6, 1e-6)
    result = minimize(lambda x: 1e9 * square(x), jnp.zeros(2), constraints=tiny)
    assert_solved(result, [0.5, 0.5], eps)
    assert result.multipliers == pytest.approx(-1e15, rel=eps**0.5)


def test_a_constant_loss_finds_a_feasible_point(eps):
    corner = Constraint(lambda x: [square(x), x[0] - x[1]], [2, 0], [2, 0])
    assert_solved(minimize(lambda x: 0 * x[0], [3.0, 1.0], constraints=corner), [1, 1], eps)


def test_limits_far_from_the_start_are_not_called_impossible(eps):
    result = minimize(square, jnp.full(2, 1e-3), constraints=Constraint(jnp.sum, lower=2e6))
    assert_solved(result, [1e6, 1e6], eps)


def test_constraints_that_conflict_fail_soon_and_are_named(eps):
    both = [Constraint(lambda x: x, lower=1), Constraint(lambda x: x, upper=0)]
    result = minimize(square, 0.3, constraints=[*both, Constraint(lambda x: x, upper=9)])
    assert (result.status, result.cause) == (Status.STALLED, Cause.INFEASIBLE)
    assert "(see constraints[0], constraints[1])" in result.message
    assert result.params == pytest.approx(0.5, abs=1e-3)
    assert result.violation == pytest.approx(0.5, abs=1e-3)
    assert result.value_evals < 150


def test_a_constraint_that_conflicts_with_the_bounds(eps):
    result = minimize(square, jnp.zeros(2), bounds=(0, 1), constraints=Constraint(jnp.sum, 3))
    assert result.cause == Cause.INFEASIBLE
    assert result.params.tolist() == [1, 1]
    assert result.violation == 1


def test_a_curved_constraint_that_no_point_meets(eps):
    result = minimize(jnp.sum, [1.0, 2.0], constraints=Constraint(square, upper=-1))
    assert result.cause == Cause.INFEASIBLE
    np.testing.assert_allclose(result.params, 0, atol=1e-2)


def test_a_loss_without_a_minimum_on_the_feasible_set(eps):
    result = minimize(lambda x: x[0], jnp.zeros(2), constraints=Constraint(jnp.sum, 1, 1))
    assert not result.success
    assert result.cause == Cause.RUN_OFF
    assert result.steps < 500


def test_a_minimum_that_has_no_multipliers_is_approached_and_not_called_impossible(eps):
    flat = Constraint(lambda x: x[0] ** 2, 0, 0)
    result = minimize(lambda x: square(x - 1), [2.0, 2.0], constraints=flat)
    assert result.cause != Cause.INFEASIBLE
    np.testing.assert_allclose(result.params, [0, 1], atol=1e-2)


def test_a_constraint_that_is_nan_at_the_start(eps):
    result = minimize(square, -1.0, constraints=Constraint(jnp.log, lower=0))
    assert (result.status, result.cause) == (Status.NON_FINITE, Cause.DOMAIN)


def test_steps_beyond_the_domain_of_a_constraint_are_taken_back(eps):
    result = minimize(lambda x: x, 50.0, constraints=Constraint(jnp.log, lower=-3))
    assert_solved(result, np.exp(-3), eps)


@pytest.mark.parametrize("seed", [0, 3, 5, 7])
def test_a_stationary_garch_from_a_start_far_too_large(seed):
    """SQP's matrix ends far too large, so it halts at a point where the constraint is slack."""
    rng, returns, variance = np.random.default_rng(seed), [], 1e-4
    for day in range(1500):
        returns.append(variance**0.5 * rng.normal() * (1 + day / 3e4))
        variance = 1e-6 + 0.12 * returns[-1] ** 2 + 0.87 * variance

    def loss(p, returns):
        def day(h, x):
            return p[0] + p[1] * x * x + p[2] * h, (jnp.log(h) + x * x / h) / 2

        return jax.lax.scan(day, returns.var(), returns)[1].sum()

    result = minimize(
        loss,
        np.float32([0.1, 0.1, 0.8]),
        args=(np.float32(returns),),
        bounds=[(1e-12, None), (0, 1), (0, 1)],
        constraints=Constraint(lambda p, _: p[1] + p[2], upper=0.98),
    )
    slopes = jax.grad(loss)(result.params, np.float32(returns))
    assert result.success
    assert result.params[1:].sum() == pytest.approx(0.98, abs=5e-5)
    np.testing.assert_allclose(-slopes[1:], result.multipliers, rtol=0.02)
