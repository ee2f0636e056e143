import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from adgd_jax.fitting import factorisations


@pytest.mark.parametrize("shape", [(1, 1), (3, 3), (2, 5), (8, 8)])
def test_rotations_give_lapacks_singular_values_and_least_squares_step(shape):
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(200, *shape)) * 10 ** rng.uniform(-3, 0, (200, 1, shape[1]))
    matrices[::2, :, -1] = 0
    vectors = rng.normal(size=(200, shape[0]))
    found = jax.jit(jax.vmap(factorisations.orthogonal_rows))(matrices, vectors)
    values, right, rotated = map(np.asarray, found)
    assert_allclose(-np.sort(-values), np.linalg.svd(matrices, compute_uv=False), atol=1e-5)
    gradients = np.einsum("bk,bkn->bn", values * rotated, right)
    assert_allclose(gradients, np.einsum("bk,bkn->bn", vectors, matrices), atol=1e-5)
