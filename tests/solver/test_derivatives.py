"""Derivatives through `minimize`, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import adgd_jax
from adgd_jax import minimize, prox

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(20, 5)), RNG.normal(size=20)
# Derivatives do not depend on how a solve stopped, and the default stop is slow to compile.
TOL = 1e-12


def ridge(x, targets, penalty):
    return jnp.sum((A @ x - targets) ** 2) / 2 + penalty / 2 * x @ x


def solve(targets, penalty, **options):
    return minimize(ridge, jnp.zeros(5), args=(targets, penalty), tol=TOL, **options)


def inverse(penalty):
    return np.linalg.inv(A.T @ A + penalty * np.eye(5))


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_ridge_matches_its_closed_form(jacobian):
    x = inverse(2.0) @ A.T @ B

    def outputs(*args):
        result = solve(*args)
        return result.params, result.value

    (by_targets, by_penalty), (_, value_by_penalty) = jacobian(outputs, (0, 1))(B, 2.0)
    np.testing.assert_allclose(by_targets, inverse(2.0) @ A.T, atol=1e-10)
    np.testing.assert_allclose(by_penalty, -inverse(2.0) @ x, atol=1e-10)
    assert value_by_penalty == pytest.approx(x @ x / 2)


@pytest.mark.slow
def test_second_derivatives_match_the_closed_form():
    second = jax.grad(jax.grad(lambda penalty: solve(B, penalty).params[0]))(2.0)
    assert second == pytest.approx((2 * np.linalg.matrix_power(inverse(2.0), 3) @ A.T @ B)[0])


@pytest.mark.slow
def test_closed_over_values_and_aux_are_differentiated_under_jit_and_vmap():
    def first_weight(penalty):
        fun = lambda x: (ridge(x, B, penalty), penalty * x[0])  # noqa: E731
        return minimize(fun, jnp.zeros(5), adgd_jax.adgd(), has_aux=True, tol=TOL).aux

    penalties = np.array([0.5, 3.0])
    expected = [((np.eye(5) - p * inverse(p)) @ inverse(p) @ A.T @ B)[0] for p in penalties]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(first_weight)))(penalties), expected)


@pytest.mark.slow
def test_a_run_that_did_not_converge_has_a_nan_derivative():
    def total(penalty, max_steps):
        result = solve(B, penalty, max_steps=max_steps)
        return jnp.sum(result.params) + result.value

    derivatives = jax.vmap(jax.value_and_grad(total))(jnp.ones(2), jnp.array([2, 1000]))
    np.testing.assert_array_equal(np.isfinite(derivatives), [[True, True], [False, True]])


def test_the_start_has_no_effect_on_the_solution():
    derivative = jax.grad(lambda x0: minimize(ridge, x0, args=(B, 1.0), tol=TOL).params[0])(
        jnp.ones(5)
    )
    np.testing.assert_array_equal(derivative, 0)


OPERATORS = {
    "lasso": (prox.l1, 2.5),
    "box": (lambda bound: prox.box(-bound, 2 * bound), 0.06),
    "group": (prox.group_l2, 1.0),
    "ball": (prox.l2_ball, 0.1),
    "simplex": (prox.simplex, 0.3),
}


@pytest.mark.parametrize(("make", "at"), OPERATORS.values(), ids=OPERATORS.keys())
@pytest.mark.slow
def test_operators_match_finite_differences(make, at):
    def outputs(theta):
        result = solve(theta[1] * B, 0.1, prox=make(theta[0]))
        return jnp.append(result.params, result.value)

    both = jax.jit(jax.jacrev(lambda theta: (outputs(theta),) * 2, has_aux=True))
    theta, h = np.array([at, 1.0]), 1e-5
    expected = [(both(theta + h * e)[1] - both(theta - h * e)[1]) / (2 * h) for e in np.eye(2)]
    assert np.abs(expected[0][:5]).max() > 0.01
    np.testing.assert_allclose(both(theta)[0].T, expected, atol=1e-6)


@pytest.mark.parametrize("operator", [None, prox.nonnegative()])
@pytest.mark.slow
def test_a_large_problem_is_solved_iteratively(operator):
    weights, targets = np.linspace(1, 30, 600), np.cos(np.arange(600))

    def total(targets):
        fun = lambda x: weights @ x**2 / 2 - targets @ x  # noqa: E731
        return jnp.sum(minimize(fun, jnp.zeros(600), prox=operator, tol=100 * TOL).params)

    free = targets > 0 if operator else 1
    np.testing.assert_allclose(jax.grad(total)(targets), free / weights, atol=1e-9)


@pytest.mark.slow
def test_complex_params_are_differentiated():
    def solution(t):
        return minimize(
            lambda z: jnp.abs((1 + t * 1j) * z) ** 2 - 4 * ((1 + t * 1j) * z).real, 1j, tol=TOL
        ).params

    assert jax.jvp(solution, (0.5,), (1.0,))[1] == pytest.approx(-2j / (1 + 0.5j) ** 2)


@pytest.mark.slow
def test_a_minimiser_that_is_not_unique_gives_nan_except_for_what_is_determined():
    def outputs(c):
        result = minimize(lambda x: (x[0] + x[1] - c) ** 2 + c**2, jnp.zeros(2))
        return result.params[0], jnp.sum(result.params), result.value

    derivatives = [jax.grad(lambda c, i=i: outputs(c)[i])(3.0) for i in range(3)]
    np.testing.assert_allclose(derivatives, [np.nan, 1, 6])


@pytest.mark.slow
def test_sparse_data_with_integer_leaves_do_not_get_in_the_way():
    features, labels = scipy.sparse.csr_array(A * (A > 0.5)), np.sign(B)

    def length(l2):
        problem = adgd_jax.problems.logistic(features, labels, l2, storage="sparse")
        return jnp.sum(minimize(problem.fun, problem.x0, args=problem.args, tol=TOL).params ** 2)

    expected = (length(0.1 + 1e-6) - length(0.1 - 1e-6)) / 2e-6
    assert jax.grad(length)(0.1) == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps_and_a_plain_solve_has_no_linear_system():
    def lowered(transform, max_steps):
        return jax.jit(transform(lambda p: solve(B, p, max_steps=max_steps).params[0])).lower(1.0)

    short, long = (lowered(jax.grad, steps) for steps in (100, 100_000))
    sizes = {x.compile().memory_analysis().temp_size_in_bytes for x in (short, long)}
    assert len(sizes) == 1
    assert "gesdd" in long.as_text()
    assert "gesdd" not in lowered(lambda f: f, 100).as_text()


@pytest.mark.parametrize("derivative", [jax.jacrev, jax.jacfwd])
@pytest.mark.slow
def test_a_failed_fit_spoils_only_what_depends_on_it(derivative):
    def totals(slope):
        def fit(curvature):  # Its minimiser is slope / (2 * curvature), if it has one.
            return minimize(lambda w: curvature * w * w - slope * w, 0.0, tol=1e-5, max_steps=9)

        fits = jax.vmap(fit)(jnp.array([1.0, 0.0, 0.25]))
        masked = [jnp.sum(jnp.where(fits.success, x, 0)) for x in (fits.params, fits.value)]
        return jnp.stack([*masked, jnp.sum(fits.params), jnp.sum(fits.value)])

    np.testing.assert_allclose(derivative(totals)(1.0), [2.5, -2.5, np.nan, np.nan], rtol=1e-4)


@pytest.mark.parametrize(("size", "bounds"), [(2, (0.0, 1.0)), (600, None)])
@pytest.mark.slow
def test_float32_and_float64_leaves_are_differentiated_together(x64, size, bounds):
    def fun(params, centre):
        return jnp.sum((params[0] - centre) ** 2) + 3 * (params[1] - centre**2) ** 2

    def total(centre):
        x0 = jnp.zeros(size, "float32"), jnp.zeros(())
        narrow, wide = adgd_jax.minimize(fun, x0, args=(centre,), bounds=bounds, tol=1e-4).params
        return narrow.mean() + wide

    np.testing.assert_allclose(jax.grad(total)(0.25), 1.5, rtol=1e-4)


@pytest.mark.parametrize(("dtype", "bounds"), [("float32", None), ("float64", (-1e9, 1e9))])
@pytest.mark.slow
def test_the_gradient_holds_in_any_units(dtype, bounds):
    units = 10 ** np.random.default_rng(0).uniform(-7, 7, (200, 5))

    def first_weight(targets, units):
        def fun(x):
            return jnp.sum((A.astype(dtype) @ (x * units) - targets) ** 2)

        # Any point of a quadratic has its Hessian, so the start serves.
        x0 = jnp.zeros(5, dtype)
        return minimize(fun, x0, bounds=bounds, tol=jnp.inf).params[0] * units[0]

    gradients = jax.vmap(jax.grad(first_weight), (None, 0))(B.astype(dtype), units.astype(dtype))
    expected = np.broadcast_to(np.linalg.pinv(A)[0], gradients.shape)
    np.testing.assert_allclose(gradients, expected, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("dtype", "size", "operator"),
    [
        (np.float32, 600, None),
        (np.float64, 600, None),
        (np.float32, 5, prox.l2_ball(1e15)),
        (np.float64, 600, prox.l2_ball(1e15)),
    ],
)
@pytest.mark.slow
def test_both_modes_hold_in_any_units_with_many_unknowns_or_an_operator(dtype, size, operator):
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(size, 3)) / np.sqrt(size)
    diagonal = rng.uniform(1, 3, size)
    units = 10 ** rng.uniform(-6, 6, (100, size))
    direction = rng.normal(size=size)
    expected = np.linalg.solve(np.diag(diagonal) + 9 * factor @ factor.T, direction)
    factor, diagonal, units, direction = (
        a.astype(dtype) for a in (factor, diagonal, units, direction)
    )

    def fun(x, targets, units):
        z = x * units
        return (diagonal @ z**2 + 9 * jnp.sum((z @ factor) ** 2)) / 2 - targets @ z

    def derivatives(units):
        def solution(targets):  # Zero, which is also the start.
            args = (targets, units)
            return minimize(fun, zero, args=args, prox=operator, tol=jnp.inf).params * units

        zero = jnp.zeros(size, dtype)
        forward = jax.linearize(solution, zero)[1]
        return forward(direction), jax.linear_transpose(forward, zero)(direction)[0]

    for derivative in jax.lax.map(derivatives, units):
        errors = np.linalg.norm(np.asarray(derivative) - expected, axis=1) / np.linalg.norm(
            expected
        )
        assert errors.max() < 20 * np.finfo(dtype).eps ** 0.75


def test_an_unconverged_solve_has_a_nan_derivative_in_a_bound():
    def first(upper):
        return solve(B, 1.0, bounds=(None, upper), max_steps=1).params[0]

    assert np.isnan(jax.grad(first)(9.0))


@pytest.mark.parametrize("argument", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_each_argument_alone_when_a_leaf_does_not_depend_on_it(argument):
    def loss(p, penalty, targets):
        return jnp.sum((A @ p["w"] + p["b"] - targets) ** 2) + penalty * p["w"] @ p["w"]

    def bias(*args):
        return minimize(loss, {"w": jnp.zeros(5), "b": 0.0}, args=args, tol=TOL).params["b"]

    def exact(penalty, targets):
        X = np.c_[A, np.ones(20)]
        return jnp.linalg.solve(X.T @ X + penalty * np.diag([1] * 5 + [0]), X.T @ targets)[-1]

    found, expected = (jax.grad(f, argument)(2.0, B) for f in (bias, exact))
    np.testing.assert_allclose(found, expected, 1e-8)


@pytest.mark.slow
def test_a_portfolio_in_its_risks_which_the_constraint_does_not_read():
    budget = adgd_jax.Constraint(lambda w, risks: w.sum(), 1.0, 1.0)

    def weight(risks):
        options = {"args": (risks,), "bounds": (0, None), "constraints": budget}
        return minimize(lambda w, risks: jnp.sum((risks * w) ** 2), jnp.ones(2), **options).params[
            0
        ]

    risks = jnp.array([0.1, 0.2])
    expected = jax.grad(lambda risks: risks[0] ** -2 / jnp.sum(risks**-2))(risks)
    np.testing.assert_allclose(jax.grad(weight)(risks), expected, 1e-6)


@pytest.mark.parametrize("limits", ["none", "bounds", "constraints"])
def test_outside_jit_a_second_derivative_call_compiles_nothing_and_reads_new_data(
    limits, compilations
):
    total = adgd_jax.Constraint(lambda x, _: jnp.sum(x), upper=1.0)
    options = {"bounds": {"bounds": (None, 1.0)}, "constraints": {"constraints": total}}

    def loss(x, target):
        return jnp.sum((x - target**2) ** 2)

    def first_entry(target):
        return minimize(loss, jnp.zeros(2), args=(target,), **options.get(limits, {})).params[0]

    targets = jnp.array([0.9, 2.0]), jnp.array([0.7, 3.0])
    for target in targets:
        compilations.clear()
        found, (a, b) = jax.grad(first_entry)(target), target.tolist()
        expected = [a, -b] if limits == "constraints" else [2 * a, 0]
        np.testing.assert_allclose(found, expected, atol=1e-4)
    assert not compilations
