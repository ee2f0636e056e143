"""``jac=``: wraps the loss in a ``custom_jvp``, so that every method gets the chosen gradient."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from adgd_jax import _tree
from adgd_jax._arrays import flat
from adgd_jax.solver.inputs import mistakes, models, tracing
from adgd_jax.solver.inputs.mistakes import floating, is_differentiable

Jac = Callable[..., ArrayTree] | str | bool | None
# ``function(params, data)``, which closes over nothing.
_Pure = Callable[[ArrayTree, Any], Any]
_HIGHEST = jax.lax.Precision.HIGHEST


def check(jac: Any) -> None:
    """Checks that ``jac`` is one of its four kinds."""
    if not (jac is None or callable(jac) or isinstance(jac, bool) or str(jac) == "forward"):
        raise ValueError(
            'jac must be None for reverse mode, "forward", a function jac(params, *args), or True '
            f"if fun returns (value, gradient); got {jac!r}. For finite differences: "
            "scipy.optimize.minimize(fun, x0, method=adgd_jax.scipy_method)."
        )


def with_jac(
    fun: Callable[[ArrayTree], Any], jac: Jac, has_aux: bool
) -> Callable[[ArrayTree], Any]:
    """``fun(params)``, differentiated as ``jac`` says. A function ``jac`` takes only params too."""
    if not jac:
        return fun

    def checked(params: ArrayTree) -> Any:
        if jac is not True:
            return tracing.loss_and_aux(fun(params), has_aux), None
        output = fun(params)
        if not (isinstance(output, tuple | list) and len(output) == 2):
            value = "(value, aux)" if has_aux else "value"
            raise TypeError(f"With jac=True, fun must return a pair ({value}, gradient).")
        return tracing.loss_and_aux(output[0], has_aux), _checked_gradient(output[1], params)

    def loss(params: ArrayTree) -> Any:
        pure, data = _lift(checked, params, "fun")
        if jac == "forward":
            output = _forward_mode(lambda inputs: pure(*inputs)[0])((params, data))
        elif callable(jac):
            gradient, jac_data = _lift(lambda x: _checked_gradient(jac(x), x), params, "jac")
            output = _given_gradient(pure, gradient)(params, data, jac_data)
        else:
            output = _given_gradient(pure, None)(params, data, None)
        return output if has_aux else output[0]

    return loss


def _lift(function: Callable[[ArrayTree], Any], params: ArrayTree, name: str) -> tuple[_Pure, Any]:
    return lambda params, staged: staged.inline(params), tracing.trace(function, params, name)


def _checked_gradient(grad: ArrayTree, params: ArrayTree) -> ArrayTree:
    """The user's gradient, in the structure and the dtypes of ``params``."""
    grad = models.split(grad)[0]
    structure: Any = jax.tree.structure(params)
    try:
        leaves = [jnp.asarray(leaf) for leaf in structure.flatten_up_to(grad)]
    except (TypeError, ValueError):
        leaves = None
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(params)]
    if leaves is None or [leaf.shape for leaf in leaves] != shapes:
        raise ValueError(
            "The gradient must have the structure and the shapes of the parameters, "
            f"{jax.tree.map(jnp.shape, params)}, got {jax.tree.map(jnp.shape, grad)}. Reshape "
            "it, or let JAX find it: minimize(fun, x0), with a fun that returns only the value."
        )
    return _tree.cast_like(jax.tree.unflatten(structure, leaves), params)


