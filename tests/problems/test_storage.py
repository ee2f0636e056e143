import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special

from adgd_jax import problems

RNG = np.random.default_rng(0)


def ragged(rows, columns):
    """Rows of every density, with empty rows and columns at the edges and inside."""
    keep = RNG.random((rows, columns)) < RNG.random((rows, 1)) ** 3
    matrix = RNG.normal(size=(rows, columns)) * keep
    matrix[[0, 3, -1]] = matrix[:, [0, 2, -1]] = 0
    return matrix


MATRICES = {
    "tall": ragged(700, 9),
    "wide": ragged(20, 256),
    "binary": (ragged(300, 255) > 1).astype(float),
    "one-hot": np.eye(5)[RNG.integers(5, size=200)],
    "one row": np.array([[0.0, 2.0, 3.0]]),
    "one column": np.array([[0.0], [2.0], [3.0]]),
    "zero": np.zeros((3, 4)),
}


def stored_bytes(problem):
    return sum(leaf.nbytes for leaf in jax.tree.leaves(problem.args[0]))


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.slow
def test_sparse_products_match_numpy(x64, name):
    a = MATRICES[name]
    x, b = np.cos(np.arange(a.shape[1])), np.sin(np.arange(len(a)))
    problem = problems.least_squares(scipy.sparse.csr_array(a), b, storage="sparse")
    value, grad = jax.jit(jax.value_and_grad(problem.fun))(x, *problem.args)
    np.testing.assert_allclose(value, np.sum((a @ x - b) ** 2) / 2, rtol=1e-13)
    np.testing.assert_allclose(grad, a.T @ (a @ x - b), atol=1e-11)
    assert problem.smoothness == pytest.approx(np.linalg.norm(a, 2) ** 2, rel=1e-12)


@pytest.mark.parametrize(
    ("name", "storage"), [("tall", "sparse"), ("one-hot", "sparse"), ("tall", "dense")]
)
def test_every_transformation_gives_the_logistic_derivatives(x64, name, storage):
    a = MATRICES[name]
    rng = np.random.default_rng(1)
    b, (x, v) = rng.choice([-1, 1], len(a)), rng.normal(size=(2, a.shape[1]))
    problem = problems.logistic(a, b, storage=storage)

    @jax.jit
    def derivatives(args):
        def f(x):
            return problem.fun(x, *args)

        return (
            jax.vmap(jax.grad(f))(jnp.stack([x, v])),
            jax.jvp(f, (x,), (v,))[1],
            jax.jvp(jax.grad(f), (x,), (v,))[1],
            jax.grad(lambda x: jax.grad(f)(x) @ v)(x),
        )

    def gradient(x):
        return -a.T @ (b * scipy.special.expit(-b * (a @ x))) / len(a)

    p = scipy.special.expit(a @ x)
    product = a.T @ (p * (1 - p) * (a @ v)) / len(a)
    expected = [gradient(x), gradient(v)], gradient(x) @ v, product, product
    for actual, wanted in zip(derivatives(problem.args), expected, strict=True):
        np.testing.assert_allclose(actual, wanted, atol=1e-14)


def test_derivatives_reach_sparse_data_and_targets(x64):
    a = MATRICES["tall"]
    x, b = np.cos(np.arange(9)), np.sin(np.arange(700))
    problem = problems.least_squares(a, b, storage="sparse")

    def f(scale, targets):
        matrix = jax.tree.map(lambda v: scale * v if v.dtype == float else v, problem.args[0])
        return problem.fun(x, matrix, targets)

    by_scale, by_targets = jax.jit(jax.grad(f, argnums=(0, 1)))(1.0, b)
    np.testing.assert_allclose(by_scale, (a @ x - b) @ (a @ x), rtol=1e-12)
    np.testing.assert_allclose(by_targets, b - a @ x, atol=1e-13)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.int64, np.float32, np.float64])
@pytest.mark.parametrize("kind", ["matrix", "array"])
@pytest.mark.parametrize("form", ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"])
def test_every_scipy_format_and_dtype_is_the_same_matrix(form, kind, dtype):
    a = np.array([[0, 3, 0], [0, 0, 0], [1, 2, 0], [4, 0, 0]]).astype(dtype)
    matrix = getattr(scipy.sparse, f"{form}_{kind}")(a)
    problem = problems.least_squares(matrix, np.ones(4), storage="sparse")
    x = np.arange(1.0, 4.0)
    assert jax.jit(problem.fun)(x, *problem.args) == np.sum((a @ x - 1) ** 2) / 2


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_duplicates_add_up_and_the_callers_matrix_is_left_alone(storage):
    matrix = scipy.sparse.csr_array(([1.0, 0.0, 2.0, 4.0], [1, 0, 1, 0], [0, 3, 4]), (2, 2))
    problem = problems.matrix_factorization(matrix, rank=1, storage=storage)
    assert problem.optimal_value == pytest.approx(3**2 / 2)
    assert matrix.data.tolist() == [1, 0, 2, 4]


def test_a_problem_does_not_change_with_the_array_it_was_built_from():
    a = np.eye(64, dtype=np.float32)
    problem = problems.least_squares(a, np.ones(64))
    a *= 2
    assert problem.smoothness == pytest.approx(1)


@pytest.mark.parametrize(("density", "dense"), [(0.05, False), (0.14, False), (0.16, True)])
def test_sparse_input_is_stored_dense_from_15_percent(density, dense):
    matrix = scipy.sparse.random_array((300, 100), density=density, rng=0)
    assert (stored_bytes(problems.least_squares(matrix, np.ones(300))) == 4 * 300 * 100) == dense


def test_dense_input_stays_dense():
    assert stored_bytes(problems.least_squares(np.eye(100), np.ones(100))) == 4 * 100 * 100


def test_a_wide_matrix_is_never_made_dense():
    matrix = scipy.sparse.random_array((300, 70_000), density=1e-4, rng=0)
    labels = np.resize([-1, 1], 300)
    tracemalloc.start()
    try:
        problem = problems.logistic(matrix, labels)
        smoothness = problem.smoothness
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak + stored_bytes(problem) < 4 * 300 * 70_000 / 4  # A quarter of the dense matrix.
    gram = (matrix @ matrix.T).toarray()
    assert smoothness == pytest.approx(np.linalg.eigvalsh(gram)[-1] / 1200, rel=1e-6)
    grad = jax.jit(jax.grad(problem.fun))(problem.x0, *problem.args)
    np.testing.assert_allclose(grad, -matrix.T @ labels / 600, atol=1e-9)


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize(
    ("given", "expected"), [("float32", "float32"), ("float64", "float64"), ("int32", "float64")]
)
def test_float32_data_stay_float32_under_x64(x64, given, expected, storage):
    problem = problems.logistic(np.array([[1, 2], [0, 3]], given), [0, 1], 0.1, storage=storage)
    value, grad = jax.eval_shape(jax.value_and_grad(problem.fun), problem.x0, *problem.args)
    assert value.dtype == grad.dtype == expected


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_narrow_params_meet_wide_data_in_the_wide_dtype(x64, storage):
    problem = problems.least_squares([[1 + 1e-12, 0], [0, 1]], [1, 1], storage=storage)
    value, grad = jax.jit(jax.value_and_grad(problem.fun))(jnp.ones(2, "float32"), *problem.args)
    np.testing.assert_allclose(value, 0.5e-24, rtol=1e-3)
    assert grad.dtype == "float32"
