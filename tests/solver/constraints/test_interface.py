"""The spellings of a constraint, what a result says of them, and the errors."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from adgd_jax import Constraint, Status, minimize, prox

TARGET = np.array([1.0, 2.0, 6.0])


def distance(x, target=TARGET):
    return jnp.sum((x - target) ** 2) / 2


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


DISC = Constraint(lambda x: x @ x, upper=1)
# The minimum of Rosenbrock's function on that disc, as SciPy's SLSQP finds it.
ON_DISC = [0.7864, 0.6177]


@pytest.mark.parametrize(
    ("constraint", "sign"),
    [
        (Constraint(lambda x, target: jnp.sum(x), upper=3), 1),
        (Constraint(lambda x, target: jnp.sum(x) - target[1], 1, 1), 1),
        (LinearConstraint(np.ones(3), ub=3), 1),
        (LinearConstraint(scipy.sparse.csr_array(np.ones((1, 3))), 3, 3), 1),
        (NonlinearConstraint(jnp.sum, -np.inf, 3), 1),
        ({"type": "eq", "fun": lambda x: jnp.sum(x) - 3}, 1),
        ({"type": "ineq", "fun": lambda x, most: most - jnp.sum(x), "args": (3,)}, -1),
    ],
)
def test_each_spelling_gets_its_own_arguments(constraint, sign):
    result = minimize(distance, jnp.zeros(3), args=(TARGET,), constraints=constraint)
    assert result.success
    np.testing.assert_allclose(result.params, TARGET - 2, atol=1e-5)
    np.testing.assert_allclose(result.multipliers, 2 * sign, rtol=1e-4)
    assert result.value == pytest.approx(6, rel=1e-5)


def test_params_values_and_limits_may_be_trees():
    def loss(p):
        return distance(p["w"]) + abs(p["z"] - (3 + 4j)) ** 2, p["w"][0]

    def values(p):
        return {"w": p["w"], "modulus": abs(p["z"]) ** 2}

    x0 = {"w": jnp.zeros(3), "z": jnp.asarray(1j)}
    tree = Constraint(values, {"w": [None, 3, None], "modulus": None}, {"w": 4, "modulus": 1})
    slack = Constraint(lambda p: p["w"][0], lower=-5)
    result = minimize(loss, x0, constraints=[tree, slack], has_aux=True)
    np.testing.assert_allclose(result.params["w"], [1, 3, 4], rtol=1e-5)
    np.testing.assert_allclose(result.params["z"], 0.6 + 0.8j, rtol=1e-4)
    np.testing.assert_allclose(result.multipliers[0]["w"], [0, -1, 2], rtol=1e-4)
    assert result.multipliers[1] == 0
    assert result.aux == pytest.approx(1, rel=1e-5)
    active = "constraints[0]['modulus'], constraints[0]['w'][1], constraints[0]['w'][2]"
    assert f"active    {active}" in repr(result)


def test_no_function_is_evaluated_outside_the_bounds_and_the_counts_are_true():
    seen = []

    def total(x):
        jax.debug.callback(seen.append, x)
        return jnp.sum(x)

    constraint = Constraint(total, 5, 5)
    result = minimize(distance, -jnp.ones(3), bounds=(0, None), constraints=constraint)
    np.testing.assert_allclose(result.params, [0, 0.5, 4.5], rtol=1e-5)
    assert np.min(seen) == 0
    assert result.value_evals == result.grad_evals == len(seen)


def test_they_combine_with_an_l1_penalty():
    constraint = Constraint(jnp.sum, 5, 5)
    result = minimize(distance, jnp.zeros(3), prox=prox.l1(1.0), constraints=constraint)
    assert result.success
    np.testing.assert_allclose(result.params, [0, 0.5, 4.5], rtol=1e-4)
    assert result.value == pytest.approx(2.75 + 5, rel=1e-5)


def test_a_tolerance_bounds_the_residual_and_the_violation(x64):
    full, loose = (minimize(rosenbrock, [2.0, 2.0], constraints=DISC, tol=t) for t in (None, 1e-3))
    x, y = loose.params, loose.multipliers
    assert loose.success
    assert loose.value_evals < full.value_evals
    assert loose.residual == pytest.approx(np.linalg.norm(jax.grad(rosenbrock)(x) + 2 * y * x))
    assert max(loose.residual, loose.violation) <= 1e-3


def test_a_solve_that_was_cut_short_resumes():
    first = minimize(rosenbrock, [2.0, 2.0], constraints=DISC, max_steps=3)
    assert (first.status, first.steps) == (Status.MAX_STEPS, 3)
    assert first.violation == pytest.approx(
        max(float(first.params @ first.params) - 1, 0), abs=1e-6
    )
    first = pickle.loads(pickle.dumps(first))
    second = minimize(rosenbrock, first.params, constraints=DISC, state=first.state)
    assert second.success
    np.testing.assert_allclose(second.params, ON_DISC, atol=1e-4)
    with pytest.raises(ValueError, match="other constraints"):
        minimize(rosenbrock, first.params, constraints=[DISC, DISC], state=first.state)


def test_the_callback_and_the_history_see_the_loss_itself():
    seen = []
    result = minimize(rosenbrock, [2.0, 2.0], constraints=DISC, history=True, callback=seen.append)
    assert [int(now.steps) for now in seen] == list(range(1, result.steps + 1))
    values = [rosenbrock(np.asarray(now.params)) for now in seen]
    np.testing.assert_allclose([now.value for now in seen], values, rtol=1e-4)
    np.testing.assert_allclose(result.history.value[: result.steps], [401, *values[:-1]], rtol=1e-4)
    assert result.history.value_evals[result.steps] == result.value_evals
    stopped = minimize(rosenbrock, [2.0, 2.0], constraints=DISC, callback=lambda now: now.steps > 1)
    assert (stopped.status, stopped.steps) == (Status.STOPPED, 2)


def test_a_constraint_with_a_while_loop_takes_forward_mode():
    def eightfold(x):
        return jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, 2 * c[1]), (0, x.sum()))[
            1
        ]

    constraint = Constraint(eightfold, upper=24)
    result = minimize(distance, jnp.zeros(3), constraints=constraint, jac="forward")
    np.testing.assert_allclose(result.params, TARGET - 2, atol=1e-5)


def test_a_coarser_leaf_sets_the_precision_and_bounds_still_hold(x64):
    x0 = np.zeros(3, np.float32), np.zeros(())
    result = minimize(
        lambda p: distance(p[0]) + p[1],
        x0,
        bounds=((None, 0.7), None),
        constraints=Constraint(lambda p: p[0].sum(), upper=3),
    )
    assert result.success
    assert [x.dtype for x in result.params] == [np.float32, np.float64]
    assert 0.7 <= result.params[1] < 0.7 + 1e-6


NO_ROWS = [Constraint(lambda x: x[:0], 0), {"type": "eq", "fun": lambda x: []}]


@pytest.mark.parametrize("collect", [iter, lambda items: dict(enumerate(items)).values()])
def test_constraints_may_be_any_iterable_and_some_may_have_no_values(collect):
    constraints = collect([*NO_ROWS, Constraint(jnp.sum, upper=3)])
    result = minimize(distance, jnp.zeros(3), constraints=constraints)
    np.testing.assert_allclose(result.params, TARGET - 2, atol=1e-5)
    assert [y.shape for y in result.multipliers] == [(0,), (0,), ()]


@pytest.mark.parametrize("nothing", [(), [], {}, None, NO_ROWS, LinearConstraint(np.ones((0, 3)))])
def test_a_solve_without_constraints_has_no_multipliers(nothing):
    result = minimize(distance, jnp.zeros(3), constraints=nothing)
    assert (result.multipliers, result.violation) == ((), 0)
    assert "violation" not in repr(result)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"constraints": jnp.sum}, TypeError, r"Constraint\(fun, lower=0\)"),
        ({"constraints": [DISC, 3]}, TypeError, r"constraints\[1\] must be"),
        ({"constraints": Constraint(jnp.sum)}, ValueError, "has no limit"),
        ({"constraints": Constraint(jnp.sum, 2, 1)}, ValueError, "leave no value"),
        ({"constraints": Constraint(jnp.sum, np.nan)}, ValueError, "leave no value"),
        ({"constraints": Constraint(jnp.sin, [0, 0])}, ValueError, r"shape \(3,\)"),
        ({"constraints": Constraint(lambda x: x > 0, 1)}, TypeError, "not a comparison"),
        ({"constraints": Constraint(lambda x: None, 1)}, TypeError, "got None"),
        ({"constraints": Constraint(np.exp, 1)}, TypeError, "a constraint passed a traced"),
        ({"constraints": {"type": "le", "fun": jnp.sum}}, ValueError, "'eq' or 'ineq'"),
        ({"constraints": {"type": "eq"}}, TypeError, "must be a function"),
        ({"constraints": LinearConstraint(np.ones(2), 0)}, ValueError, "there are 3 parameters"),
        ({"constraints": DISC, "method": optax.adam(0.1)}, ValueError, "default method"),
        ({"constraints": DISC, "prox": prox.simplex()}, ValueError, "as a Constraint too"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        minimize(distance, jnp.zeros(3), **options)


def test_keep_feasible_warns():
    with pytest.warns(UserWarning, match="keep_feasible"):
        minimize(distance, jnp.zeros(3), constraints=LinearConstraint(np.ones(3), 0, 3, True))


def test_a_constraint_that_does_not_take_the_args_is_told_so():
    with pytest.raises(TypeError, match="gets the args of the loss"):
        minimize(
            lambda x, a: a * x @ x, [1, 1], args=(2.0,), constraints=Constraint(lambda x: x[0], 1)
        )


def test_the_args_of_the_loss_never_become_an_option_of_a_jax_function():
    ball = Constraint(jnp.linalg.norm, upper=1.0)
    with pytest.raises(TypeError, match=r"its 'ord'.*lambda x, \*args"):
        minimize(lambda x, c: jnp.sum((x - c) ** 2), np.ones(2), args=(1,), constraints=ball)
