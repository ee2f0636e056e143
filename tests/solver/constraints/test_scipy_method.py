"""Constraints through ``scipy.optimize.minimize``, on functions that JAX never sees."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from adgd_jax import Constraint, scipy_method

# Hock and Schittkowski's problem 71, with their answer.
START, ANSWER = [1, 5, 5, 1], [1, 4.7429996, 3.8211500, 1.3794083]


def loss(x):
    assert np.all((x >= 1) & (x <= 5))
    return x[0] * x[3] * np.sum(x[:3]) + x[2]


def product(x):
    assert np.all((x >= 1) & (x <= 5))
    return np.prod(x)


def solve(constraints, fun=loss, **options):
    return scipy.optimize.minimize(
        fun, START, method=scipy_method, bounds=[(1, 5)] * 4, constraints=constraints, **options
    )


DICTS = [
    {"type": "ineq", "fun": lambda x, least: product(x) - least, "args": (25,)},
    {"type": "eq", "fun": lambda x: x @ x - 40, "jac": lambda x: 2 * x},
]


@pytest.mark.parametrize(
    "constraints",
    [
        DICTS,
        NonlinearConstraint(lambda x: [product(x), x @ x], [25, 40], [np.inf, 40]),
        [Constraint(product, 25), Constraint(lambda x: x @ x, 40, 40)],
    ],
)
def test_the_answer_and_its_multipliers(constraints):
    found = solve(constraints)
    assert (found.success, found.status) == (True, 0)
    np.testing.assert_allclose(found.x, ANSWER, rtol=1e-7)
    np.testing.assert_allclose(np.concatenate(found.v), [-0.5522937, 0.1614686], rtol=1e-5)
    assert found.constr_violation < 1e-9


def test_differences_of_a_float32_constraint_suit_its_precision():
    single = NonlinearConstraint(lambda x: np.float32([product(x), x @ x]), [25, 40], [np.inf, 40])
    found = solve(single)
    assert found.success
    np.testing.assert_allclose(found.x, ANSWER, rtol=3e-3)


def test_a_constant_that_swamps_the_differences_is_no_success():
    found = solve(DICTS, lambda x: loss(x) + 1e15)
    assert not found.success


def test_constraints_that_conflict_are_named():
    found = solve([LinearConstraint(np.eye(4), ub=9), LinearConstraint(np.ones(4), lb=21)])
    assert (found.success, found.status) == (False, 2)
    assert "cannot all be met (see constraints[1])" in found.message


def test_the_limits_and_the_callback():
    seen = []
    found = solve(DICTS, callback=lambda x: seen.append(x), options={"maxiter": 2})
    assert (found.status, found.nit, len(seen)) == (1, 2, 2)

    def stop(intermediate_result):
        raise StopIteration

    assert solve(DICTS, callback=stop).status == 99


def test_a_jacobian_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"jac of constraints has shape \(3,\)"):
        solve(NonlinearConstraint(product, 25, 30, jac=lambda x: x[:3]))


def test_a_large_sparse_isotonic_regression():
    size = 320
    y = np.linspace(0, 300, size) + np.random.default_rng(0).normal(size=size)
    steps = scipy.sparse.eye_array(size - 1, size, k=1) - scipy.sparse.eye_array(size - 1, size)
    found = scipy.optimize.minimize(
        lambda x: (np.sum((x - y) ** 2) / 2, x - y),
        np.zeros(size),
        jac=True,
        method=scipy_method,
        constraints=LinearConstraint(steps, lb=0),
    )
    assert found.success
    np.testing.assert_allclose(found.x, scipy.optimize.isotonic_regression(y).x, atol=1e-7)


def test_a_constraint_may_have_no_values():
    nothing = {"type": "ineq", "fun": lambda x: x[:0]}
    np.testing.assert_allclose(solve([nothing, *DICTS]).x, ANSWER, rtol=1e-7)
    np.testing.assert_array_equal(solve(nothing).x, 1)


@pytest.mark.parametrize(
    ("constraints", "answer"), [(None, -1), ({"type": "ineq", "fun": lambda x: x[0] + 0.5}, 1)]
)
def test_shgo_takes_it_as_its_local_method(constraints, answer):
    def wells(x):
        return (x[0] ** 2 - 1) ** 2 + tilt(x[0]) + x[1] ** 2

    def tilt(t):  # It is level at ±1, and lower at −1.
        return 0.1 * (t - t**3 / 3)

    found = scipy.optimize.shgo(
        wells,
        [(-2, 1.7), (-1, 2)],
        constraints=constraints,
        n=64,
        sampling_method="sobol",
        minimizer_kwargs={"method": scipy_method},
    )
    np.testing.assert_allclose(found.x, [answer, 0], atol=1e-6)
