"""What every proximal operator shares: masks, and the stationarity residual."""

import contextlib
import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, Numeric

from adgd_jax import _checks, _sharding, _tree
from adgd_jax._arrays import namespace

# A tree of booleans, or a function from the params to one.
Mask: TypeAlias = ArrayTree | Callable[[ArrayTree], ArrayTree] | None


class Rules(NamedTuple):
    """The functions that define an operator. Each also takes its parameters, last.

    They see ``None`` in place of the leaves that the mask leaves out.

    Attributes:
        prox: ``(x, step_size)`` to argmin_z h(z) + ‖z − x‖²/(2·step_size).
        penalty: ``x`` to h(x); ``None`` for a constraint.
        stationarity: ``(x, g)`` to the element of least norm in g + ∂h(x), if that is known.
        signed: Whether its parameters may be negative.
    """

    prox: Callable[..., ArrayTree]
    penalty: Callable[..., Any] | None = None
    stationarity: Callable[..., ArrayTree] | None = None
    signed: bool = False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Operator:
    """A convex penalty or constraint h. It is a pytree whose leaves are its strengths or bounds.

    Make one with a factory of `adgd_jax.prox`. Its public interface is `apply` and `penalty`.
    """

    _parameters: tuple[ArrayTree, ...]
    _rules: Rules = dataclasses.field(metadata={"static": True})
    _mask: Any = dataclasses.field(metadata={"static": True})

    def apply(self, params: ArrayTree, step_size: Numeric = 1.0) -> ArrayTree:
        """The proximal point argmin_z h(z) + ‖z − params‖²/(2·step_size)."""
        selected = self._select(params)
        inside = self._rules.prox(selected, step_size, *self._parameters)
        if inside is not None:
            with contextlib.suppress(ValueError):  # Another structure, which `misfit` describes.
                inside = merge(inside, selected)
        if fault := _checks.misfit(inside, selected, broadcasts=False):
            raise ValueError(f"What prox returns does not fit the params: {fault}.")
        return _tree.cast_like(merge(inside, params), params)

    def penalty(self, params: ArrayTree) -> jax.Array:
        """h(params). For a constraint it is zero: feasibility is not checked."""
        value = _tree.scalar_zero(params)
        if self._rules.penalty is not None:
            value = jnp.asarray(self._rules.penalty(self._select(params), *self._parameters))
        if self._rules.signed:
            return value
        # A negative strength that is traced cannot raise an error, so it gives NaN.
        return jnp.where(_tree.every(lambda x: x >= 0, self._parameters), value, jnp.nan)

    def _select(self, tree: ArrayTree) -> ArrayTree:
        """``tree`` in at least float32, with ``None`` for the leaves that h does not apply to."""
        return self._choose(_tree.widen(tree))

    def _choose(self, tree: ArrayTree) -> ArrayTree:
        if self._mask is None:
            return tree
        mask = self._mask(tree) if callable(self._mask) else self._mask[1].unflatten(self._mask[0])
        nnx = sys.modules.get("flax.nnx")
        if nnx and isinstance(mask, nnx.Module) and isinstance(tree, nnx.State):
            mask = nnx.state(mask, nnx.Param)
        try:
            mask = jax.tree.broadcast(mask, tree)
        except ValueError as error:
            raise ValueError(f"The mask {mask} does not match the tree of params.") from error
        return jax.tree.map(lambda x, chosen: x if chosen else None, tree, mask)

    def __repr__(self) -> str:
        name = getattr(self._rules.prox, "__name__", "custom").strip("_")
        shown = "…" if _checks.is_traced(self._parameters) else repr(self._parameters)
        return f"Operator({name}, {shown})"


def make(rules: Rules, parameters: tuple[ArrayTree, ...], mask: Mask) -> Operator:
    """An operator, with its mask in a form that ``jax.jit`` can hash."""
    leaves, structure = jax.tree.flatten(mask)
    # A mask shaped like a model is callable, as the model is, but its leaves are not.
    if mask is not None and not (callable(mask) and all(map(callable, leaves))):
        if any(np.ndim(leaf) for leaf in leaves):
            raise ValueError(
                "A mask has one boolean for each leaf. To choose entries within a leaf, give the "
                "strength or the bounds as an array."
            )
        mask = tuple(map(bool, leaves)), structure
    return Operator(jax.tree.map(_checks.float_if_wide, parameters), rules, mask)


