"""Traces the user's loss once, into a pure function and the arrays that it reads."""

from collections.abc import Callable
from typing import Any

import jax

from adgd_jax import _checks, _tree
from adgd_jax._tree import Tree
from adgd_jax.solver.objective import Objective


def trace(
    fun: Callable[..., Any], params: Tree, args: tuple[Any, ...], prox: Any, has_aux: bool
) -> Objective:
    """Runs the user's Python once, checks what it returns, and lifts out the arrays it reads."""

    def checked(params: Tree) -> tuple[jax.Array, Any]:
        output = fun(params, *args)
        if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError("With has_aux=True, fun must return a pair (loss, aux).")
        loss, aux = output if has_aux else (output, None)
        _checks.scalar_loss(loss, "fun", " If it returns (loss, aux), pass has_aux=True.")
        return _tree.cast_like(loss, loss), aux

    closed, shapes = jax.make_jaxpr(checked, return_shape=True)(params)
    # From JAX 0.12 the inner jaxpr holds the constants too: tracers, which `pure` must not keep.
    jaxpr = closed.replace(consts=[None] * len(closed.consts)).jaxpr
    structure = jax.tree.structure(shapes)

    def pure(params: Tree, data: Any) -> tuple[jax.Array, Any]:
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(jaxpr, data, *jax.tree.leaves(params))
        )

    return Objective(pure, list(closed.consts), prox)
