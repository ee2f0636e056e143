"""The arguments that every solver takes, checked and made into arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from chex import ArrayTree, Numeric

from adgd_jax import _checks
from adgd_jax.prox import _separable
from adgd_jax.prox._operator import Operator
from adgd_jax.solver.inputs import arguments, bounds, models
from adgd_jax.solver.result import Callback, Progress, Result

_MOST_STEPS = 2**31 - 1


class Options(NamedTuple):
    """The arguments of `minimize` that steer the loop."""

    tol: Numeric | None
    max_steps: int | jax.Array
    history: bool
    progress: bool
    callback: Callback | None


def options(tol: Any, max_steps: Any, history: bool, progress: bool, callback: Any) -> Options:
    """The options, checked."""
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function callback(now), got {callback!r}.")
    _checks.in_range("tol", tol, ends="[]")
    _checks.in_range("max_steps", max_steps, ends="[]")
    if _checks.is_traced(max_steps):
        if history:
            raise ValueError("history=True needs a concrete max_steps: it sets the length.")
    elif max_steps is None or max_steps != np.floor(float(max_steps)):
        raise ValueError(f"max_steps must be a whole number, got {max_steps}.")
    else:
        max_steps = int(min(float(max_steps), _MOST_STEPS))
        if history and max_steps == _MOST_STEPS:
            raise ValueError("history=True needs a smaller max_steps: it sets the length.")
    tol = float(tol) if isinstance(tol, int | np.integer) else tol
    return Options(tol, max_steps, history, progress, callback)


class Given(NamedTuple):
    """The start and the data.

    Attributes:
        params: The arrays to fit.
        frozen: The rest of any models.
        args: The data, with each list of numbers as an array.
    """

    params: ArrayTree
    frozen: ArrayTree
    args: tuple[Any, ...]

    def bind(self, function: Callable[..., Any]) -> Callable[[ArrayTree], Any]:
        """``function(x, *args)`` as a function of the params alone."""
        function = _checks.without_jit(function)
        return lambda params: function(models.merge(params, self.frozen), *self.args)

    def with_bounds(self, prox: Operator | None, given: Any) -> Operator | None:
        """``prox``, restricted to the bounds if any are ``given``."""
        if given is None:
            return prox
        return _separable.with_bounds(prox, *bounds.parse(given, self.params))

    def reporting(self, options: Options) -> Options:
        """``options``, with a callback that sees whole models."""
        if (callback := options.callback) is None or self.frozen is None:
            return options

        def report(now: Progress) -> Any:
            return callback(now._replace(params=models.merge(now.params, self.frozen)))

        return options._replace(callback=report)

    def with_models(self, result: Result) -> Result:
        """``result``, with whole models for its params. It may be a batch."""
        frozen = self.frozen
        if frozen is not None and result.status.ndim:
            frozen = models.repeat(frozen, len(result.status))
        return result._replace(params=models.merge(result.params, frozen))


def read(fun: Any, x0: ArrayTree, args: Any) -> Given:
    """The start and the data of a call, checked."""
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(params, *args), got a {type(fun).__name__}.")
    if isinstance(x0, Result):
        raise TypeError("x0 is a Result: pass result.params, and state=result.state to resume.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got a {type(args).__name__}: write args=(data,).")
    params, frozen = models.split(x0)
    return Given(arguments.start(params), frozen, arguments.data(tuple(args)))
