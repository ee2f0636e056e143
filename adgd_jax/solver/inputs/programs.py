"""Compiled functions that are shared by all calls that trace to the same jaxpr.

A loss is traced at every call, so it can never be stale. What it reads becomes an argument, so new
data of the same shapes compile nothing.
"""

import collections
import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from adgd_jax import _checks
from adgd_jax.solver.inputs import jaxprs, keys, mistakes

T = TypeVar("T")

# The programs that are kept; an older one is freed, with whatever it holds.
CACHE_SIZE = 128
# An array of this many entries costs less to pass from NumPy at each call than to move once.
_SMALL = 2**10

_cache: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.RLock()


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
        impossible: The names of what could not be.
    """

    def __init__(self, jaxpr: jaxprs.Jaxpr, groups: tuple[int, ...]) -> None:
        def inline(data: list[Any], *inputs: Any) -> list[Any]:
            split = len(data) - len(groups)
            numbers = [x for vector in data[split:] for x in jnp.unstack(vector)]
            return jax.core.eval_jaxpr(jaxpr, [*data[:split], *numbers], *inputs)

        self.jaxpr, self.inline, self._jitted = jaxpr, inline, jax.jit(inline)
        self.shapes = [_shape(var.aval) for var in jaxpr.outvars]
        self.derived: dict[Hashable, Staged] = {}
        self.impossible: set[Hashable] = set()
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

        def derived(own: tuple[list[Any], list[Any]], *args: ArrayTree) -> Any:
            return rule(dataclasses.replace(self, data=own[0], fixed=own[1]), *args)

        own, (leaves, structure) = (self.data, self.fixed), jax.tree.flatten(args)
        if differentiable and _checks.is_traced(own):  # As in `_staged`, it must not be kept.
            return stage(functools.partial(rule, self), *args, differentiable=True)
        key = name, differentiable, structure, *map(jax.typeof, leaves)
        if (known := self.program.derived.get(key)) is None:
            known = stage(derived, own, *args, differentiable=differentiable)
            if not _checks.is_traced(known.data):
                self.program.derived[key] = known
        return known.given(own)

    def attempt(
        self, name: Hashable, rule: Callable[..., Any], *args: ArrayTree
    ) -> "Staged | None":
        """`derive`, or ``None`` if JAX lacks a derivative that ``rule`` takes. That is kept too."""
        if name not in self.program.impossible:
            with contextlib.suppress(*mistakes.NO_RULE):
                return self.derive(name, rule, *args)
            self.program.impossible.add(name)
        return None

    @property
    def shapes(self) -> Any:
        """The types of its outputs."""
        return self.structure.unflatten(self.program.shapes)


def stage(function: Callable[..., Any], *args: ArrayTree, differentiable: bool = False) -> Staged:
    """``function`` at arguments like ``args``. Unless ``differentiable``, it loses custom rules."""
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    jaxpr = jaxprs.without_data(closed)
    return _staged(jaxpr, closed.consts, shapes, differentiable, lambda: Program(jaxpr, ()))


def stage_loss(closed: Any, shapes: ArrayTree) -> Staged:
    """What ``make_jaxpr`` gave, for a function that will be differentiated."""
    jaxpr, vectors = jaxprs.without_numbers(closed)
    data = [*closed.consts, *vectors]

    groups = tuple(map(len, vectors))

    def make() -> Program:
        program = Program(jaxpr, groups)
        if _checks.is_traced(data) or not keys.has_rules(jaxpr):
            return program
        # A custom rule is often a new function at each trace. Its derivative shows what it does.
        derivative = _first_derivative(program, data, list(map(_shape, closed.in_avals)))
        key = keys.key(jaxpr, False), groups, derivative
        return program if derivative is None else cached(key, lambda: program)

    return _staged(jaxpr, data, shapes, True, make, groups)


def _first_derivative(program: Program, data: list[Any], inputs: list[Any]) -> Hashable:
    """Its key, in the first mode that JAX allows."""

    def derivative(reverse: bool, data: list[Any], inputs: list[Any]) -> Any:
        return mistakes.derivative(lambda x: program.inline(data, *x), inputs, reverse)

    for reverse in True, False:
        with contextlib.suppress(*mistakes.NO_RULE):
            return keys.of_value(
                jax.make_jaxpr(derivative, static_argnums=0)(reverse, data, inputs), False
            )
    return None


def _staged(
    jaxpr: jaxprs.Jaxpr,
    data: list[Any],
    shapes: ArrayTree,
    with_rules: bool,
    make: Callable[[], Program],
    groups: tuple[int, ...] = (),
) -> Staged:
    # A rule may hold the caller's tracers, which must not outlive its jit, vmap or grad.
    is_private = with_rules and _checks.is_traced(data) and keys.has_own_rules(jaxpr)
    program = make() if is_private else cached((keys.key(jaxpr, with_rules), groups), make)
    # A program may be lowered after the user has written to these arrays.
    data = [np.array(x) if isinstance(x, np.ndarray) else x for x in data]
    return Staged(data, program, jax.tree.structure(shapes))


def on_device(tree: T) -> T:
    """``tree``, ready for many calls."""
    return jax.tree.map(
        lambda x: jax.device_put(x) if isinstance(x, np.ndarray) and x.size > _SMALL else x, tree
    )


def _shape(aval: Any) -> jax.ShapeDtypeStruct:
    sharding = aval.sharding if any(aval.sharding.spec) else None
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, sharding=sharding)
