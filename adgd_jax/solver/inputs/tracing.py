"""Runs the user's Python once for a solve, and checks what it returns."""

import contextlib
import os
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from chex import ArrayTree

from adgd_jax import _checks, _tree
from adgd_jax.solver.inputs import jaxprs, mistakes, precision, programs, ranges
from adgd_jax.solver.inputs.programs import Staged

# The functions of JAX and of this library read no data but their arguments.
_PURE_FOLDERS = tuple(os.path.dirname(module.__file__ or "") + os.sep for module in (jax, _checks))
_Traced = tuple[Staged, list[np.ndarray]]


def trace(
    function: Callable[[ArrayTree], Any], params: ArrayTree, name: str, runs_untraced: bool = True
) -> Staged:
    """``function(params)``, called ``name`` in errors, with the arrays that it reads lifted out."""
    # JAX has no warnings for floating-point errors, so neither has NumPy's arithmetic on the data.
    with mistakes.explained(name, runs_untraced=runs_untraced), np.errstate(all="ignore"):
        staged, suspects = _trace_afresh(function, params)
        if suspects:
            _check_what_it_reads(function, params, name, suspects)
    return staged


def _trace_afresh(function: Callable[[ArrayTree], Any], params: ArrayTree) -> _Traced:
    """The function with the data as they are now, and those that 32 bits may have spoilt.

    JAX remembers the trace of each function that it has seen, such as the body of a ``scan``,
    with the data that it read then. It does so for each set of named axes, so a new
    axis, which nothing uses, has them all traced again. That is slow, as it goes for ``jax.numpy``
    too, so it is done only for a loss that has such a function.
    """
    closed, shapes = _make_jaxpr(function, params, False)
    precision.check_callbacks(closed)
    if not (is_stale := _may_be_stale(closed.jaxpr)):
        found, copies = _staged(closed, shapes), list(map(weakref.ref, jaxprs.arrays(closed)))
        del closed
        # A copy of NumPy's data that outlives this trace may be that of an earlier one. One in 64
        # bits is a view, and so is up to date, but it must not reach code that runs in 32.
        older = [array for copy in copies if (array := copy()) is not None]
        if all(ranges.has_x64() and array.real.itemsize == 8 for array in older):
            jaxprs.forget(older)
            return found
    jaxprs.forget(jaxprs.arrays(closed) if is_stale else older)
    closed, shapes = _make_jaxpr(function, params, is_stale)
    jaxprs.forget(jaxprs.arrays(closed))
    return _staged(closed, shapes)


def _make_jaxpr(function: Callable[[ArrayTree], Any], params: ArrayTree, is_anew: bool) -> Any:
    axes = [(object(), 1)] if is_anew else None
    return jax.make_jaxpr(lambda x: function(x), axis_env=axes, return_shape=True)(params)


def _staged(closed: Any, shapes: ArrayTree) -> _Traced:
    read = () if ranges.has_x64() else (*jaxprs.arrays(closed), *jaxprs.numbers(closed))
    return programs.stage_loss(closed, shapes), [
        np.array(x) for x in read if ranges.is_suspect(np.asarray(x))
    ]


def _check_what_it_reads(
    function: Callable[..., Any], params: ArrayTree, name: str, suspects: list[np.ndarray]
) -> None:
    """Refuses data that 32 bits spoil. A trace in 64 bits shows them as they reach JAX."""
    read: list[np.ndarray] = []
    # A function that is tied to float32 cannot be traced so, and has made that choice itself.
    with jax.enable_x64(True), contextlib.suppress(TypeError):
        wide = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, np.result_type(x.dtype, float)), params
        )
        closed = _make_jaxpr(function, wide, True)[0]
        read = [*jaxprs.arrays(closed), *jaxprs.numbers(closed)]
    jaxprs.forget(read)
    numbers = [np.float32(x) for x in suspects if not x.ndim]
    for array in map(np.asarray, read):
        # A single integer has become a float by now, in both traces.
        if not array.ndim and np.float32(array.astype("i8").astype("i4")) in numbers:
            array = array.astype("i8")
        ranges.check(array, f"An array that {name} reads")


def _may_be_stale(jaxpr: jaxprs.Jaxpr) -> bool:
    """Whether its control flow has a body that may read data of the user's.

    A jitted function keeps what it traced, as anywhere in JAX. So do the solvers of diffrax and
    optimistix, which would otherwise be compiled again for every call.
    """
    return any(
        not (inner.debug_info.func_filename or "").startswith(_PURE_FOLDERS) or _may_be_stale(inner)
        for equation in jaxpr.eqns
        if equation.primitive.name != "jit"
        for inner in jaxprs.inner(equation)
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
