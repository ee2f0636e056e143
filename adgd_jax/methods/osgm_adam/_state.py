"""The state of `osgm_adam`, and how other libraries see it.

Flax is not imported here. Whoever passes its variables has imported it already.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from adgd_jax import _tree
from adgd_jax._checks import is_a


class Learner(NamedTuple):
    """The rest of the state. Saved checkpoints fix the names and shapes of these fields.

    Attributes:
        progress: φ, the schedule's value at the last step.
        distance: Zero once ``mu`` holds this method's momentum. It is positive in a new state,
            and in one from release 0.2.0, whose ``mu`` has the units of the gradient.
        mean_squares: The running mean of h², with an entry for each leaf.
    """

    progress: jax.Array
    distance: jax.Array
    mean_squares: jax.Array


class OSGMAdamState(NamedTuple):
    """The state of `osgm_adam`.

    Attributes:
        count: The number of steps taken.
        step_sizes: η, as last used and without the schedule: a tree like the parameters, with a
            scalar for each leaf.
        mu: The momentum m, a running mean of g/√v.
        nu: Adam's second moment, in at least float32.
        init_params: x_0, a copy of the parameters that the first ``update`` was given.
        learner: The rest.
    """

    count: jax.Array  # type: ignore[assignment]
    step_sizes: chex.ArrayTree
    mu: chex.ArrayTree
    nu: chex.ArrayTree
    init_params: chex.ArrayTree
    learner: Learner


class AveragedOSGMAdamState(NamedTuple):
    """The state of ``osgm_adam(average=True)``: the fields of `OSGMAdamState`, and one more.

    It is a class of its own because even an empty field would change the default's checkpoints.

    Attributes:
        average: x̄ before the last step, in at least float32. Read it with `averaged_params`.
    """

    count: jax.Array  # type: ignore[assignment]
    step_sizes: chex.ArrayTree
    mu: chex.ArrayTree
    nu: chex.ArrayTree
    init_params: chex.ArrayTree
    learner: Learner
    average: chex.ArrayTree


def new_state(
    params: optax.Params, step_size: chex.Numeric, mu_dtype: jax.typing.DTypeLike | None
) -> OSGMAdamState:
    """The state before the first step."""
    dtype = _tree.scalar_dtype(params)
    mu = _tree.widen(_tree.zeros_like(params))
    if mu_dtype is not None:
        mu = jax.tree.map(lambda m: m if jnp.iscomplexobj(m) else m.astype(mu_dtype), mu)
    return OSGMAdamState(
        count=jnp.zeros((), jnp.int32),
        step_sizes=_scalar_for_each_leaf(params, step_size, dtype),
        mu=mu,
        nu=_tree.apply(jnp.abs, _tree.zeros_like(params)),
        init_params=jax.tree.map(_copy, params),
        learner=Learner(
            progress=jnp.zeros((), dtype),
            distance=jnp.ones((), dtype),
            mean_squares=jnp.zeros(len(jax.tree.leaves(params)), dtype),
        ),
    )


def learned_rates(state: optax.OptState) -> dict[str, jax.Array]:
    """The rate φη that `osgm_adam` gave each leaf in its last step, schedule included.

    Args:
        state: The optimiser's state, or anything that contains it: the state of a chain or of
            ``optax.partition``, a ``TrainState``, an ``nnx.Optimizer``.

    Returns:
        A flat dictionary for a logger, from each leaf's path, such as ``"dense/kernel"``, to a
        scalar. The rates are zero until this release has taken a step.

    Examples:
        >>> import jax.numpy as jnp, adgd_jax
        >>> params = {"dense": {"kernel": jnp.ones((3, 2))}}
        >>> optimizer = adgd_jax.osgm_adam(0.5)
        >>> _, state = optimizer.update(params, optimizer.init(params), params)
        >>> print({name: f"{rate:.0e}" for name, rate in adgd_jax.learned_rates(state).items()})
        {'dense/kernel': '5e-05'}
    """
    found = find(state, OSGMAdamState, AveragedOSGMAdamState)
    if not found:
        raise ValueError(f"This {type(state).__name__} holds no state of osgm_adam.")

    def factor(learner: Learner) -> jax.Array:
        progress, distance, _ = jax.tree.leaves(learner)
        return jnp.where(distance == 0, progress, 0)

    leaves = named_leaves((one.step_sizes, factor(one.learner)) for one in found)
    return {name: scale * rate for name, (rate, scale) in leaves.items()}


def find(state: optax.OptState, *classes: Any) -> list[Any]:
    """The nodes of ``state`` with the fields of one of ``classes``, whatever their own class."""

    def matches(node: Any) -> bool:
        return any(getattr(node, "_fields", None) == one._fields for one in classes)

    return list(filter(matches, jax.tree.leaves(state, matches)))


def named_leaves(trees: Iterable[tuple[chex.ArrayTree, Any]]) -> dict[str, tuple[jax.Array, Any]]:
    """From pairs of an optimiser's tree and a tag, each leaf and its tag by the leaf's path."""
    leaves = {}
    for tree, tag in trees:
        for path, box in jax.tree.leaves_with_path(tree, is_box):
            name = jax.tree_util.keystr(path, simple=True, separator="/")
            for leaf in jax.tree.leaves(box):  # The box of a masked leaf is empty.
                if name in leaves:
                    raise ValueError(f"Two optimisers have a leaf {name!r}: pass each one's state.")
                leaves[name] = leaf, tag
    return leaves


def _scalar_for_each_leaf(
    params: optax.Params, value: chex.Numeric, dtype: jnp.dtype
) -> chex.ArrayTree:
    """A tree like ``params``, in which no scalar is taken to be sharded as its leaf is."""
    if isinstance(params, _PLACEHOLDER):
        return jnp.array(value, dtype)
    scalars = jax.tree.map(lambda _: jnp.array(value, dtype), params)
    return jax.tree.map(_without_axes, scalars, is_leaf=is_box)


def _placeholder_class() -> type:
    """What ``optax.tree_map_params`` gives ``init``, to see which fields are like the params."""
    given: list[Any] = []
    optax.tree_map_params(given.append, id, None)
    return type(given[0])


_PLACEHOLDER = _placeholder_class()


def is_box(node: Any) -> bool:
    """Whether ``node`` is one of Flax's wrappers of an array and its metadata."""
    return is_a(node, "flax.nnx", "Variable") or is_a(node, "flax.core.meta", "AxisMetadata")


def _without_axes(node: Any) -> Any:
    """``node``, with no axis named. A box stays, since it is part of a checkpoint's paths."""
    if is_a(node, "flax.core.meta", "Partitioned"):
        return node.replace(names=())
    if is_a(node, "flax.nnx", "Variable"):
        keys = {"out_sharding", "optimizer_sharding", "sharding_names"} & set(node.get_metadata())
        return node.replace(**dict.fromkeys(keys, ())) if keys else node
    return node


def _copy(leaf: chex.Numeric | jax.ShapeDtypeStruct) -> jax.Array:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return jnp.zeros_like(leaf)
    return jnp.array(leaf, _tree.dtype_of(leaf))
