"""The quadratic programme of an SQP step."""

import numpy as np
import pytest

from adgd_jax.solver.constraints import quadratic


@pytest.mark.parametrize("rows", [1, 6, 20])
def test_the_solution_meets_the_kkt_conditions(rows):
    size = 8
    for seed in range(100):
        rng = np.random.default_rng(seed)
        root, jacobian = rng.normal(size=(size, size)), rng.normal(size=(rows, size))
        hessian, grad = root @ root.T + 0.01 * np.eye(size), 10 * rng.normal(size=size)
        whole = np.r_[np.eye(size), jacobian]
        inside = whole @ rng.normal(size=size)
        room = rng.choice([0.1, 1, np.inf], (2, size + rows))
        room[:, -1] = 0
        lower, upper = inside - room[0], inside + room[1]
        programme = quadratic.Programme(hessian, grad, jacobian, np.zeros(rows), lower, upper)
        with np.errstate(all="ignore"):
            step, y, _, solved = quadratic.solve(programme, np.zeros(size + rows))
        assert solved, seed
        values, forces = whole @ step, np.r_[-(hessian @ step + grad + y @ jacobian), y]
        np.testing.assert_allclose(np.clip(values + forces, lower, upper), values, atol=1e-6)
