"""Models that NumPy and JAX can both evaluate, and seeded data for them."""

import jax.numpy as jnp
import numpy as np

T = np.linspace(0.0, 8.0, 40)
TRUTH = np.array([3.0, 0.7, 1.0])


def decay(t, height, rate, floor):
    return height * jnp.exp(-rate * t) + floor


def numpy_decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def misfit(p, y, xp=jnp):
    return p[0] * xp.exp(-p[1] * T) + p[2] - y


def noisy(seed=0, shape=(), noise=0.05):
    return numpy_decay(T, *TRUTH) + noise * np.random.default_rng(seed).normal(size=shape + T.shape)
