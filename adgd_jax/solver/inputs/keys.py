"""A key for a jaxpr, which is equal for two that compute the same."""

import hashlib
import inspect
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from adgd_jax.solver.inputs.jaxprs import Jaxpr, Literal, inner, is_jaxpr

# These carry a rule for their derivative, which is a new function at each trace.
_WITH_RULES = "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"
# The parameters that say what those and `lax.reduce` compute, without their Python functions.
_BESIDE_FUNCTIONS = "call", "call_jaxpr", "jaxpr", "dimensions"

# JAX reuses the jaxprs of jitted functions such as jnp.where, so their keys are remembered.
_inner_keys: weakref.WeakKeyDictionary[Any, dict[bool, Hashable]] = weakref.WeakKeyDictionary()


def key(jaxpr: Jaxpr, with_rules: bool) -> Hashable:
    """All that a jaxpr computes, without the names of its variables."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    places = {var: place for place, var in enumerate(inputs)}

    def of_atom(atom: Any) -> Hashable:
        return (
            (atom.aval, of_value(atom.val, with_rules))
            if isinstance(atom, Literal)
            else places[atom]
        )

    parts: list[Hashable] = [len(jaxpr.constvars), *(var.aval for var in inputs)]
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        if name == "reduce" or (name in _WITH_RULES and not with_rules):
            params = {k: v for k, v in params.items() if k in _BESIDE_FUNCTIONS}
        elif "flatten" in params or name == "vprim":
            params = {"jaxpr": _implementation(equation)}
        parts += [equation.primitive, *map(of_atom, equation.invars)]
        parts += [of_value(value, with_rules) for value in params.values()]
        for var in equation.outvars:
            places[var] = len(places)
    return (*parts, *map(of_atom, jaxpr.outvars))


def has_rules(jaxpr: Jaxpr) -> bool:
    """Whether it has a custom rule for a derivative or for ``vmap``."""
    return hash(key(jaxpr, False)) != hash(key(jaxpr, True))


def has_own_rules(jaxpr: Jaxpr) -> bool:
    """Whether it has a custom rule outside any jitted function, whose traces JAX keeps anyway."""
    return any(
        equation.primitive.name in _WITH_RULES or any(map(has_own_rules, inner(equation)))
        for equation in jaxpr.eqns
        if equation.primitive.name != "jit"
    )


def _implementation(equation: Any) -> Any:
    """The jaxpr of a primitive made with Equinox, whose parameters are new at each trace.

    The linear solve within diffrax and optimistix is one. Under ``vmap`` it is named "vprim".
    """
    avals = [atom.aval for atom in equation.invars]
    return jax.make_jaxpr(lambda *args: equation.primitive.impl(*args, **equation.params))(*avals)


def of_value(value: Any, with_rules: bool) -> Hashable:
    """The key of a parameter of an equation, such as a jaxpr with its constants."""
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, tuple | list):
        return tuple([of_value(x, with_rules) for x in value])
    if is_jaxpr(value):
        keys = _inner_keys.setdefault(value, {})
        if with_rules not in keys:
            constants = of_value(getattr(value, "consts", ()), with_rules)
            body: Any = getattr(value, "jaxpr", value)
            keys[with_rules] = frozenset([(key(body, with_rules), constants)])  # It is hashed once.
        return keys[with_rules]
    if isinstance(value, np.ndarray | np.generic | float) or _is_readable(value):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.sha1(array.tobytes()).digest()
    # Equinox makes the callback that raises a run-time error anew at each trace.
    callback: Any = getattr(value, "callback_func", None)
    if getattr(callback, "__module__", "") == "equinox._errors":
        return callback.__code__, repr(inspect.getclosurevars(callback).nonlocals.get("msgs"))
    try:
        hash(value)
    except TypeError:
        return types.MethodType(id, value)  # A bound method compares its object by identity.
    return value


def _is_readable(value: Any) -> bool:
    """Whether it is a JAX array of numbers on one device."""
    return (
        isinstance(value, jax.Array)
        and not isinstance(value, jax.core.Tracer)
        and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)
        and len(value.devices()) == 1
    )
