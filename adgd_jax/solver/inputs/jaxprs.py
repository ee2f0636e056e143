"""All that rests on what JAX does not promise: `jax.extend`, and its table of NumPy's arrays.

``make test-newest`` runs it on the newest JAX.
"""

import weakref
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.extend import core

Jaxpr: TypeAlias = core.Jaxpr
Literal: TypeAlias = core.Literal


def is_within_transform() -> bool:
    """Whether this code runs under ``jit``, ``vmap`` or ``grad``, even with no tracer in sight."""
    now = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return now != core.get_opaque_trace_state()


def is_jaxpr(value: Any) -> bool:
    """Whether ``value`` is one, with or without its constants."""
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def inner(equation: Any) -> Iterator[Any]:
    """The jaxprs among an equation's parameters, with any constants that they hold."""
    for param in equation.params.values():
        yield from filter(is_jaxpr, param if isinstance(param, tuple) else (param,))


def without_data(closed: Any) -> Jaxpr:
    """The jaxpr of what ``make_jaxpr`` gave."""
    # From JAX 0.12 the inner jaxpr holds the constants too.
    return closed.replace(consts=[None] * len(closed.consts)).jaxpr


def without_numbers(closed: Any) -> tuple[Jaxpr, list[np.ndarray]]:
    """`without_data`, with its Python numbers as further constants; and a vector of each dtype.

    An exponent stays: XLA turns a known power into products.
    """
    numbers: dict[Any, list[tuple[core.Var, Any]]] = {}

    def lifted(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, Literal) or aval.shape or aval.dtype.kind not in "fi":
            return atom
        var = core.Var(aval)
        numbers.setdefault(aval.dtype, []).append((var, atom.val))
        return var

    jaxpr = without_data(closed)
    equations = [
        e
        if e.primitive.name == "pow" or not any(isinstance(x, Literal) for x in e.invars)
        else e.replace(invars=list(map(lifted, e.invars)))
        for e in jaxpr.eqns
    ]
    variables = [*jaxpr.constvars, *(var for group in numbers.values() for var, _ in group)]
    jaxpr = without_data(
        core.ClosedJaxpr(
            jaxpr.replace(constvars=variables, eqns=equations), [None] * len(variables)
        )
    )
    vectors = [np.array([x for _, x in group], dtype) for dtype, group in numbers.items()]
    return jaxpr, vectors


def arrays(jaxpr: Any) -> Iterator[np.ndarray]:
    """NumPy's arrays among the constants of a jaxpr, and of those within it."""
    yield from (x for x in getattr(jaxpr, "consts", ()) if isinstance(x, np.ndarray))
    for equation in jaxpr.eqns:
        for body in inner(equation):
            yield from arrays(body)


def numbers(jaxpr: Any) -> Iterator[np.ndarray]:
    """The real literals of a jaxpr."""
    for operand in (operand for equation in jaxpr.eqns for operand in equation.invars):
        if hasattr(operand, "val") and operand.aval.dtype.kind in "iuf":
            yield np.asarray(operand.val, operand.aval.dtype)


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
