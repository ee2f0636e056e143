"""Compiled functions that are shared by all calls that trace to the same jaxpr.

A loss is traced at every call, so it can never be stale. What it reads becomes an argument, so new
data of the same shapes compile nothing.
"""

import collections
import dataclasses
import hashlib
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax.extend import core

T = TypeVar("T")

# The programs that are kept; an older one is freed, with whatever it holds.
CACHE_SIZE = 128
# These carry a rule for their derivative, which is a new function at each trace.
_WITH_RULES = "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"
# The parameters that say what those and `lax.reduce` compute, without their Python functions.
_BESIDE_FUNCTIONS = "call", "call_jaxpr", "jaxpr", "dimensions"

_cache: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()
# JAX reuses the jaxprs of jitted functions such as jnp.where, so their keys are remembered.
_inner_keys: weakref.WeakKeyDictionary[Any, dict[bool, Hashable]] = weakref.WeakKeyDictionary()


def cached(key: Hashable, make: Callable[[], T]) -> T:
    """What ``make`` gave for ``key``, if that is among the latest."""
    with _lock:
        if key not in _cache:
            _cache[key] = make()
        _cache.move_to_end(key)
        while len(_cache) > CACHE_SIZE:
            _cache.popitem(last=False)
        return _cache[key]


class Program:
    """A jaxpr that holds no data.

    Attributes:
        derived: What has been staged from it, such as its gradient.
    """

    def __init__(self, jaxpr: core.Jaxpr, groups: list[int]) -> None:
        def inline(data: list[Any], *inputs: Any) -> list[Any]:
            split = len(data) - len(groups)
            numbers = [x for vector in data[split:] for x in jnp.unstack(vector)]
            return jax.core.eval_jaxpr(jaxpr, [*data[:split], *numbers], *inputs)

        self.jaxpr, self.inline, self._jitted = jaxpr, inline, jax.jit(inline)
        self.shapes = [_shape(var.aval) for var in jaxpr.outvars]
        self.derived: dict[Hashable, Staged] = {}
        self._compiling: threading.Lock | None = threading.Lock()

    def __call__(self, data: list[Any], *inputs: Any) -> list[Any]:
        if (lock := self._compiling) is None:
            return self._jitted(data, *inputs)
        with lock:  # Threads that come together wait for one compilation.
            outputs = self._jitted(data, *inputs)
        self._compiling = None
        return outputs


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged:
    """A traced function: a pytree whose leaves are the data that it read."""

    data: list[Any]
    program: Program = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})
    fixed: list[Any] = dataclasses.field(default_factory=list)

    def __call__(self, *args: ArrayTree) -> Any:
        """The function, compiled."""
        return self.structure.unflatten(
            self.program(self.data, *self.fixed, *jax.tree.leaves(args))
        )

    def inline(self, *args: ArrayTree) -> Any:
        """The function, as part of another that is being traced."""
        return self.structure.unflatten(
            self.program.inline(self.data, *self.fixed, *jax.tree.leaves(args))
        )

    def given(self, first: ArrayTree) -> "Staged":
        """This function with its first argument fixed, which joins the data."""
        return dataclasses.replace(self, fixed=[*self.fixed, *jax.tree.leaves(first)])

    def derive(
        self,
        name: Hashable,
        rule: Callable[..., Any],
        *args: ArrayTree,
        differentiable: bool = False,
    ) -> "Staged":
        """``rule(self, *args)``, staged. It is kept under ``name`` for calls with other data."""

        def derived(data: list[Any], *args: ArrayTree) -> Any:
            return rule(dataclasses.replace(self, data=data), *args)

        leaves, structure = jax.tree.flatten(args)
        key = name, differentiable, structure, *map(jax.typeof, leaves)
        if (known := self.program.derived.get(key)) is None:
            known = stage(derived, self.data, *args, differentiable=differentiable)
            if not any(isinstance(x, jax.core.Tracer) for x in known.data):
                self.program.derived[key] = known
        return known.given(self.data)

    def blank(self) -> Any:
        """Zeros of the types of its outputs."""
        return jax.tree.map(lambda x: jnp.zeros_like(x, x.dtype), self.shapes)

    @property
    def shapes(self) -> Any:
        """The types of its outputs."""
        return self.structure.unflatten(self.program.shapes)


