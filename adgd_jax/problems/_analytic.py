"""Objectives given by a formula and a few coefficients, not by a data set."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from adgd_jax import _checks
from adgd_jax.problems import _inputs
from adgd_jax.problems._problem import Problem


def quadratic(hessian: Any, linear: Any) -> Problem:
    """A quadratic, from zero.

    f(x) = ½xᵀHx + cᵀx.

    Unless something is traced, H's eigenvalues give ``smoothness``, and ``strong_convexity`` if
    none is negative. ``minimizer``, −H⁻¹c, and ``optimal_value`` are known if all are positive.

    Args:
        hessian: H, a square matrix of which only the symmetric part matters, or a vector that is
            its diagonal.
        linear: c, the gradient at zero.

    Examples:
        >>> from adgd_jax import problems
        >>> problem = problems.quadratic([1.0, 10.0], [-1.0, 5.0])
        >>> print(problem.minimizer, problem.optimal_value, problem.smoothness)
        [ 1.  -0.5] -1.75 10.0
    """
    h, c = _coefficients(hessian, "linear", linear)
    x0 = jnp.zeros(c.shape, c.dtype)
    if _checks.is_traced(h) or _checks.is_traced(c):
        return Problem(quadratic_objective, x0, (h, c))

    @functools.cache
    def eigenvalues() -> np.ndarray:
        if h.ndim == 1:
            return np.asarray(h, float)
        values = np.linalg.eigvalsh(np.asarray(h, float))
        # Rounding moves the zero eigenvalues of a singular H a little way to either side.
        noise = np.abs(values).max() * (np.finfo(h.dtype).eps + len(values) * np.finfo(float).eps)
        return np.where(np.abs(values) <= noise, 0.0, values)

    @functools.cache
    def solve() -> tuple[jax.Array | None, float | None]:
        if eigenvalues().min() <= 0:
            return None, None
        a, b = np.asarray(h, float), np.asarray(c, float)
        x = -b / a if a.ndim == 1 else np.linalg.solve(a, -b)
        return _inputs.to_device(x, c.dtype), float(b @ x / 2)

    return Problem(
        quadratic_objective,
        x0,
        (h, c),
        smoothness=lambda: float(np.abs(eigenvalues()).max()),
        strong_convexity=lambda: float(eigenvalues().min()) if eigenvalues().min() >= 0 else None,
        minimizer=lambda: solve()[0],
        optimal_value=lambda: solve()[1],
    )


def cubic(gradient: Any, hessian: Any, strength: ArrayLike) -> Problem:
    """The subproblem of Newton's method with cubic regularization, from zero.

    f(x) = gᵀx + ½xᵀHx + (M/6)‖x‖³, whose gradient has no global Lipschitz constant.

    Args:
        gradient: g.
        hessian: H, as in `quadratic`.
        strength: M, at least 0. It may be traced.

    Examples:
        >>> import jax.numpy as jnp
        >>> from adgd_jax import problems
        >>> problem = problems.cubic([1.0, 0.0], jnp.eye(2), strength=6.0)
        >>> float(problem.fun(jnp.array([2.0, 0.0]), *problem.args))
        12.0
    """
    h, g = _coefficients(hessian, "gradient", gradient)
    m = _inputs.coefficient("strength", strength, g.dtype)
    return Problem(cubic_objective, jnp.zeros(g.shape, g.dtype), (g, h, m))


def rosenbrock(size: int = 2) -> Problem:
    """Rosenbrock's curved valley in ``size`` ≥ 2 dimensions, from (−1.2, 1, −1.2, 1, …).

    f(x) = Σ 100(x_{j+1} − x_j²)² + (1 − x_j)², which is least at (1, …, 1). From four dimensions
    up it also has a local minimum, where x_1 is negative and f is about 4.

    Examples:
        >>> from adgd_jax import problems
        >>> problem = problems.rosenbrock(2)
        >>> print(f"{problem.fun(problem.x0):.1f}")
        24.2
    """
    _inputs.check_count("size", size, 2)
    x0 = _inputs.to_device(np.resize([-1.2, 1.0], size))
    return Problem(
        rosenbrock_objective, x0, optimal_value=lambda: 0.0, minimizer=lambda: jnp.ones_like(x0)
    )


def worst_case_quadratic(size: int, smoothness: float, strong_convexity: float) -> Problem:
    """Nesterov's quadratic, which no first-order method minimises quickly, from zero.

    f(x) = ((L − μ)/4)(½xᵀAx − x_1) + (μ/2)‖x‖². A is tridiagonal with rows (−1, 2, −1), but its
    last diagonal entry is 2 − γ, where γ = (√κ − 1)/(√κ + 1) and κ = L/μ. It is never formed.

    The minimiser is x*_j = γ^j. A gradient reaches only one coordinate further than its point, so
    after t ≤ size/2 gradients a method that stays in their span has
    f(x) − f* ≥ (μ/2) γ^(2t) ‖x*‖² / (1 + γ^size).

    Args:
        size: The number of unknowns.
        smoothness: L, an upper bound on the Hessian's eigenvalues.
        strong_convexity: μ, a lower bound on them, with 0 < μ ≤ L.

    Examples:
        >>> from adgd_jax import problems
        >>> print(problems.worst_case_quadratic(3, smoothness=9.0, strong_convexity=1.0).minimizer)
        [0.5   0.25  0.125]
    """
    _inputs.check_count("size", size, 1)
    dtype = jnp.result_type(float)
    args = (
        _inputs.coefficient("smoothness", smoothness, dtype, positive=True),
        _inputs.coefficient("strong_convexity", strong_convexity, dtype, positive=True),
    )
    upper, lower = _inputs.plain(smoothness), _inputs.plain(strong_convexity)
    if not _checks.is_traced(upper - lower) and upper < lower:
        raise ValueError(f"`strong_convexity` ({lower}) must not exceed `smoothness` ({upper}).")
    gamma = _optimal_rate(upper, lower)
    return Problem(
        worst_case_objective,
        jnp.zeros(size, dtype),
        args,
        smoothness=lambda: upper,
        strong_convexity=lambda: lower,
        optimal_value=lambda: -(upper - lower) * gamma / 8,
        minimizer=lambda: _inputs.to_device(gamma ** np.arange(1, size + 1), dtype),
    )


def quadratic_objective(params: jax.Array, hessian: jax.Array, linear: jax.Array) -> jax.Array:
    if hessian.ndim == 1:
        return jnp.sum(params * (hessian * params / 2 + linear))
    return jnp.sum(params * (jnp.matmul(hessian, params, precision="highest") / 2 + linear))


def cubic_objective(
    params: jax.Array, gradient: jax.Array, hessian: jax.Array, strength: jax.Array
) -> jax.Array:
    square = jnp.sum(params**2)
    # The chain rule gives 0·∞ for the Hessian of ‖x‖³ at the start, x = 0, where it is zero.
    cube = jnp.where(square > 0, jnp.where(square > 0, square, 1) ** 1.5, 0)
    return quadratic_objective(params, hessian, gradient) + strength / 6 * cube


def rosenbrock_objective(params: jax.Array) -> jax.Array:
    head, tail = params[:-1], params[1:]
    return jnp.sum(100 * (tail - head**2) ** 2 + (1 - head) ** 2)


def worst_case_objective(
    params: jax.Array, smoothness: jax.Array, strong_convexity: jax.Array
) -> jax.Array:
    first, last = params[0], params[-1]
    gamma = _optimal_rate(smoothness, strong_convexity)
    form = first**2 + jnp.sum(jnp.diff(params) ** 2) + (1 - gamma) * last**2  # xᵀAx
    chain = (smoothness - strong_convexity) / 4 * (form / 2 - first)
    return chain + strong_convexity / 2 * jnp.sum(params**2)


def _optimal_rate(smoothness: Any, strong_convexity: Any) -> Any:
    root = (smoothness / strong_convexity) ** 0.5
    return (root - 1) / (root + 1)


def _coefficients(hessian: Any, name: str, linear: Any) -> tuple[jax.Array, jax.Array]:
    """A symmetric matrix or a diagonal, and a vector of the same size and dtype."""
    h = _inputs.as_array(hessian)
    size = h.shape[0] if h.ndim else 1
    h = _inputs.real_array("hessian", h, (size,) if h.ndim == 1 else (size, size))
    c = _inputs.real_array(name, linear, (size,), h.dtype)
    with jax.ensure_compile_time_eval():
        return _inputs.to_device(h / 2 + h.T / 2), _inputs.to_device(c)
