import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from adgd_jax import problems

RNG = np.random.default_rng(0)
RATINGS = RNG.integers(1, 6, (12, 7)) * (RNG.random((12, 7)) < 0.4)


@pytest.mark.parametrize("shape", [(9, 4), (4, 9)])
def test_least_squares_knows_its_least_norm_solution(x64, shape):
    rng = np.random.default_rng(1)
    a, b = rng.normal(size=shape), rng.normal(size=shape[0])
    problem = problems.least_squares(a, b)
    x = scipy.linalg.pinv(a) @ b
    np.testing.assert_allclose(problem.minimizer, x, atol=1e-12)
    assert problem.optimal_value == pytest.approx(np.sum((a @ x - b) ** 2) / 2)
    eigenvalues = scipy.linalg.eigvalsh(a.T @ a)
    assert (problem.strong_convexity, problem.smoothness) == pytest.approx(eigenvalues[[0, -1]])


def test_sparse_least_squares_leaves_its_solution_unknown():
    problem = problems.least_squares(scipy.sparse.eye_array(50), np.ones(50))
    assert (problem.minimizer, problem.optimal_value, problem.strong_convexity) == (None,) * 3


def test_the_random_family_shifts_one_semidefinite_matrix_by_sigma(x64):
    (a, b), (shifted, same_b) = (problems.random_least_squares(s).args for s in (1e-4, 1e-1))
    np.testing.assert_allclose(shifted - a, (1e-1 - 1e-4) * np.eye(100), atol=1e-15)
    np.testing.assert_array_equal(b, same_b)
    assert 1e-4 <= np.linalg.eigvalsh(a)[0] < 1.1e-4
    assert np.trace(a) - 100 * 1e-4 == pytest.approx(100 * 100 * 0.01**2 / 2, rel=0.2)
    assert 0 <= b.min() < b.max() <= 1
    assert not np.array_equal(b, problems.random_least_squares(1e-4, seed=1).args[1])


def test_a_constant_first_read_under_jit_is_usable_afterwards():
    problem = problems.least_squares([[2.0]], [1.0])
    jax.jit(lambda x: x - problem.minimizer)(problem.x0)
    assert problem.minimizer.tolist() == [0.5]


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_factorization_is_the_distance_to_the_product(x64, storage):
    problem = problems.matrix_factorization(RATINGS, 3, storage=storage)
    u, v = map(np.asarray, problem.x0)
    residual = u @ v.T - RATINGS
    value, (by_u, by_v) = jax.jit(jax.value_and_grad(problem.fun))(problem.x0, *problem.args)
    np.testing.assert_allclose(value, np.sum(residual**2) / 2, rtol=1e-13)
    np.testing.assert_allclose(by_u, residual @ v, atol=1e-12)
    np.testing.assert_allclose(by_v, residual.T @ u, atol=1e-12)


@pytest.mark.parametrize("rank", [2, 7, 9])
def test_the_best_factors_leave_the_trailing_singular_values(x64, rank):
    problem = problems.matrix_factorization(scipy.sparse.coo_array(RATINGS), rank)
    least = np.sum(scipy.linalg.svdvals(RATINGS)[rank:] ** 2) / 2
    u, v = map(np.asarray, problem.minimizer)
    assert (u.shape, v.shape) == ((12, rank), (7, rank))
    assert np.sum((u @ v.T - RATINGS) ** 2) / 2 == pytest.approx(least)
    assert problem.optimal_value == pytest.approx(least)


def test_near_an_exact_fit_values_are_not_negative_and_gradients_still_point_home():
    rng = np.random.default_rng(2)
    u, v = rng.normal(size=(30, 2)), rng.normal(size=(20, 2))
    problem = problems.matrix_factorization(u @ v.T, 2)
    errors = np.linspace(2e-5, 1e-4, 50)

    def along(error):
        return problem.fun(((1 + error) * u, jnp.asarray(v)), *problem.args)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(along)))(errors)
    assert values.min() >= 0
    np.testing.assert_allclose(slopes, errors * np.sum((u @ v.T) ** 2), rtol=0.05)


def test_factorization_needs_no_memory_for_the_product():
    ratings = scipy.sparse.random_array((3000, 2000), density=1e-3, rng=0)
    problem = problems.matrix_factorization(ratings, 2)
    program = jax.jit(jax.value_and_grad(problem.fun)).lower(problem.x0, *problem.args).compile()
    assert program.memory_analysis().temp_size_in_bytes < 4 * 3000 * 2000 / 20
