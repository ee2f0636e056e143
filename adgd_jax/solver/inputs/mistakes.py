"""JAX's errors for the common mistakes in a loss, said in this library's terms."""

import contextlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from chex import ArrayTree

# What JAX raises for a function that it cannot differentiate in one mode.
NO_RULE = TypeError, ValueError, NotImplementedError

_SCIPY = "scipy.optimize.minimize(fun, x0, method=adgd_jax.scipy_method)"
_NUMPY = (
    "{name} passed a traced array to NumPy, SciPy, pandas or math. JAX compiles {name}, so it "
    "must compute with jax.numpy: write jnp.exp(x) for np.exp(x), jnp.asarray(table)[i] for "
    "table[i], and jax.experimental.sparse.BCOO.from_scipy_sparse(A) for a sparse A."
)
_BRANCH = (
    "{name} used a traced array in a Python if, while, and, or, min or max. JAX compiles "
    "{name} once for all parameters: write jnp.where(x > 0, a, b) or jnp.maximum(a, b)."
)
_SHAPE = (
    "{name} used a traced array as a shape, a count or a mask. JAX compiles {name} with fixed "
    "shapes: pass a size in args as a Python int, and write jnp.where(mask, x, 0) for x[mask]."
)
_NUMBER = (
    "{name} needed the value of a traced array, as float(x), math.exp(x) and jnp.zeros(x) do. "
    "JAX compiles {name}: compute with jax.numpy, and pass a size in args as a Python int."
)
_LIST = (
    "A list of numbers in args reaches {name} as one array. To map over its items as a tree, write "
    "numbers.tolist() within {name}."
)
_MASKED = (
    "{name} computed with a masked array, which JAX does not have. Leave the masked points out "
    "first, as in keep = ~y.mask; x, y = x[keep], y.data[keep]."
)
# The first that fits is taken, so subclasses come first.
_EXPLANATIONS = (
    (jax.errors.TracerArrayConversionError, _NUMPY),
    (jax.errors.TracerBoolConversionError, _BRANCH),
    (jax.errors.TracerIntegerConversionError, _SHAPE),
    (jax.errors.NonConcreteBooleanIndexError, _SHAPE),
    (jax.errors.ConcretizationTypeError, _NUMBER),
)
_FORWARD = (
    "Reverse mode cannot differentiate fun, as happens with a while_loop or a forward-only solver. "
    'Use forward mode: minimize(fun, x0, jac="forward").'
)
_NO_DERIVATIVE = (
    "JAX cannot differentiate fun, as happens with a callback. Give its gradient: minimize(fun, "
    f"x0, jac=gradient). Or, for finite differences: {_SCIPY}."
)


def explain(error: BaseException, explanation: str) -> None:
    """Puts ``explanation`` before the message of ``error``, whose type callers may be catching."""
    error.args = (f"{explanation}\n\nJAX's own message: {error}",)


def explain_derivative(error: BaseException, loss: Callable[[Any], Any], params: Any) -> None:
    """Explains why reverse mode failed on ``loss``, and what works instead."""
    explain(error, _FORWARD if is_differentiable(loss, params, reverse=False) else _NO_DERIVATIVE)


def is_differentiable(
    function: Callable[[ArrayTree], Any], inputs: ArrayTree, *, reverse: bool
) -> bool:
    """Whether JAX can differentiate ``function`` in the given mode."""
    try:
        jax.eval_shape(lambda x: derivative(function, x, reverse), inputs)
    except NO_RULE:
        return False
    return True


def derivative(function: Callable[[ArrayTree], Any], inputs: ArrayTree, reverse: bool) -> Any:
    """A product with the Jacobian of ``function``, in the given mode. It is only to be traced."""
    if not reverse:
        return jax.jvp(function, (inputs,), (inputs,))
    outputs, pullback = jax.vjp(lambda x: floating(function(x)), inputs)
    return pullback(outputs)


def floating(tree: ArrayTree) -> list[Any]:
    """The leaves that can have a derivative."""
    leaves = jax.tree.leaves(tree)
    return [x for x in leaves if jax.dtypes.issubdtype(jax.typeof(x).dtype, np.inexact)]


@contextlib.contextmanager
def explained(name: str, *, runs_untraced: bool = True) -> Iterator[None]:
    """Explains the errors of tracing the user's function ``name``.

    If it ``runs_untraced`` under `scipy_method`, the explanation offers that too.
    """
    try:
        yield
    except ValueError as error:
        if re.search(r"arguments\.Data|got Data\(", str(error)):  # JAX took it for a leaf.
            explain(error, _LIST.format(name=name))
        elif "masked arrays" in str(error):
            explain(error, _MASKED.format(name=name))
        raise
    except (TypeError, IndexError) as error:
        text = next((text for kind, text in _EXPLANATIONS if isinstance(error, kind)), None)
        if text is not None and _SCIPY not in str(error):
            offer = f" To run {name} as it is, untraced: {_SCIPY}." if runs_untraced else ""
            explain(error, text.format(name=name) + offer)
        raise
