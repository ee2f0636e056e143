"""Traces the user's loss once, into a pure function and the arrays that it reads."""

import gc
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from chex import ArrayTree

from adgd_jax import _checks, _tree
from adgd_jax.solver import compilation, mistakes, ranges
from adgd_jax.solver.objective import Objective

# ``function(params, data)``, which closes over nothing.
Pure = Callable[[ArrayTree, Any], Any]


def trace(
    fun: Callable[[ArrayTree], Any], params: ArrayTree, prox: Any, has_aux: bool
) -> Objective:
    """Runs the user's Python once, checks what it returns, and lifts out the arrays it reads."""
    pure, data = lift(lambda params: loss_and_aux(fun(params), has_aux), params, "fun")
    if prox is not None:
        _check_operator(prox, params)
    return Objective(pure, data, prox)


def _check_operator(prox: Any, params: ArrayTree) -> None:
    """Traces the operator's functions, which may be the user's own, as a solve calls them."""

    def outputs(params: ArrayTree) -> tuple[ArrayTree, jax.Array]:
        return prox.apply(params, _tree.scalar_zero(params) + 1), prox.penalty(params)

    with mistakes.explained("prox", runs_untraced=False):
        _, (_, penalty) = _checked_jaxpr(outputs, params, "prox")
    if penalty.shape:
        raise TypeError(f"The penalty must return a scalar, got shape {penalty.shape}: sum it.")


def loss_and_aux(output: Any, has_aux: bool) -> tuple[jax.Array, Any]:
    """What the user's loss returned, checked, as a pair."""
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With has_aux=True, fun must return a pair (loss, aux).")
    loss, aux = output if has_aux else (output, None)
    if getattr(loss, "shape", ()):
        raise TypeError(
            f"fun must return a real floating-point scalar, got shape {loss.shape} and dtype "
            f"{loss.dtype}. If these are residuals, minimise the sum of their squares: "
            "minimize(lambda x, *args: jnp.sum(fun(x, *args) ** 2), x0)."
        )
    hint = " If it returns (loss, aux), pass has_aux=True; if (loss, gradient), pass jac=True."
    _checks.scalar_loss(loss, "fun", hint)
    return _tree.cast_like(loss, loss), aux


def lift(
    function: Callable[[ArrayTree], Any], params: ArrayTree, name: str
) -> tuple[Pure, list[Any]]:
    """Traces ``function(params)``, called ``name`` in errors, and lifts out the arrays it reads."""
    with mistakes.explained(name):
        closed, shapes = _checked_jaxpr(function, params, name)
    pure = _without_constants(closed, shapes)
    # The program may be lowered again after the user has written to these arrays.
    data = [np.array(x) if isinstance(x, np.ndarray) else x for x in closed.consts]
    return lambda params, data: pure(data, params), data


def _checked_jaxpr(
    function: Callable[[ArrayTree], Any], params: ArrayTree, name: str
) -> tuple[Any, ArrayTree]:
    """The jaxpr of ``function`` and its output's shapes, unless JAX has wrapped its integers."""
    with compilation.fresh_traces():
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(params)
    if (dtype := ranges.wrapped_dtype(closed, function)) is not None:
        # While the wrapped copy lives, JAX uses it for that array, even once x64 is enabled.
        del closed
        jax.clear_caches()
        gc.collect()
        raise ranges.error(f"An array that {name} reads", dtype)
    return closed, shapes


def hoist(function: Callable[..., Any], *args: ArrayTree) -> tuple[Callable[..., Any], list[Any]]:
    """``pure(constants, *args)``, which equals ``function(*args)``, and those constants."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return _without_constants(closed, shapes), list(closed.consts)


def _without_constants(closed: Any, shapes: ArrayTree) -> Callable[..., Any]:
    # From JAX 0.12 the inner jaxpr holds the constants too: tracers, which must not be kept.
    jaxpr = closed.replace(consts=[None] * len(closed.consts)).jaxpr
    structure = jax.tree.structure(shapes)
    return lambda constants, *args: jax.tree.unflatten(
        structure, jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(args))
    )
