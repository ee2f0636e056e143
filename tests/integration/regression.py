"""A small linear regression, and its answers from NumPy."""

import numpy as np

_rng = np.random.default_rng(0)
X = _rng.normal(size=(16, 3)).astype(np.float32) / 2
Y = X @ np.float32([1.0, -2.0, 0.5]) + np.float32(0.3 + 0.1 * _rng.normal(size=16))
*WEIGHTS, BIAS = np.linalg.lstsq(np.c_[X, np.ones(16)], Y, rcond=None)[0]


def ridge(strength, bias):
    """The weights that minimise the mean squared error plus strength/2·‖w‖², for a fixed bias."""
    return np.linalg.solve(2 * X.T @ X / 16 + strength * np.eye(3), 2 * X.T @ (Y - bias) / 16)