def _given_gradient(pure: _Pure, gradient: _Pure | None) -> Callable[..., Any]:
    """A loss whose derivative in the params is ``gradient``, or else ``pure``'s second output.

    Its other derivatives, which only a derivative through the solve needs, are JAX's.
    """

    @jax.custom_jvp
    def loss(params: ArrayTree, data: Any, gradient_data: Any) -> Any:
        return pure(params, data)[0]

    @functools.partial(loss.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> Any:
        params, data, gradient_data = primals
        has_floats = bool(floating(jax.eval_shape(pure, params, data)[0][1]))
        if has_floats and is_differentiable(lambda x: pure(x, data)[0][1], params, reverse=True):
            ((value, aux), grad), ((_, d_aux), _) = _jvp(pure, primals[:2], tangents[:2])
        else:
            (value, aux), grad = (loss(*primals), None) if gradient else pure(params, data)
            d_aux = _unknown_tangent(aux, tangents[:2])
        if gradient is not None:
            grad = gradient(params, gradient_data)
        pairs = zip(jax.tree.leaves(grad), jax.tree.leaves(tangents[0]), strict=True)
        terms = [jnp.sum(g * t).real for g, t in pairs if not isinstance(t, SymbolicZero)]
        if _nonzero_tangents(tangents[1]):
            try:
                terms.append(_jvp(lambda d: pure(params, d)[0][0], (data,), (tangents[1],))[1])
            except (TypeError, ValueError, NotImplementedError) as error:
                mistakes.explain(
                    error,
                    "A derivative through the solve needs JAX to differentiate fun with respect "
                    "to its data, and jac with respect to everything: jac alone is not enough.",
                )
                raise
        if not terms:
            return (value, aux), (zero_from_primal(value, symbolic_zeros=True), d_aux)
        return (value, aux), (sum(terms[1:], terms[0]).astype(value.dtype), d_aux)

    return loss


def _forward_mode(function: Callable[[ArrayTree], ArrayTree]) -> Callable[[ArrayTree], ArrayTree]:
    """``function``, whose derivatives of every order come from Jacobians found in forward mode.

    A product with such a Jacobian can be transposed, so ``jax.grad`` works on the result.
    """
    wrapped = jax.custom_jvp(function)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> Any:
        nonzero = _nonzero_tangents(tangents)

        def with_jacobians(inputs: ArrayTree) -> Any:
            leaves = jax.tree.leaves(inputs)
            chosen = [leaves[i] for i in nonzero]
            vector = flat.ravel(chosen)

            def of_vector(vector: jax.Array) -> Any:
                outputs = function(_replace(inputs, nonzero, flat.unravel(vector, chosen)))
                return floating(outputs), outputs

            def column(direction: jax.Array) -> Any:
                return jax.jvp(of_vector, (vector,), (direction,), has_aux=True)[1:]

            basis = jnp.eye(vector.size, dtype=vector.dtype)
            return jax.vmap(column, out_axes=(-1, None))(basis)

        jacobians, outputs = _forward_mode(with_jacobians)(*primals)
        direction, columns = flat.ravel(list(nonzero.values())), iter(jacobians)

        def tangent(output: jax.Array) -> Any:
            if not floating(output):
                return zero_from_primal(output, symbolic_zeros=True)
            return jnp.dot(next(columns), direction, precision=_HIGHEST).astype(output.dtype)

        return outputs, jax.tree.map(tangent, outputs)

    return wrapped


def _nonzero_tangents(tangents: ArrayTree) -> dict[int, jax.Array]:
    """The tangents that are not known to be zero, by their position among the leaves."""
    leaves = enumerate(jax.tree.leaves(tangents))
    return {i: t for i, t in leaves if not isinstance(t, SymbolicZero) and floating(t)}


def _replace(tree: ArrayTree, positions: Any, new: list[Any]) -> ArrayTree:
    leaves, structure = jax.tree.flatten(tree)
    replacements = dict(zip(positions, new, strict=True))
    return jax.tree.unflatten(
        structure, [replacements.get(i, leaf) for i, leaf in enumerate(leaves)]
    )


def _jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """``jax.jvp``, for tangents among which there are symbolic zeros."""
    nonzero, leaves = _nonzero_tangents(tangents), jax.tree.leaves(primals)
    return jax.jvp(
        lambda *new: function(*_replace(primals, nonzero, list(new))),
        [leaves[i] for i in nonzero],
        list(nonzero.values()),
    )


def _unknown_tangent(outputs: ArrayTree, tangents: ArrayTree) -> ArrayTree:
    """NaN for the tangent of each output, in forward and in reverse mode."""
    nonzero = [jnp.sum(tangent).real for tangent in _nonzero_tangents(tangents).values()]

    def unknown(output: jax.Array) -> Any:
        if not (nonzero and floating(output)):
            return zero_from_primal(output, symbolic_zeros=True)
        return jnp.full_like(output, jnp.nan) * sum(nonzero[1:], nonzero[0]).astype(output.dtype)

    return jax.tree.map(unknown, outputs)
