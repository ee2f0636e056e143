"""Runs the user's Python once for a solve, and checks what it returns."""

import gc
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import numpy as np
from chex import ArrayTree

from adgd_jax import _checks, _tree
from adgd_jax.solver.inputs import mistakes, programs, ranges
from adgd_jax.solver.inputs.programs import Staged

# The functions of JAX and of this library read no data but their arguments.
_PURE_FOLDERS = tuple(os.path.dirname(module.__file__ or "") + os.sep for module in (jax, _checks))


def trace(
    function: Callable[[ArrayTree], Any], params: ArrayTree, name: str, runs_untraced: bool = True
) -> Staged:
    """``function(params)``, called ``name`` in errors, with the arrays that it reads lifted out."""
    # JAX has no warnings for floating-point errors, so neither has NumPy's arithmetic on the data.
    with mistakes.explained(name, runs_untraced=runs_untraced), np.errstate(all="ignore"):
        closed, shapes = _trace_afresh(function, params)
    if (dtype := ranges.wrapped_dtype(closed, function)) is not None:
        # While the wrapped copy lives, JAX uses it for that array, even once x64 is enabled.
        del closed
        gc.collect()
        raise ranges.wrapped_error(f"An array that {name} reads", dtype)
    return programs.stage_loss(closed, shapes)


def _trace_afresh(function: Callable[[ArrayTree], Any], params: ArrayTree) -> tuple[Any, Any]:
    """``make_jaxpr``, with the data as they are now.

    JAX remembers the trace of each function that it has seen, such as a jitted helper or the body
    of a ``scan``, with the data that it read then. It does so for each set of named axes, so a new
    axis, which nothing uses, has them all traced again. That is slow, as it goes for ``jax.numpy``
    too, so it is done only for a loss that has such a function.
    """
    closed, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(params)
    if not _may_be_stale(closed.jaxpr):
        return closed, shapes
    unused = [(object(), 1)]
    return jax.make_jaxpr(lambda x: function(x), axis_env=unused, return_shape=True)(params)


def _may_be_stale(jaxpr: jax.extend.core.Jaxpr) -> bool:
    """Whether it calls a traced function that may read data of the user's."""
    return any(
        not (inner.debug_info.func_filename or "").startswith(_PURE_FOLDERS) or _may_be_stale(inner)
        for inner in jax.extend.core.subjaxprs(jaxpr)
    )


def check_operator(prox: Any, params: ArrayTree) -> None:
    """Traces the operator's functions, which may be the user's own, as a solve calls them."""

    def outputs(params: ArrayTree) -> tuple[ArrayTree, jax.Array]:
        return prox.apply(params, _tree.scalar_zero(params) + 1), prox.penalty(params)

    penalty = trace(outputs, params, "prox", runs_untraced=False).shapes[1]
    if penalty.shape:
        raise TypeError(f"The penalty must return a scalar, got shape {penalty.shape}: sum it.")


def loss_and_aux(output: Any, has_aux: bool) -> tuple[jax.Array, Any]:
    """What the user's loss returned, checked, as a pair."""
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With has_aux=True, fun must return a pair (loss, aux).")
    loss, aux = output if has_aux else (output, None)
    if loss is None:
        raise TypeError("fun must return a scalar, got None. Is its return statement missing?")
    if getattr(loss, "shape", ()) and loss.size == 1:
        raise TypeError(
            f"fun must return a real floating-point scalar, got shape {loss.shape}. Return its one "
            "entry, as with loss.sum()."
        )
    if getattr(loss, "shape", ()):
        raise TypeError(
            f"fun must return a real floating-point scalar, got shape {loss.shape} and dtype "
            f"{loss.dtype}. If these are residuals, minimise the sum of their squares: "
            "minimize(lambda x, *args: jnp.sum(fun(x, *args) ** 2), x0)."
        )
    hint = " If it returns (loss, aux), pass has_aux=True; if (loss, gradient), pass jac=True."
    _checks.scalar_loss(loss, "fun", hint)
    return _tree.cast_like(loss, loss), aux
