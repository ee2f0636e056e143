"""What a traced function holds: NumPy's arrays, large numbers and host callbacks."""

import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from adgd_jax.solver.inputs import jaxprs


def arrays(jaxpr: Any) -> Iterator[np.ndarray]:
    """NumPy's arrays among the constants of a jaxpr, and of those within it."""
    yield from (x for x in getattr(jaxpr, "consts", ()) if isinstance(x, np.ndarray))
    for equation in jaxpr.eqns:
        for inner in jaxprs.inner(equation):
            yield from arrays(inner)


def numbers(jaxpr: Any) -> Iterator[np.ndarray]:
    """The real literals of a jaxpr."""
    for operand in (operand for equation in jaxpr.eqns for operand in equation.invars):
        if hasattr(operand, "val") and operand.aval.dtype.kind in "iuf":
            yield np.asarray(operand.val, operand.aval.dtype)


def has_wide_callback(jaxpr: Any) -> bool:
    """Whether a callback gives 64-bit numbers. One in a branch, as in Equinox, raises errors."""
    return any(
        any(var.aval.dtype.itemsize > 4 for var in equation.outvars)
        if equation.primitive.name in ("pure_callback", "io_callback")
        else equation.primitive.name != "cond"
        and any(map(has_wide_callback, jaxprs.inner(equation)))
        for equation in jaxpr.eqns
    )


def forget(held: Iterable[np.ndarray]) -> None:
    """Has JAX convert the sources of these constants anew, the next time that it meets them.

    JAX converts a NumPy array once, and reuses that copy for as long as any trace holds it: even
    after the array has changed, and even in another precision. Its table of copies is weak, so it
    drops one when told that it has died. `jax.clear_caches` would cost the user every compilation.
    """
    for array in held:
        if type(array).__module__.startswith("jax."):
            for reference in weakref.getweakrefs(array):
                if callback := getattr(reference, "__callback__", None):
                    callback(reference)
