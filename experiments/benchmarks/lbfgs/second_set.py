"""The second set of ``lbfgs``: mostly nonconvex, on bundled or generated data."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets

from adgd_jax.problems import Problem
from experiments.benchmarks.lbfgs import classic_functions

#: An objective of a flat vector, and its start.
Case = tuple[Callable[[jax.Array], jax.Array], Any]


def cases() -> dict[str, Case]:
    """Every case, by name. They compute in JAX's default precision."""
    rng = np.random.default_rng(0)
    digits, classes = datasets.load_digits(return_X_y=True)
    wine, diabetes = datasets.load_wine(), datasets.load_diabetes(return_X_y=True, scaled=False)
    iris, line = datasets.load_iris(), np.linspace(-3, 3, 60)[:, None]
    entropy, squares = optax.softmax_cross_entropy, optax.squared_error
    blobs = 3 * rng.normal(size=(5, 1, 3)) + rng.normal(size=(5, 50, 3))
    return {
        **{f.__name__: (_sum_of_squares(f), x0) for f, x0 in classic_functions.STARTS.items()},
        "exponential fit": _exponential_fit(rng),
        "peak fit": _peak_fit(rng),
        "growth curve": _growth_curve(rng),
        "softmax wine": _softmax(wine.data, wine.target),
        "softmax digits": _softmax(digits[:400], classes[:400]),
        "poisson diabetes": _poisson(*diabetes),
        "student-t diabetes": _student(*diabetes),
        "mlp digits": _mlp(rng, digits[:150] / 16, np.eye(10)[classes[:150]], entropy, 1e-2),
        "mlp iris": _mlp(rng, iris.data, np.eye(3)[iris.target], entropy, 1e-3),
        "mlp sine": _mlp(rng, line, np.sin(2 * line), squares, 1e-4),
        "mixture wine": _mixture(rng, wine.data, 3),
        "mixture blobs": _mixture(rng, blobs.reshape(-1, 3), 5),
        "lennard-jones": _lennard_jones(rng),
        "matrix completion": _completion(rng),
    }


def variants(case: Case) -> dict[str, Problem]:
    """The case as it is, and with each variable's unit changed by a factor between 1e-3 and 1e3."""
    fun, x0 = case[0], np.asarray(case[1], float)
    spread = 10 ** np.random.default_rng(len(x0)).uniform(-3, 3, len(x0))

    def in_units(x: jax.Array, units: jax.Array) -> jax.Array:
        return fun(x * units)

    return {
        name: Problem(in_units, jnp.asarray(x0 / units), (jnp.asarray(units),))
        for name, units in {"plain": np.ones_like(x0), "rescaled": spread}.items()
    }


def _sum_of_squares(residuals: Callable[[jax.Array], Any]) -> Callable[[jax.Array], jax.Array]:
    return lambda x: functools.reduce(jnp.add, (jnp.sum(r**2) for r in residuals(x)))


def _curve_fit(model: Callable[[Any], jax.Array], truth: list[float], noise: Any, x0: Any) -> Case:
    observed = model(truth) + noise
    return _sum_of_squares(lambda x: [model(x) - observed]), x0


def _exponential_fit(rng: np.random.Generator) -> Case:
    t = 10.0 * np.arange(33)

    def model(x: Any) -> jax.Array:
        return x[0] + x[1] * jnp.exp(-t * x[3]) + x[2] * jnp.exp(-t * x[4])

    truth, x0 = [0.375, 1.94, -1.46, 0.0129, 0.0221], [0.5, 1.5, -1, 0.01, 0.02]
    return _curve_fit(model, truth, rng.normal(0, 0.002, len(t)), x0)


def _peak_fit(rng: np.random.Generator) -> Case:
    t = np.arange(1.0, 251)

    def model(x: Any) -> jax.Array:
        first, second = (x[i] * jnp.exp(-(((t - x[i + 1]) / x[i + 2]) ** 2)) for i in (2, 5))
        return x[0] * jnp.exp(-x[1] * t) + first + second

    truth, x0 = [99, 0.011, 101, 107, 23.6, 72, 153, 19.5], [96, 0.009, 103, 106, 18, 72, 151, 18]
    return _curve_fit(model, truth, rng.normal(0, 2.5, len(t)), x0)


