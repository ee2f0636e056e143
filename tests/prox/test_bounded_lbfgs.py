"""`osgm_lbfgs` with bounds and L1, against SciPy, scikit-learn and dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import sklearn.linear_model

import adgd_jax
from adgd_jax import minimize, prox
from adgd_jax.methods.osgm_lbfgs import _active_set, _memory
from tests.registry import trajectory

RUNS, SIZE = 200, 6


def squares(x, matrix, targets):
    return jnp.mean((matrix @ x - targets) ** 2) / 2


def regressions():
    """Correlated columns, exact in float32, and units that spread over 0, ±3 or ±6 decades."""
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(RUNS, 30, SIZE)) + rng.normal(size=(RUNS, 30, 1))
    decades = rng.uniform(-1, 1, (RUNS, SIZE)) * np.resize([0, 3, 6], RUNS)[:, None]
    units = 2 ** np.round(decades * np.log2(10))
    return matrices.astype("float32").astype(float), rng.normal(size=(RUNS, 30)).round(2), units


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_bounded_fits_in_any_units_match_scipy_and_never_leave_the_bounds(dtype):
    matrices, targets, units = regressions()
    lower = np.array([0, -0.125, -np.inf, 0.25, -1, -np.inf])
    upper = np.array([np.inf, 0.0625, 0, 0.5, 1, np.inf])

    def solve(matrix, targets, unit):
        low, high = lower.astype(dtype) / unit, upper.astype(dtype) / unit

        def fun(x):
            zero = jax.pure_callback(note, np.float32(0), jnp.any((x < low) | (x > high)))
            return squares(x * unit, matrix, targets) + zero

        result = minimize(fun, -1 / unit, bounds=(low, high))
        return np.asarray(result.params) * unit, result.status

    def note(is_outside):
        outside.append(bool(is_outside))
        return np.float32(0)

    outside = []
    with jax.enable_x64(dtype == "float64"):
        data = [x.astype(dtype) for x in (matrices, targets, units)]
        found, status = map(np.array, zip(*map(solve, *data), strict=True))
    expected = [
        scipy.optimize.lsq_linear(a, b, (lower, upper), "bvls", tol=1e-14)
        for a, b in zip(matrices, targets, strict=True)
    ]
    assert set(outside) == {False}
    np.testing.assert_array_equal(status, adgd_jax.Status.CONVERGED)
    np.testing.assert_allclose(found, [e.x for e in expected], atol=np.finfo(dtype).eps ** 0.6)
    active = [e.active_mask != 0 for e in expected]
    np.testing.assert_array_equal((found == lower) | (found == upper), active)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_vmapped_non_negative_elastic_nets_in_any_units_match_scikit_learn(dtype):
    matrices, targets, units = regressions()
    strengths = np.geomspace(1e-3, 0.3, RUNS)

    def solve(matrix, targets, unit, strength):
        operator = prox.l1(strength * unit)

        def fun(x):
            return squares(x * unit, matrix, targets) + strength * jnp.sum((x * unit) ** 2) / 2

        return minimize(fun, 0 * unit, prox=operator, bounds=(0.0, None))

    with jax.enable_x64(dtype == "float64"):
        runs = jax.vmap(solve)(*(x.astype(dtype) for x in (matrices, targets, units, strengths)))
    options = {"fit_intercept": False, "positive": True, "tol": 1e-14, "max_iter": 10**5}
    expected = np.array(
        [
            sklearn.linear_model.ElasticNet(2 * s, l1_ratio=0.5, **options).fit(a, b).coef_
            for a, b, s in zip(matrices, targets, strengths, strict=True)
        ]
    )
    assert np.all(runs.success)
    found = np.asarray(runs.params) * units
    np.testing.assert_allclose(found, expected, atol=np.finfo(dtype).eps ** 0.6)
    np.testing.assert_array_equal(found == 0, expected == 0)


@pytest.mark.usefixtures("x64")
def test_the_subspace_step_minimises_the_dense_bfgs_model():
    rng, size = np.random.default_rng(0), 12
    learn = jax.jit(lambda memory, s, y: _memory.flush(_memory.push(memory, s, y)))
    solve = jax.jit(_active_set._solve)
    for pairs in np.arange(100) % 7:
        diagonal, grad, ends = rng.uniform(0.5, 2, size), *rng.normal(size=(2, size))
        steps = rng.normal(size=(pairs, size))
        changes = steps * rng.uniform(0.1, 10, (pairs, size))
        memory, hessian = _memory.empty(jnp.asarray(grad), 4), np.diag(1 / diagonal)
        for k, (s, y) in enumerate(zip(steps, changes, strict=True)):
            memory = learn(memory, s / np.sqrt(s @ y), y / np.sqrt(s @ y))
            if k >= pairs - 4:
                bs = hessian @ s
                hessian += np.outer(y, y) / (s @ y) - np.outer(bs, bs) / (s @ bs)
        sides = rng.choice([-1.0, 0, 0, 1], size)
        model = _active_set.Model(memory, diagonal, grad, -np.abs(ends), np.abs(ends))
        step, multipliers = solve(model, sides)
        free, expected = sides == 0, sides * np.abs(ends)
        right = -(grad + hessian @ expected)[free]
        expected[free] = np.linalg.solve(hessian[np.ix_(free, free)], right)
        np.testing.assert_allclose(step, expected, atol=1e-10)
        np.testing.assert_allclose(multipliers, -(grad + hessian @ expected), atol=1e-10)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_bounds_that_are_never_active_change_no_step():
    matrices, targets, units = regressions()

    def paths(matrix, targets, unit):
        def fun(x):
            return jnp.log(squares(x * unit, matrix, targets))

        methods = adgd_jax.osgm_lbfgs(), adgd_jax.osgm_lbfgs(prox=prox.box(-1e12, 1e12))
        return [trajectory(method, fun, 0 * unit, 8)[0] * unit[None] for method in methods]

    np.testing.assert_allclose(*jax.vmap(paths)(matrices[::3], targets[::3], units[::3]), atol=1e-8)


def test_a_loop_of_ones_own_projects_its_start_and_keeps_a_fixed_entry():
    lower, upper = {"w": jnp.array([0.1, 0.3]), "b": -9.0}, {"w": jnp.array([9.0, 0.3]), "b": 9.0}

    def fun(p):
        return jnp.sum((p["w"] + 1) ** 2) + (p["b"] - 2 - p["w"][1]) ** 2

    method = adgd_jax.osgm_lbfgs(prox=prox.box(lower, upper))
    path, _ = trajectory(method, fun, {"w": jnp.array([1e4, 0.3]), "b": jnp.float32(-1e3)}, 15)
    assert np.all((path["w"] >= lower["w"][None]) & (path["w"] <= upper["w"][None]))
    np.testing.assert_array_equal(path["w"][-1], lower["w"])
    assert path["b"][-1] == pytest.approx(2.3, rel=1e-5)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_a_solve_and_its_steps_are_differentiable_in_an_active_bound():
    units = np.array([1e-6, 1e6])

    def fun(x):  # On u ≤ bound < 1, the minimiser has u = bound and v = 3·bound.
        u, v = x * units
        return (u - 1) ** 2 + (v - 3 * u) ** 2

    def solved(bound):
        return minimize(fun, jnp.zeros(2), bounds=(None, jnp.stack([bound * 1e6, np.inf]))).params

    def stepped(bound):
        method = adgd_jax.osgm_lbfgs(prox=prox.box(None, jnp.stack([bound, np.inf])))
        return trajectory(method, lambda x: fun(x / units), jnp.zeros(2), 12)[0][-1]

    np.testing.assert_allclose(jax.jacrev(solved)(0.5) * units, [1, 3], rtol=1e-8)
    slopes = jax.vmap(jax.jacrev(stepped))(np.linspace(0.3, 0.7, 9))
    np.testing.assert_allclose(slopes, [[1, 3]] * 9, rtol=1e-6)


def test_a_default_bounded_solve_resumes_with_adproxgd_accel_and_the_other_way_round():
    (matrix, *_), (targets, *_), _ = regressions()
    operator, expected = prox.nonnegative(), scipy.optimize.nnls(matrix, targets)[0]
    options = {"args": (matrix, targets), "prox": operator}
    methods = [None, adgd_jax.adproxgd_accel(operator)]
    for one, other in (methods, methods[::-1]):
        first = minimize(squares, jnp.ones(SIZE), one, max_steps=2, **options)
        rest = minimize(squares, first.params, other, state=first.state, **options)
        assert (first.success, rest.success) == (False, True)
        np.testing.assert_allclose(rest.params, expected, atol=1e-4)


def test_an_operator_that_is_not_separable_is_refused_with_the_method_to_use():
    with pytest.raises(ValueError, match="adproxgd_accel"):
        adgd_jax.osgm_lbfgs(prox=prox.simplex())
    with pytest.raises(ValueError, match="adproxgd_accel"):
        minimize(lambda x: x @ x, jnp.ones(2), adgd_jax.osgm_lbfgs(), prox=prox.l2_ball())


@pytest.mark.slow
def test_a_long_step_to_a_corner_returns_the_corner_exactly():
    starts = np.random.default_rng(0).uniform(0.11, 9, (100, 50)).astype("float32")

    def solve(x0):
        return minimize(lambda x: -x @ x / 1e3 + jnp.sum(x), x0, bounds=(0.1, 10.0), tol=0.0)

    runs = jax.vmap(solve)(starts)
    assert np.all(runs.success)
    np.testing.assert_array_equal(runs.params, np.float32(0.1))
