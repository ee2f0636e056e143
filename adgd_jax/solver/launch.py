"""From what a user passes to `minimize` or `sweep`, to a call of the compiled solve."""

import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from adgd_jax import _checks, _tree
from adgd_jax.prox._separable import with_bounds
from adgd_jax.solver import (
    arguments,
    bounds,
    chunks,
    compilation,
    driver,
    gradients,
    mistakes,
    models,
    ranges,
    tracing,
)
from adgd_jax.solver.result import Callback, Progress, Result

# By the id of each loss that needed a plan: the loss, and a plan for each signature of arguments.
_plans: dict[Hashable, tuple[Any, dict[Any, arguments.Plan]]] = {}
_names = itertools.count(1)


def launch(
    program: Callable[..., Result | chunks.Paused],
    static: dict[str, Any],
    dynamic: dict[str, Any],
    callback: Callback | None = None,
) -> Result:
    """Runs ``program``, which takes the arguments of `run`, with forms that the loss accepts."""
    x0, frozen = models.split(dynamic["x0"])
    x0, args = arguments.start(x0), dynamic["args"]
    if callback is not None:
        callback = functools.partial(_report, callback, frozen)
        if static["pause"] == "never":
            # A cached program would call an earlier callback, so this one gets a name of its own.
            static = static | {"callback": callback, "name": next(_names)}

    def attempt(plan: arguments.Plan) -> tuple[Result | chunks.Paused, dict[str, Any]]:
        params, data = arguments.present(x0, args, plan)
        box = None if dynamic["bounds"] is None else bounds.parse(dynamic["bounds"], params)
        inputs = dynamic | {"x0": params, "args": data, "frozen": frozen, "bounds": box}
        return compilation.call(program, static, inputs), inputs

    owner = _owner(static["fun"])
    _, known = _plans.get(id(owner), (owner, {}))
    plan, outcome = known.get(arguments.signature(x0, args), {}) if known else {}, None
    try:
        outcome = attempt(plan)
    except Exception as error:  # A loss can raise anything at an argument of the wrong form.
        plan = _find_plan(error, plan, static, x0, args, frozen)
    if outcome is None:
        known[arguments.signature(x0, args)] = plan
        compilation.remember(_plans, id(owner), (owner, known))
    result, inputs = outcome or attempt(plan)
    if isinstance(result, chunks.Paused):
        result = chunks.resume(result, compilation.partition(inputs)[0], callback)
    return _with_models(result, frozen)


def _report(callback: Callback, frozen: ArrayTree, now: Progress) -> Any:
    return callback(now._replace(params=models.merge(now.params, frozen)))


def run(
    *,
    fun: Callable[..., Any],
    jac: gradients.Jac,
    x0: ArrayTree,
    args: tuple[Any, ...],
    frozen: ArrayTree,
    method: optax.GradientTransformation | None,
    prox: Any,
    bounds: tuple[ArrayTree, ArrayTree] | None,
    has_aux: bool,
    name: int = 0,
    **options: Any,
) -> Result | chunks.Paused:
    """The traced part of a solve. ``name`` only tells programs apart."""
    _checks.floating_leaves(arguments.unwrap(x0), "x0")
    if bounds is not None:
        full = (jax.tree.map(_broadcast_like, side, x0) for side in bounds)
        prox = with_bounds(prox, *full)
    loss = _bind(fun, jac, has_aux, args, frozen)
    return driver.solve(fun=loss, x0=x0, method=method, prox=prox, has_aux=has_aux, **options)


def _bind(
    fun: Callable[..., Any],
    jac: gradients.Jac,
    has_aux: bool,
    args: tuple[Any, ...],
    frozen: ArrayTree,
) -> Callable[[ArrayTree], Any]:
    """The loss as a function of the parameters alone."""

    def bound(function: Callable[..., Any]) -> Callable[[ArrayTree], Any]:
        return lambda params: function(models.merge(params, frozen), *arguments.unwrap(args))

    return gradients.with_jac(bound(fun), bound(jac) if callable(jac) else jac, has_aux)


def _broadcast_like(bound: jax.Array, leaf: jax.Array) -> jax.Array:
    real = jnp.real(_tree.zeros_like(leaf))
    return real + bound.astype(real.dtype)


def _with_models(result: Result, frozen: ArrayTree) -> Result:
    if frozen is None:
        return result
    if result.status.ndim:
        frozen = models.repeat(frozen, len(result.status))
    return result._replace(params=models.merge(result.params, frozen))


def _owner(fun: Any) -> Any:
    """The function behind a partial or a bound method, which may be new at each call."""
    while isinstance(fun, functools.partial):
        fun = fun.func
    return getattr(fun, "__func__", fun)


def _find_plan(
    error: Exception,
    failed: arguments.Plan,
    static: dict[str, Any],
    x0: ArrayTree,
    args: tuple[Any, ...],
    frozen: ArrayTree,
) -> arguments.Plan:
    """A plan with which the loss can be differentiated; or raises the error that says most."""
    arguments.check_ranges(arguments.present(x0, (), {})[0], ())
    _checks.floating_leaves(x0, "x0")
    failures: list[tuple[Exception, arguments.Plan]] = []

    def works(plan: arguments.Plan) -> bool:
        try:
            _probe(static, *arguments.present(x0, args, plan), frozen)
        except Exception as failure:
            failures.append((failure, plan))
            return False
        return True

    if works(failed):  # The fault is not the loss's.
        raise error
    plan = {} if failed and works({}) else arguments.search(x0, args, works)
    if plan is not None:
        return plan
    furthest = max(mistakes.position(failure) for failure, _ in failures)
    failures = [pair for pair in failures if mistakes.position(pair[0]) == furthest]
    for failure, plan in failures:
        if ranges.is_cause(failure):
            arguments.check_ranges(*arguments.present(x0, args, plan))
    # Where a list or a column fails just as an array does, the array's error is the true one.
    failure, _ = max(failures, key=lambda pair: list(pair[1].values()).count(arguments.Form.ARRAY))
    raise failure from failure.__cause__


def _probe(static: dict[str, Any], x0: ArrayTree, args: tuple[Any, ...], frozen: ArrayTree) -> None:
    """Traces the loss and its gradient, and nothing else of the solve."""
    arrays, rebuild = compilation.partition((x0, args, frozen))

    def differentiate(arrays: list[Any]) -> None:
        x0, args, frozen = rebuild(arrays)
        x0 = _tree.cast_like(x0, x0)
        loss = _bind(static["fun"], static["jac"], static["has_aux"], args, frozen)
        objective = tracing.trace(loss, x0, None, static["has_aux"])
        try:
            objective.gradient(x0)
        except (TypeError, ValueError, NotImplementedError) as error:
            has_forward = gradients.is_differentiable(objective.loss, x0, reverse=False)
            mistakes.explain(error, mistakes.FORWARD if has_forward else mistakes.NO_DERIVATIVE)
            raise

    jax.eval_shape(differentiate, arrays)
