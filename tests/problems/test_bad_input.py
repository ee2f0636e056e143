import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from adgd_jax import problems

A = np.array([[1.0, 0.0], [0.0, 2.0], [3.0, 4.0]])
B = [0, 1, 1]
WITH_NAN = np.where(A == 2, np.nan, A)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"features": WITH_NAN}, "`features` must be finite.* 1 entry"),
        ({"features": jnp.asarray(WITH_NAN)}, "`features` must be finite"),
        ({"features": scipy.sparse.coo_array(WITH_NAN)}, "`features` must be finite"),
        ({"features": A * 1e300}, "`features` must be finite in float32"),
        ({"features": scipy.sparse.csr_array(A * 1e300)}, "`features` must be finite in float32"),
        ({"features": A[:, 0]}, r"`features` must be 2-dimensional, but has shape \(3,\)"),
        ({"features": A[:, :0]}, "`features` is empty"),
        ({"labels": [0, 1]}, r"`labels` must have shape \(3,\), but has shape \(2,\)"),
        ({"labels": [[0], [1], [1]]}, r"`labels` must have shape \(3,\)"),
        ({"labels": [7, 1, 2]}, "two values, but takes 3: 1, 2, 7"),
        ({"labels": jnp.array([7, 1, 2])}, "two values, but takes 3: 1, 2, 7"),
        ({"labels": [1, 1, 1]}, "two values, but takes 1: 1"),
        ({"labels": jnp.array([1, 1, 1])}, "two values, but takes 1: 1"),
        ({"labels": [0, 0, np.nan]}, "`labels` must be finite"),
        ({"labels": ["a", None, "a"]}, "`labels` has missing entries"),
        ({"l2": -0.1}, "`l2` must be at least 0, but is -0.1"),
        ({"l2": np.nan}, "`l2` must be finite"),
        ({"l2": [0.1, 0.2]}, r"`l2` must have shape \(\)"),
        ({"smoothing": 0}, "`smoothing` must be positive"),
        ({"storage": "csr"}, "`storage` must be one of"),
    ],
)
def test_a_classifier_says_what_is_wrong(change, message):
    with pytest.raises(ValueError, match=message):
        problems.smoothed_hinge(**{"features": A, "labels": B} | change)


@pytest.mark.parametrize(
    ("factory", "args", "message"),
    [
        (problems.least_squares, (A, [1, 2]), "`targets` must have shape"),
        (problems.least_squares, (A, [1, 2, np.inf]), "`targets` must be finite"),
        (problems.random_least_squares, (0,), "`sigma` must be positive"),
        (problems.matrix_factorization, (A, 0), "`rank` must be an integer of at least 1"),
        (problems.matrix_factorization, (A, 1.5), "`rank` must be an integer"),
        (problems.quadratic, (A, B), r"`hessian` must have shape \(3, 3\)"),
        (problems.cubic, (B, np.eye(2), 1), r"`gradient` must have shape \(2,\)"),
        (problems.cubic, (B, np.eye(3), -1), "`strength` must be at least 0"),
        (problems.rosenbrock, (1,), "`size` must be an integer of at least 2"),
        (problems.worst_case_quadratic, (4, 1, 2), "must not exceed `smoothness`"),
    ],
)
def test_the_other_factories_say_what_is_wrong(factory, args, message):
    with pytest.raises(ValueError, match=message):
        factory(*args)


@pytest.mark.parametrize("features", [A * 1j, A.astype(str), scipy.sparse.csr_array(A * 1j)])
def test_features_must_be_real_numbers(features):
    with pytest.raises(TypeError, match="`features` must hold real numbers"):
        problems.logistic(features, B)


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("shape", [(3,), (2, 1), ()])
def test_parameters_of_the_wrong_shape_are_refused(shape, storage):
    problem = problems.logistic(A, B, storage=storage)
    with pytest.raises(ValueError, match=r"do not fit data of shape \(3, 2\)"):
        problem.fun(jnp.zeros(shape), *problem.args)


def test_a_traced_matrix_cannot_be_made_sparse():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda a: problems.logistic(a, B, storage="sparse").args)(A)


def test_importing_the_problems_loads_no_data_library():
    libraries = {"scipy.sparse", "sklearn", "pooch", "matplotlib"}
    script = (
        "import sys, chex, jax, optax; before = set(sys.modules); import adgd_jax.problems;"
        f"assert not (set(sys.modules) - before) & {libraries}"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