def custom(
    prox: Callable[..., ArrayTree],
    penalty: Callable[..., Any] | None = None,
    *,
    args: tuple[Any, ...] = (),
    mask: Mask = None,
) -> Operator:
    """An operator of your own.

    Args:
        prox: ``prox(params, step_size, *args)``, the proximal point of a convex h. It may
            return ``None`` in place of a leaf that it leaves alone.
        penalty: ``penalty(params, *args)``, h itself. Without it, h is a constraint and ``prox``
            the projection onto it.
        args: The operator's strengths or bounds. They may be traced and differentiated.
        mask: The leaves it applies to. The functions see ``None`` in place of the others.

    Examples:
        >>> import jax.numpy as jnp, optax, adgd_jax
        >>> project = lambda x, step_size, radius: optax.projections.projection_l1_ball(x, radius)
        >>> l1_ball = adgd_jax.prox.custom(project, args=(1.0,))
        >>> print(l1_ball.apply(jnp.array([3.0, 1.0])))
        [1. 0.]
    """
    if not callable(prox) or not (penalty is None or callable(penalty)):
        raise TypeError("prox and penalty must be functions: pass their data as args=(...).")
    if not np.iterable(args):
        raise TypeError(f"args must be a tuple, got {args!r}. Write args=({args!r},).")
    args = tuple(args)
    _check_signature(prox, "prox(params, step_size, *args)", 2 + len(args))
    if penalty is not None:
        _check_signature(penalty, "penalty(params, *args)", 1 + len(args))
    prox, penalty = map(_checks.without_jit, (prox, penalty))
    return make(Rules(prox, penalty, signed=True), args, mask)


def _check_signature(function: Callable[..., Any], call: str, count: int) -> None:
    try:
        inspect.signature(function, follow_wrapped=False).bind(*range(count))
    except ValueError:  # Some built-in callables have no signature.
        pass
    except TypeError as error:
        raise TypeError(f"The function is called as {call}, but cannot be: {error}.") from None


def check_operator(prox: object) -> None:
    """Checks that ``prox`` is an `Operator`."""
    if not isinstance(prox, Operator):
        raise TypeError(
            f"prox must be an operator such as adgd_jax.prox.l1(0.1), got {prox!r}. Wrap a "
            "function of your own with adgd_jax.prox.custom."
        )


def is_constraint(operator: Operator) -> bool:
    """Whether h is the indicator of a set."""
    return operator._rules.penalty is None


def stationarity(operator: Operator, params: ArrayTree, grad: ArrayTree) -> ArrayTree:
    """The element of least norm in ∇f(x) + ∂h(x): zero exactly at a minimiser of f + h.

    It depends on no step size, so that none can make it look small.
    """
    rule = operator._rules.stationarity
    if rule is None:
        inside = operator._select(_gradient_mapping(operator, params, grad))
    else:
        inside = rule(operator._select(params), operator._select(grad), *operator._parameters)
    return merge(inside, _tree.widen(grad))


def _gradient_mapping(operator: Operator, params: ArrayTree, grad: ArrayTree) -> ArrayTree:
    """(x − prox(x − tg))/t, which grows to the element of least norm as t falls to zero.

    t is as small as rounding allows: the one that moves x by ε^¼‖x‖.
    """
    x, g = _tree.widen(params), _tree.widen(grad)
    tiny = float(jnp.finfo(_tree.scalar_dtype(x)).tiny) ** 0.5
    distance = jnp.maximum(_tree.epsilon(x) ** 0.25 * _tree.norm(operator._select(x)), tiny)

    def mapping_at(slope: jax.Array) -> tuple[jax.Array, ArrayTree]:
        t = jnp.clip(distance / slope, tiny**1.8, tiny**-1.8)
        moved = _tree.subtract(x, operator.apply(_tree.add_scaled(x, -t, g), t))
        return slope, _tree.cast_like(_tree.scale(1 / t, moved), x)

    # The subgradient of h may exceed the gradient of f, and so move x further than was meant.
    def mapping_norm(found: tuple[jax.Array, ArrayTree]) -> jax.Array:
        return _tree.norm(operator._select(found[1]))

    first = mapping_at(jnp.maximum(_tree.norm(operator._select(g)), tiny))
    return _sharding.while_loop(
        lambda found: mapping_norm(found) > 1.5 * found[0],
        lambda found: mapping_at(mapping_norm(found)),
        first,
    )[1]


def spread(parameter: ArrayTree, params: ArrayTree) -> ArrayTree:
    """A strength or bound for each entry: from a number, an array, or a tree of them."""

    def of_leaf(value: Numeric, x: jax.Array) -> jax.Array:
        module = namespace(x).dense
        return module.broadcast_to(module.asarray(value, jnp.finfo(x.dtype).dtype), x.shape)

    def of_subtree(value: Numeric, subtree: ArrayTree) -> ArrayTree:
        return jax.tree.map(functools.partial(of_leaf, value), subtree)

    try:
        return jax.tree.map(of_subtree, parameter, params)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"A strength or bound of shape {jax.tree.map(jnp.shape, parameter)} does not fit "
            f"params of shape {jax.tree.map(jnp.shape, params)}."
        ) from error


def merge(inside: ArrayTree, whole: ArrayTree) -> ArrayTree:
    """``inside``, with the leaves of ``whole`` where it is ``None``."""
    return jax.tree.map(lambda x, new: x if new is None else new, whole, inside)


def as_arrays(parameter: ArrayTree) -> ArrayTree:
    """Reads a list of plain numbers as an array, and leaves any other tree as it is."""
    is_vector = isinstance(parameter, list) and all(isinstance(x, int | float) for x in parameter)
    return np.array(parameter, float) if is_vector else parameter
