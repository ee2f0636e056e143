"""Linear classifiers: the mean of a loss of the margins b aᵀx, plus a ridge penalty."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from adgd_jax.problems import _inputs, _matrix, _spectrum
from adgd_jax.problems._matrix import Matrix, Storage
from adgd_jax.problems._problem import Problem
from adgd_jax.problems._softplus import softplus


def logistic(
    features: Any, labels: Any, l2: ArrayLike = 0.0, *, storage: Storage = "auto"
) -> Problem:
    """Logistic regression, from zero.

    f(x) = mean log(1 + exp(−b aᵀx)) + (l2/2)‖x‖², over the n rows a of A and their signs b.

    ``smoothness`` is ‖A‖²/(4n) + l2: it includes the penalty, so take ``l2=0`` for the constant
    of the loss alone. ``strong_convexity`` is l2, and ``args`` is ``(A, b, l2)``.

    Args:
        features: A, with a row for each example: a NumPy or JAX array, or any SciPy sparse matrix
            or array. No bias column is added.
        labels: One for each row, of any two values. The greater becomes b = +1, the lesser −1.
        l2: The strength of the penalty, at least 0. It may be traced.
        storage: ``"dense"``, ``"sparse"``, or ``"auto"``, which leaves dense input dense and
            stores sparse input in whichever way gives the faster gradient.

    Examples:
        >>> from adgd_jax import problems
        >>> problem = problems.logistic([[2.0, 0.0], [0.0, 1.0]], ["no", "yes"], l2=0.25)
        >>> print(f"{problem.fun(problem.x0, *problem.args):.4f} {problem.smoothness:.4f}")
        0.6931 0.7500
    """
    matrix = _matrix.checked("features", features)
    return _classifier(logistic_objective, matrix, labels, l2, storage, curvature=0.25)


def squared_hinge(
    features: Any, labels: Any, l2: ArrayLike = 0.0, *, storage: Storage = "auto"
) -> Problem:
    """A linear support vector machine with the squared hinge loss, from zero.

    f(x) = mean ½ max(0, 1 − b aᵀx)² + (l2/2)‖x‖².

    ``smoothness`` is ‖A‖²/n + l2. The arguments and the rest are as in `logistic`.

    Examples:
        >>> from adgd_jax import problems
        >>> problem = problems.squared_hinge([[2.0, 0.0], [0.0, 1.0]], [0, 1], l2=0.25)
        >>> float(problem.fun(problem.x0, *problem.args))
        0.5
    """
    matrix = _matrix.checked("features", features)
    return _classifier(squared_hinge_objective, matrix, labels, l2, storage, curvature=1.0)


def smoothed_hinge(
    features: Any,
    labels: Any,
    l2: ArrayLike = 0.0,
    smoothing: ArrayLike = 1.0,
    *,
    storage: Storage = "auto",
) -> Problem:
    """A linear support vector machine whose hinge is rounded over a width γ, from zero.

    f(x) = mean φ(b aᵀx) + (l2/2)‖x‖², where φ(z) is 0 for z ≥ 1, (1 − z)²/(2γ) down to
    z = 1 − γ, and 1 − z − γ/2 below that.

    γ is ``smoothing``, which is positive and may be traced. ``smoothness`` is ‖A‖²/(γn) + l2 and
    ``args`` is ``(A, b, l2, γ)``. The other arguments and the rest are as in `logistic`.

    Examples:
        >>> from adgd_jax import problems
        >>> problem = problems.smoothed_hinge([[2.0, 0.0], [0.0, 1.0]], [0, 1], smoothing=0.5)
        >>> float(problem.fun(problem.x0, *problem.args))
        0.75
    """
    matrix = _matrix.checked("features", features)
    width = _inputs.coefficient("smoothing", smoothing, matrix.dtype, positive=True)
    curvature = 1 / _inputs.plain(smoothing)
    return _classifier(
        smoothed_hinge_objective, matrix, labels, l2, storage, width, curvature=curvature
    )


def logistic_objective(
    params: jax.Array, features: Matrix, signs: jax.Array, l2: jax.Array
) -> jax.Array:
    return _matrix.compose(_mean_logistic, features, params, signs) + _ridge(params, l2)


def squared_hinge_objective(
    params: jax.Array, features: Matrix, signs: jax.Array, l2: jax.Array
) -> jax.Array:
    return _matrix.compose(_mean_squared_hinge, features, params, signs) + _ridge(params, l2)


def smoothed_hinge_objective(
    params: jax.Array, features: Matrix, signs: jax.Array, l2: jax.Array, smoothing: jax.Array
) -> jax.Array:
    loss = _matrix.compose(_mean_smoothed_hinge, features, params, signs, smoothing)
    return loss + _ridge(params, l2)


def _mean_logistic(scores: jax.Array, signs: jax.Array) -> jax.Array:
    return jnp.mean(softplus(-signs * scores))


def _mean_squared_hinge(scores: jax.Array, signs: jax.Array) -> jax.Array:
    return jnp.mean(jax.nn.relu(1 - signs * scores) ** 2) / 2


def _mean_smoothed_hinge(scores: jax.Array, signs: jax.Array, smoothing: jax.Array) -> jax.Array:
    shortfall = jax.nn.relu(1 - signs * scores)
    rounded = jnp.where(shortfall < smoothing, shortfall, smoothing)
    return jnp.mean(rounded**2 / (2 * smoothing) + (shortfall - rounded))


def _ridge(params: jax.Array, l2: jax.Array) -> jax.Array:
    """With l2 inside the sum, XLA would store the scaled params first."""
    squares = jnp.sum(params * params)
    return l2 / 2 * jnp.where((l2 == 0) & jnp.isinf(squares), 0, squares)


def _classifier(
    objective: Callable[..., jax.Array],
    matrix: Any,
    labels: Any,
    l2: ArrayLike,
    storage: Storage,
    *extra: jax.Array,
    curvature: Any,
) -> Problem:
    """The problem for a loss whose second derivative is at most ``curvature``."""
    rows, columns = matrix.shape
    signs = _inputs.signs(labels, rows, matrix.dtype)
    penalty = _inputs.coefficient("l2", l2, matrix.dtype)
    ridge = _inputs.plain(l2)
    stored = _matrix.store(matrix, storage)
    return Problem(
        objective,
        jnp.zeros(columns, matrix.dtype),
        (stored, signs, penalty, *extra),
        smoothness=lambda: curvature * _spectrum.squared_norm(stored) / rows + ridge,
        strong_convexity=lambda: ridge,
    )