def _growth_curve(rng: np.random.Generator) -> Case:
    t = np.arange(1.0, 16)

    def model(x: Any) -> jax.Array:
        return x[0] * jnp.exp(-jax.nn.softplus(x[1] - x[2] * t) / x[3])

    return _curve_fit(model, [700, 5.3, 0.76, 1.28], rng.normal(0, 25, len(t)), [100, 10, 1, 1])


def _with_bias(features: np.ndarray) -> jax.Array:
    return jnp.asarray(np.column_stack([features, np.ones(len(features))]))


def _softmax(features: np.ndarray, classes: np.ndarray) -> Case:
    design, size = _with_bias(features), classes.max() + 1

    def fun(w: jax.Array) -> jax.Array:
        losses = optax.softmax_cross_entropy(design @ w.reshape(-1, size), jnp.eye(size)[classes])
        return jnp.mean(losses) + w @ w / (2 * len(design))

    return fun, np.zeros(design.shape[1] * size)


def _poisson(features: np.ndarray, counts: np.ndarray) -> Case:
    design = _with_bias(features)
    return lambda w: jnp.mean(jnp.exp(design @ w) - design @ w * counts), np.zeros(design.shape[1])


def _student(features: np.ndarray, targets: np.ndarray) -> Case:
    """Regression with Student's noise of four degrees of freedom, whose log scale is fitted too."""
    design = _with_bias(features)

    def fun(w: jax.Array) -> jax.Array:
        errors = (design @ w[1:] - targets) * jnp.exp(-w[0])
        return 2.5 * jnp.mean(jnp.log1p(errors**2 / 4)) + w[0]

    return fun, np.zeros(design.shape[1] + 1)


def _mlp(rng: np.random.Generator, inputs: Any, targets: Any, loss: Any, l2: float) -> Case:
    """A network with eight tanh units."""
    design, targets, hidden = _with_bias(inputs), jnp.asarray(targets), 8
    split = design.shape[1] * hidden

    def fun(w: jax.Array) -> jax.Array:
        first, second = w[:split].reshape(-1, hidden), w[split:].reshape(hidden + 1, -1)
        outputs = jnp.tanh(design @ first) @ second[:-1] + second[-1:]
        return jnp.mean(loss(outputs, targets)) + l2 / 2 * w @ w

    first = rng.normal(0, design.shape[1] ** -0.5, split)
    return fun, np.append(first, rng.normal(0, hidden**-0.5, (hidden + 1) * targets.shape[1]))


def _mixture(rng: np.random.Generator, points: np.ndarray, size: int) -> Case:
    """The likelihood of a mixture of Gaussians with diagonal covariances."""

    def fun(w: jax.Array) -> jax.Array:
        means, log_widths = w[size:].reshape(2, 1, size, -1)
        energy = ((points[:, None] - means) * jnp.exp(-log_widths)) ** 2 / 2 + log_widths
        joint = jax.nn.log_softmax(w[None, :size]) - jnp.sum(energy, axis=-1)
        return -jnp.mean(jax.nn.logsumexp(joint, axis=1))

    means, log_widths = rng.choice(points, size, replace=False), np.log(points.std(axis=0))
    return fun, np.concatenate([np.zeros(size), means.ravel(), np.tile(log_widths, size)])


def _lennard_jones(rng: np.random.Generator, atoms: int = 20) -> Case:
    i, j = np.triu_indices(atoms, 1)

    def fun(x: jax.Array) -> jax.Array:
        places = x.reshape(-1, 3)
        attraction = jnp.sum((places[i] - places[j]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(attraction**2 - attraction)

    lattice = 1.2 * np.indices((3, 3, 3)).reshape(3, -1).T[:atoms]
    return fun, rng.normal(lattice, 0.05).ravel()


def _completion(rng: np.random.Generator) -> Case:
    """A 30 × 40 matrix of rank 3, from 40% of its entries."""
    matrix = rng.normal(0, [10, 3, 1], (30, 3)) @ rng.normal(size=(3, 40))
    seen = rng.random(matrix.shape) < 0.4

    def residuals(x: jax.Array) -> Any:
        return seen * (x[:90].reshape(30, 3) @ x[90:].reshape(3, 40) - matrix), 0.3 * x

    return _sum_of_squares(residuals), rng.normal(0, 0.1, 210)
