"""The user's residuals as one vector, and their Jacobian."""

import contextlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from adgd_jax import _checks
from adgd_jax._arrays import Vec, flat, namespace
from adgd_jax.prox._separable import Terms
from adgd_jax.solver.derivatives import differences
from adgd_jax.solver.inputs import mistakes, programs, tracing
from adgd_jax.solver.inputs.programs import Staged
from adgd_jax.solver.inputs.space import Space

Jac = Callable[..., ArrayTree] | str | None
MODES = "forward", "reverse"


def read(jac: Any) -> Jac:
    """``jac``, checked. SciPy's names for finite differences get the default, which is exact."""
    if isinstance(jac, str) and jac in ("2-point", "3-point", "cs"):
        return None
    if not (jac is None or callable(jac) or (isinstance(jac, str) and jac in MODES)):
        raise ValueError(
            'jac must be None to let the shapes decide, "forward", "reverse", or a function '
            f"jac(params, *args); got {jac!r}."
        )
    return jac


def trace(function: Callable[[ArrayTree], Any], params: ArrayTree, name: str) -> Staged:
    """``function``, with all that it returns as one real vector."""
    if not flat.size(params):
        raise ValueError("There are no parameters to fit.")

    def residuals(params: ArrayTree) -> jax.Array:
        leaves = [jnp.asarray(x) for x in jax.tree.leaves(function(params))]
        if not flat.size(leaves):
            raise ValueError(f"{name} returned no residuals.")
        if len(mistakes.floating(leaves)) < len(leaves):
            dtypes = ", ".join(sorted({x.dtype.name for x in leaves}))
            raise TypeError(f"{name} must return floating-point arrays, got {dtypes}.")
        return flat.ravel(leaves)

    return tracing.trace(residuals, params, name, runs_untraced=False)


def stage(residuals: Staged, jac: Jac, space: Space, x: Vec) -> Staged:
    """Gives the residuals and the Jacobian's columns, as rows, at a vector like ``x``.

    Residuals that were seen before have it ready. A function ``jac`` takes only the params.
    """
    if callable(jac):
        given = tracing.trace(lambda x: _dense(jac(x)), space.params, "jac", runs_untraced=False)

        def with_given(x: Vec) -> tuple[jax.Array, jax.Array]:
            params = space.unpack(x)
            values = residuals.inline(params)
            rows = as_matrix(given.inline(params), len(values), params).astype(values.dtype)
            return values, rows[:, space.order()].T

        return programs.stage(with_given, x)

    rules = {"forward": forward, "reverse": reverse}
    modes = [jac] if jac else MODES[:: 1 if flat.size(x) <= residuals.shapes.size else -1]

    def in_either_mode(function: Callable[..., Any], x: jax.Array) -> Any:
        for mode in modes[:-1]:
            with contextlib.suppress(*mistakes.NO_RULE):
                return rules[mode](function, x)
        return rules[modes[-1]](function, x)

    try:
        return derive(residuals, ("jacobian", jac), in_either_mode, space, x)
    except mistakes.NO_RULE as error:
        mistakes.explain(
            error,
            f"JAX cannot differentiate the residuals in {' or '.join(modes)} mode. "
            f"{'Leave jac out, or give' if jac else 'Give'} their Jacobian as a function jac.",
        )
        raise


def _dense(matrix: Any) -> Any:
    if _checks.is_a(matrix, "scipy.sparse", "sparray", "spmatrix"):
        raise TypeError("jac must return a dense array. Or leave it out, and pass jac_sparsity.")
    return matrix


def derive(
    staged: Staged, name: Hashable, rule: Callable[..., Any], space: Space, x: Vec
) -> Staged:
    """``rule(function, array)`` at vectors like ``x``, where the function is ``staged`` on arrays.

    It is kept under ``name``, for the next call that traces to the same program.
    """

    def derived(staged: Staged, x: Vec) -> Any:
        return rule(
            lambda array: staged.inline(space.unpack(flat.unravel(array, x))), flat.ravel(x)
        )

    return staged.derive(name, derived, x, differentiable=not space.on_host)


def forward(function: Callable[[jax.Array], Any], x: jax.Array) -> tuple[Any, Any]:
    """``function(x)``, and its derivative in each entry of ``x`` along a new first axis."""
    along = jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))
    return along(jnp.eye(len(x), dtype=x.dtype))


def reverse(function: Callable[[jax.Array], Any], x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`forward`, by a pass in reverse mode for each output."""
    values, pullback = jax.vjp(function, x)
    return values, jax.vmap(pullback, out_axes=1)(jnp.eye(len(values), dtype=values.dtype))[0]


def as_matrix(given: ArrayTree, count: int, params: ArrayTree) -> jax.Array:
    """The user's Jacobian: a matrix, or a tree like the params with a first axis of residuals."""
    leaves, wanted = jax.tree.leaves(given), (count, flat.size(params))
    if isinstance(given, list | tuple) and isinstance(params, jax.Array):
        leaves = [jnp.asarray(given)]
    if len(leaves) == 1 and jnp.ndim(leaves[0]) < 2 and jnp.size(leaves[0]) == count * wanted[1]:
        leaves = [jnp.reshape(leaves[0], wanted if 1 in wanted else -1)]
    shapes = [jnp.shape(x) for x in leaves]
    if any(map(jnp.iscomplexobj, [*leaves, *jax.tree.leaves(params)])):
        raise TypeError("With a function jac, the parameters and the residuals must be real.")
    if shapes not in ([wanted], [(count, *x.shape) for x in jax.tree.leaves(params)]):
        raise ValueError(
            f"jac must return a row for each residual and a column for each parameter, {wanted}, "
            f"got {jax.tree.map(jnp.shape, given)}."
        )
    return jnp.concatenate([x.reshape(count, -1) for x in leaves], axis=1)


def evaluate(linearise: Staged, x: Vec, terms: Terms | None) -> tuple[Vec, Vec]:
    """What `stage` gives at ``x``, in the arrays of its kind, with no needless NaN.

    Automatic differentiation gives 0 · ∞ where a model such as (t/c)ᵖ meets t = 0, and ∞ for √c on
    its bound. Such entries come from differences, taken within the bounds.
    """
    if isinstance(x, np.ndarray):
        values, columns = map(np.asarray, linearise(x))
        if np.isfinite(columns).all() or not np.isfinite(values).all():
            return values, columns
        mended = _differences(lambda x: np.asarray(linearise(x)[0]), x, terms, values, columns)
        return values, mended
    values, columns = linearise.inline(x)
    constant, *point = jax.lax.stop_gradient((linearise, x, terms, values, columns))
    mended = _differences(lambda x: constant.inline(x)[0], *point)
    return values, jnp.where(jnp.isfinite(columns), columns, mended)


def _differences(
    residuals: Callable[[Vec], Vec], x: Vec, terms: Terms | None, values: Vec, columns: Vec
) -> Vec:
    """``columns``, with forward differences for the entries that are not finite."""
    xp, array = namespace(values), flat.ravel(x)
    is_broken = ~xp.isfinite(columns).all(axis=1) & xp.all_finite(values)
    steps = xp.epsilon(x) ** 0.5 * xp.where(is_broken, xp.where(array == 0, 1, abs(array)), 0)
    box = terms and [flat.ravel(side) for side in terms[:2]]
    slopes = differences.forward(lambda z: residuals(flat.unravel(z, x)), array, values, steps, box)
    return xp.where(xp.isfinite(columns) | ~is_broken[:, None], columns, xp.like(slopes, columns))
