"""A saddle or a maximum is left: at any size, under constraints and under an operator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn.datasets import load_wine

import adgd_jax
from adgd_jax import Constraint, least_squares, minimize, prox


def misfit(p, matrix):
    left, right = p.reshape(2, -1, 2)
    return (left @ right.T - matrix).ravel()


def by_minimize(x0, matrix):
    return minimize(lambda p, matrix: jnp.sum(misfit(p, matrix) ** 2), x0, args=(matrix,))


def by_least_squares(x0, matrix):
    return least_squares(misfit, x0, args=(matrix,))


def by_scipy_method(x0, matrix):
    def value_and_grad(p):
        p = p.astype(x0.dtype)
        (left, right), errors = p.reshape(2, -1, 2), misfit(p, matrix).reshape(matrix.shape)
        return np.sum(errors**2), 2 * np.stack([errors @ right, errors.T @ left]).ravel()

    found = scipy.optimize.minimize(value_and_grad, x0, jac=True, method=adgd_jax.scipy_method)
    return scipy.optimize.OptimizeResult(success=found.success, params=found.x)


@pytest.mark.parametrize("solve", [by_minimize, by_least_squares, by_scipy_method])
@pytest.mark.parametrize(
    ("rows", "seeds"),
    [
        (2, 20),
        (7, 20),
        (17, 4),
        *(pytest.param(n, 2, marks=pytest.mark.slow) for n in (128, 129, 250)),
    ],
)
@pytest.mark.slow
def test_a_factorisation_from_ones_has_the_error_of_the_best_rank(dtype, solve, rows, seeds):
    if solve is by_least_squares and 100 < rows < 250:
        rows //= 2  # A dense Jacobian of this size takes minutes.
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        matrix = rng.normal(size=(rows, 2)) @ rng.normal(size=(2, rows))
        matrix = (matrix + 0.1 * rng.normal(size=matrix.shape)).astype(dtype)
        result = solve(np.ones(4 * rows, dtype), matrix)
        least = np.sum(np.linalg.svdvals(matrix.astype(float))[2:] ** 2)
        found = np.sum(misfit(np.asarray(result.params, float), matrix) ** 2)
        assert result.success, seed
        assert found == pytest.approx(least, rel=1e-4, abs=1e-9), seed


@pytest.mark.parametrize("size", [5, 129, 600])
@pytest.mark.slow
def test_a_weight_that_enters_as_its_square_leaves_zero(dtype, size):
    def loss(w, features, targets):
        return jnp.mean((features @ w.at[3].power(2) - targets) ** 2)

    for seed in range(3):
        rng = np.random.default_rng(seed)
        features, truth = rng.normal(size=(3 * size, size)).astype(dtype), rng.uniform(1, 2, size)
        targets = (features @ truth + 0.1 * rng.normal(size=3 * size)).astype(dtype)
        result = minimize(loss, np.zeros(size, dtype), args=(features, targets))
        expected = np.linalg.lstsq(features.astype(float), targets)[0]
        assert result.success, seed
        np.testing.assert_allclose(jnp.asarray(result.params).at[3].power(2), expected, rtol=1e-3)


def factor_analysis(p, correlation):
    loadings = p[:39].reshape(13, 3)
    model = loadings @ loadings.T + jnp.diag(jnp.exp(p[39:]))
    return jnp.linalg.slogdet(model)[1] + jnp.trace(jnp.linalg.solve(model, correlation))


def lennard_jones(p):
    first, second = np.triu_indices(25, 1)
    inverse = jnp.sum((p.reshape(25, 3)[first] - p.reshape(25, 3)[second]) ** 2, axis=1) ** -3
    return jnp.sum(inverse**2 - 2 * inverse)


@pytest.mark.parametrize("name", ["wine", "cluster"])
@pytest.mark.slow
def test_a_symmetric_start_ends_where_the_hessian_has_no_negative_eigenvalue(dtype, name):
    if name == "wine":
        fun, x0 = factor_analysis, np.r_[np.full(39, 0.5), np.zeros(13)]
        args = (np.corrcoef(load_wine().data.T).astype(dtype),)
    else:
        fun, x0, args = lennard_jones, np.mgrid[:5, :5, :1].reshape(3, -1).T.ravel(), ()
    result = minimize(fun, x0.astype(dtype), args=args)
    with jax.enable_x64():
        curvatures = np.linalg.eigvalsh(jax.hessian(fun)(np.asarray(result.params, float), *args))
    assert result.success
    assert curvatures[0] > -1e-4 * curvatures[-1]


@pytest.mark.parametrize("size", [5, 25])
@pytest.mark.parametrize("how", ["constraint", "prox"])
@pytest.mark.slow
def test_the_centre_of_the_simplex_is_left_for_a_corner(dtype, size, how):
    options = {"prox": prox.simplex()}
    if how == "constraint":
        options = {"bounds": (0, None), "constraints": Constraint(jnp.sum, 1, 1)}
    result = minimize(lambda x: -x @ x, np.full(size, 1 / size, dtype), **options)
    assert result.success
    assert result.value == pytest.approx(-1, rel=1e-5)


@pytest.mark.parametrize("size", [4, 100])
@pytest.mark.slow
def test_the_leading_eigenvector_is_found_from_the_centre_of_the_ball(dtype, size):
    for seed in range(5):
        factor = np.random.default_rng(seed).normal(size=(size, size))
        matrix = (factor @ factor.T).astype(dtype)
        result = minimize(
            lambda x, matrix: -x @ matrix @ x,
            np.zeros(size, dtype),
            args=(matrix,),
            prox=prox.l2_ball(),
        )
        assert result.success, seed
        assert result.value == pytest.approx(-np.linalg.eigvalsh(matrix)[-1], rel=1e-4), seed


def mixture(p, sample):
    densities = jax.scipy.stats.norm.logpdf(sample[:, None], p[None, :2], jnp.exp(p[None, 2:4]))
    return -jax.nn.logsumexp(densities + jax.nn.log_softmax(p[None, 4:]), axis=1).sum()


@pytest.mark.slow
def test_equal_components_of_a_mixture_part_although_their_weights_have_no_effect(dtype):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        left, right = rng.normal(-2, 1, 150), rng.normal(3, 0.5, 100)
        result = minimize(mixture, np.zeros(6, dtype), args=(np.r_[left, right].astype(dtype),))
        assert result.success, seed
        means = np.sort(result.params[:2])
        np.testing.assert_allclose(means, [left.mean(), right.mean()], atol=0.05)


def test_a_start_near_zero_does_not_hold_a_parameter_back(dtype):
    for tiny in 1e-5, 1e-12, 1e-20, 1e-30:
        result = minimize(lambda x: jnp.cosh(x - 2).sum(), np.array([tiny, 1], dtype))
        assert result.success
        np.testing.assert_allclose(result.params, 2, rtol=1e-6)


# Each has neither slope nor curvature at zero.
HIGHER_ORDER = {
    "cubic": (lambda x: x[0] ** 3 + x[0] ** 4, 1, -27 / 256),
    "product": (lambda x: jnp.prod(x) + jnp.sum(x**4), 3, -1 / 256),
    "monkey": (lambda x: x[0] ** 3 - 3 * x[0] * x[1] ** 2 + (x @ x) ** 2, 2, -27 / 256),
    "deep": (lambda x: (jnp.prod(x) - 1) ** 2 - 1, 4, -1),
}


@pytest.mark.parametrize("name", HIGHER_ORDER)
@pytest.mark.slow
def test_a_saddle_of_higher_order_is_left(name, dtype):
    loss, size, least = HIGHER_ORDER[name]
    decades = 1 if dtype == "float64" else 0.3  # In odder units, the dip is below the rounding.
    for seed in range(25):
        units = (10 ** np.random.default_rng(seed).uniform(-decades, decades, size)).astype(dtype)
        result = minimize(lambda x, u: 1 + loss(x / u), np.zeros(size, dtype), args=(units,))
        assert result.success, seed
        assert result.value == pytest.approx(1 + least, abs=1e-5), seed


@pytest.mark.parametrize("size", [5, 180])
def test_a_tensor_is_factorised_from_zeros(size, x64):
    factors = np.random.default_rng(0).normal(size=(3, size))

    def misfit(p):  # ‖u ⊗ v ⊗ w − tensor‖², over its value at zero
        norms = jnp.sum(factors**2, axis=1)
        return (
            1 + jnp.prod(jnp.sum(p**2, 1) / norms) - 2 * jnp.prod(jnp.sum(p * factors, 1) / norms)
        )

    assert minimize(misfit, np.zeros_like(factors)).value < 1e-5


def test_the_largest_box_is_found_from_a_corner(dtype):
    edges = Constraint(jnp.sum, upper=3)
    result = minimize(lambda x: -x.prod(), np.zeros(3, dtype), bounds=(0, None), constraints=edges)
    assert result.success
    np.testing.assert_allclose(result.params, 1, rtol=1e-3)
