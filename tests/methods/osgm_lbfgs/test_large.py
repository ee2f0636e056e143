"""Problems beyond the size where bounded steps are projected, and the memory is chosen by size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import adgd_jax
from adgd_jax import minimize, prox

BLOCKS, WIDTH = 700, 6


def squares(x, matrices, targets):
    return jnp.sum((jnp.einsum("brc,bc->br", matrices, x) - targets) ** 2) / 2


def regressions(seed, decades):
    """Independent small fits, which SciPy solves exactly, and a unit for each parameter."""
    rng = np.random.default_rng(seed)
    matrices = rng.normal(size=(BLOCKS, 12, WIDTH)) + rng.normal(size=(BLOCKS, 12, 1))
    units = 10 ** rng.uniform(-decades, decades, (BLOCKS, WIDTH))
    return matrices, rng.normal(size=(BLOCKS, 12)), units


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("decades", [0, 1])
def test_projected_steps_find_scipys_bounded_least_squares(dtype, decades):
    matrices, targets, units = regressions(0, decades)
    lower = np.array([0, -0.125, -np.inf, 0.25, -1, -np.inf])
    upper = np.array([np.inf, 0.0625, 0, 0.5, 1, np.inf])
    expected = [
        scipy.optimize.lsq_linear(a, b, (lower, upper), "bvls", tol=1e-14).x
        for a, b in zip(matrices, targets, strict=True)
    ]
    with jax.enable_x64(dtype == "float64"):
        args = (matrices * units[:, None]).astype(dtype), targets.astype(dtype)
        bounds, tol = (lower / units, upper / units), 1e4 * float(np.finfo(dtype).eps)
        result = minimize(squares, np.zeros_like(units, dtype), args=args, bounds=bounds, tol=tol)
    assert result.success
    np.testing.assert_allclose(np.asarray(result.params) * units, expected, atol=10 * tol)


@pytest.mark.usefixtures("x64")
def test_projected_steps_meet_the_optimality_conditions_of_the_lasso():
    *args, units = regressions(1, 0)
    result = minimize(squares, 0 * units, args=args, prox=prox.l1(2.0), tol=1e-8)
    x, grad = np.asarray(result.params), np.asarray(jax.grad(squares)(result.params, *args))
    assert 0.2 < np.mean(x == 0) < 0.8
    np.testing.assert_allclose(grad[x != 0], -2 * np.sign(x[x != 0]), atol=1e-8)
    assert np.all(abs(grad[x == 0]) <= 2 + 1e-8)


@pytest.mark.usefixtures("x64")
def test_entries_that_a_bound_holds_change_no_step_of_the_others():
    matrices, targets, units = regressions(2, 0)
    method = adgd_jax.osgm_lbfgs(5, 0.01, learning_rate=0.0)
    options = {"args": (matrices, targets), "tol": 0.0, "max_steps": 20}

    def without_first(x, matrices, targets):
        return squares(x, matrices[..., 1:], targets)

    upper = np.broadcast_to([0.0, *[np.inf] * (WIDTH - 1)], units.shape)
    held = minimize(squares, 0 * units, method, bounds=(-upper, upper), **options)
    free = minimize(without_first, 0 * units[:, 1:], method, **options)
    np.testing.assert_allclose(held.params[:, 1:], free.params, atol=1e-9)


def slots(result):
    return result.state.opt_state.memory.coupling.shape[0]


def test_the_default_memory_suits_the_size_or_the_state_to_resume():
    def solve(x0, method=None, state=None):
        return minimize(lambda x: x @ x, x0, method, state=state, tol=0.0)

    large = jax.ShapeDtypeStruct((200_000,), "float32")
    assert slots(jax.eval_shape(solve, large)) == 10
    stored = jax.eval_shape(adgd_jax.osgm_lbfgs().init, large)
    assert slots(jax.eval_shape(lambda x, state: solve(x, None, state), large, stored)) == 30


@pytest.mark.usefixtures("x64")
def test_a_solve_resumes_with_a_larger_memory_as_if_it_had_always_had_it():
    problem = adgd_jax.problems.rosenbrock(100)

    def solve(x0, memory_size, steps, state=None):
        method = adgd_jax.osgm_lbfgs(memory_size)
        return minimize(problem.fun, x0, method, state=state, tol=0.0, max_steps=steps)

    first = solve(problem.x0, 10, 8)
    resumed = solve(first.params, 30, 10, first.state)
    np.testing.assert_allclose(resumed.params, solve(problem.x0, 30, 18).params, rtol=1e-9)


@pytest.mark.usefixtures("x64")
def test_a_stretch_that_moves_as_one_body_learns_no_scale_of_its_own():
    size = 8192
    step = np.where(abs(np.arange(size) - size / 2) < 100, 1.0, -1.0)

    def string(x):
        return jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) / 2 + jnp.sum(x) / size**2

    method = adgd_jax.osgm_lbfgs(10, 0.25)
    result = minimize(string, 0 * step, method, bounds=(step, None), tol=0.0, max_steps=60)
    assert np.ptp(np.log(adgd_jax.learned_preconditioner(result.state))) < 3
