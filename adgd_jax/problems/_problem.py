"""The record that every problem factory returns."""

import functools
from collections.abc import Callable

import jax
from chex import ArrayTree, Numeric


class Problem:
    """An objective ``fun(params, *args)``, a start, and what is known about the solution.

    The factories of this module build it. Its four constants are computed when they are first
    read, and are ``None`` where they are unknown or do not exist.

    Attributes:
        fun: The objective. All problems of one kind share one function, so that a problem rebuilt
            with new data of the same shapes is not compiled again.
        x0: The customary start.
        args: The data and coefficients, as a tuple of pytrees of arrays.

    Examples:
        >>> from adgd_jax import problems
        >>> problem = problems.rosenbrock(2)
        >>> float(problem.fun(problem.minimizer, *problem.args))
        0.0
        >>> print(problem.smoothness)
        None
    """

    def __init__(
        self,
        fun: Callable[..., jax.Array],
        x0: ArrayTree,
        args: tuple[ArrayTree, ...] = (),
        *,
        smoothness: Callable[[], Numeric | None] = lambda: None,
        strong_convexity: Callable[[], Numeric | None] = lambda: None,
        optimal_value: Callable[[], Numeric | None] = lambda: None,
        minimizer: Callable[[], ArrayTree | None] = lambda: None,
    ) -> None:
        self.fun = fun
        self.x0 = x0
        self.args = args
        self._smoothness = smoothness
        self._strong_convexity = strong_convexity
        self._optimal_value = optimal_value
        self._minimizer = minimizer

    @functools.cached_property
    def smoothness(self) -> Numeric:
        """L, a Lipschitz constant of the gradient of the whole objective, penalty included."""
        return _evaluate(self._smoothness)

    @functools.cached_property
    def strong_convexity(self) -> Numeric:
        """μ ≥ 0, a lower bound on the Hessian's eigenvalues. Zero means convex, and no more."""
        return _evaluate(self._strong_convexity)

    @functools.cached_property
    def optimal_value(self) -> Numeric:
        """f*, the least value of the objective."""
        return _evaluate(self._optimal_value)

    @functools.cached_property
    def minimizer(self) -> ArrayTree:
        """A point, shaped like ``x0``, at which the objective takes its least value."""
        return _evaluate(self._minimizer)

    def __repr__(self) -> str:
        x0 = jax.tree.map(lambda leaf: str(jax.typeof(leaf)), self.x0)
        return f"Problem(fun={getattr(self.fun, '__name__', self.fun)}, x0={x0})"


def _evaluate(constant: Callable[[], ArrayTree]) -> ArrayTree:
    """Computes eagerly, so that a constant first read under ``jit`` does not cache a tracer."""
    with jax.ensure_compile_time_eval():
        return constant()