def stage(function: Callable[..., Any], *args: ArrayTree, differentiable: bool = False) -> Staged:
    """``function`` at arguments like ``args``. Unless ``differentiable``, it loses custom rules."""
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    return _staged(
        _without_data(closed), list(closed.consts), [], shapes, with_rules=differentiable
    )


def stage_loss(closed: Any, shapes: ArrayTree) -> Staged:
    """What ``make_jaxpr`` gave, for a function that will be differentiated.

    Its Python numbers become data too, as one vector for each dtype. An exponent does not: XLA
    turns a known power into products.
    """
    numbers: dict[Any, list[tuple[core.Var, Any]]] = {}

    def lifted(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, core.Literal) or aval.shape or aval.dtype.kind not in "fi":
            return atom
        var = core.Var(aval)
        numbers.setdefault(aval.dtype, []).append((var, atom.val))
        return var

    jaxpr = _without_data(closed)
    equations = [
        e
        if e.primitive.name == "pow" or not any(isinstance(x, core.Literal) for x in e.invars)
        else e.replace(invars=list(map(lifted, e.invars)))
        for e in jaxpr.eqns
    ]
    variables = [*jaxpr.constvars, *(var for group in numbers.values() for var, _ in group)]
    jaxpr = _without_data(
        core.ClosedJaxpr(
            jaxpr.replace(constvars=variables, eqns=equations), [None] * len(variables)
        )
    )
    vectors = [np.array([x for _, x in group], dtype) for dtype, group in numbers.items()]
    return _staged(
        jaxpr, [*closed.consts, *vectors], list(map(len, vectors)), shapes, with_rules=True
    )


def _staged(
    jaxpr: core.Jaxpr, data: list[Any], groups: list[int], shapes: ArrayTree, with_rules: bool
) -> Staged:
    # A rule may hold the tracers of the caller's jit or vmap, which must not outlive it.
    if with_rules and any(isinstance(x, jax.core.Tracer) for x in data):
        program = Program(jaxpr, groups)
    else:
        program = cached((_key(jaxpr, with_rules), *groups), lambda: Program(jaxpr, groups))
    # A program may be lowered after the user has written to these arrays.
    data = [np.array(x) if isinstance(x, np.ndarray) else x for x in data]
    return Staged(data, program, jax.tree.structure(shapes))


def _shape(aval: Any) -> jax.ShapeDtypeStruct:
    sharding = aval.sharding if any(aval.sharding.spec) else None
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, sharding=sharding)


def _without_data(closed: Any) -> core.Jaxpr:
    # From JAX 0.12 the inner jaxpr holds the constants too.
    return closed.replace(consts=[None] * len(closed.consts)).jaxpr


def _key(jaxpr: core.Jaxpr, with_rules: bool) -> Hashable:
    """All that a jaxpr computes, without the names of its variables."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    places = {var: place for place, var in enumerate(inputs)}

    def of_atom(atom: Any) -> Hashable:
        return (
            (atom.aval, _of(atom.val, with_rules))
            if isinstance(atom, core.Literal)
            else places[atom]
        )

    parts: list[Hashable] = [len(jaxpr.constvars), *(var.aval for var in inputs)]
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        if name == "reduce" or (name in _WITH_RULES and not with_rules):
            params = {k: v for k, v in params.items() if k in _BESIDE_FUNCTIONS}
        parts += [equation.primitive, *map(of_atom, equation.invars)]
        parts += [_of(value, with_rules) for value in params.values()]
        for var in equation.outvars:
            places[var] = len(places)
    return (*parts, *map(of_atom, jaxpr.outvars))


def _of(value: Any, with_rules: bool) -> Hashable:
    """The key of a parameter of an equation."""
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, tuple | list):
        return tuple([_of(x, with_rules) for x in value])
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        keys = _inner_keys.setdefault(value, {})
        if with_rules not in keys:
            constants = _of(getattr(value, "consts", ()), with_rules)
            inner: Any = getattr(value, "jaxpr", value)
            keys[with_rules] = _Hashed((_key(inner, with_rules), constants))
        return keys[with_rules]
    if isinstance(value, np.ndarray | np.generic | float):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.sha1(array.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value


class _Hashed:
    """A large key, which is hashed once."""

    def __init__(self, key: Hashable) -> None:
        self._key, self._hash = key, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Hashed) and self._key == other._key


class _Identity:
    """The key of an object that has no hash, such as a JAX array."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._value is other._value
