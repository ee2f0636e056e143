"""The running average of the parameters that ``osgm_adam(average=True)`` keeps.

``update`` cannot know where its step will land: a later link of a chain may change it, and half
precision rounds it. So the state averages the params that ``update`` was given, and
`averaged_params` adds the latest.
"""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax

from adgd_jax import _checks, _sharding, _tree
from adgd_jax.methods.adgd import WeightedAverage
from adgd_jax.methods.osgm_adam._state import AveragedOSGMAdamState, find, is_box, named_leaves

# The params after step t weigh about t to this power, so a mean age is a twelfth of the run.
_POWER = 10


def including(average: chex.ArrayTree, params: optax.Params, count: jax.Array) -> chex.ArrayTree:
    """``average``, taken on to the ``params`` that ``count`` steps led to."""
    t = jnp.maximum(count, 1).astype(_tree.scalar_dtype(average))
    share = (_POWER + 1) / (t + _POWER)
    # At first the share is 1, and nothing may be left of the past, not even its rounding.
    past = jax.tree.map(lambda a: jnp.where(t == 1, 0, a), average)
    moved = _tree.apply(lambda a, x: a + share * (x - a), past, params)
    return _tree.cast_like(moved, average)


def averaged_params(state: optax.OptState, params: optax.Params | None = None) -> Any:
    """The average of the iterates that ``osgm_adam`` or ``adgd`` keeps with ``average=True``.

    `osgm_adam`'s is x̄ ← x̄ + 11(x − x̄)/(t + 10) after step t, kept in at least float32. Evaluate
    or export it, and go on training from ``params``. It lags behind data that shift, and
    BatchNorm's running statistics belong to ``params``: estimate them again for the average.

    `adgd`'s is that of its paper's Theorem 1, which for a convex f and the default rule bounds
    f − f* there by O(1/k). The default first step is only a probe, so the average then starts one
    step later than in the paper.

    Args:
        state: The optimiser's state, or anything that contains it: the state of a chain or of
            ``optax.partition``, a ``TrainState``, an ``nnx.Optimizer``.
        params: The current parameters. `adgd` can do without them.

    Returns:
        ``params`` with each averaged leaf replaced, in its own dtype and sharding. Other leaves,
        such as frozen ones, stay. Without ``params``, `adgd`'s average in at least float32.

    Raises:
        ValueError: If ``state`` keeps no average, or one of other params.

    Examples:
        >>> import jax.numpy as jnp, optax, adgd_jax
        >>> optimizer, w = adgd_jax.osgm_adam(average=True, init_step_size=1.2), jnp.zeros(())
        >>> state = optimizer.init(w)
        >>> for _ in range(2):
        ...     updates, state = optimizer.update(-1.0, state, w)
        ...     w = optax.apply_updates(w, updates)
        >>> print(f"{w:.1f} {adgd_jax.averaged_params(state, w):.1f}")
        2.4 2.3
    """
    running, weighted = find(state, AveragedOSGMAdamState), find(state, WeightedAverage)
    if not running and not weighted:
        raise ValueError(
            f"This {type(state).__name__} keeps no average: build the optimiser as "
            "osgm_adam(average=True) or adgd(average=True)."
        )
    if params is None:
        if running:
            raise ValueError("osgm_adam's average needs `params`: averaged_params(state, params).")
        return weighted[0].averaged_params

    # adgd's average is complete, so it has no count.
    trees = [(one.average, *jax.tree.leaves(one.count)) for one in running]
    trees += [(one.averaged_params, None) for one in weighted]
    averages = named_leaves(trees)

    def replaced(path: jax.tree_util.KeyPath, box: Any) -> Any:
        name = jax.tree_util.keystr(path, simple=True, separator="/")
        if name not in averages or not jax.tree.leaves(box):
            return jax.tree.map(lambda x: x, box)
        average, count = averages.pop(name)
        return jax.tree.map(lambda x: _read(name, average, x, count), box)

    result = jax.tree.map_with_path(replaced, params, is_leaf=is_box)
    if averages:
        raise ValueError(
            f"The state averages a leaf {next(iter(averages))!r} that params lacks: pass the tree "
            "that the optimiser updates."
        )
    return result


def _read(name: str, average: jax.Array, x: jax.Array, count: jax.Array | None) -> jax.Array:
    """One leaf's average up to now, with the dtype and the sharding of ``x``."""
    if jnp.shape(average) != jnp.shape(x):
        raise ValueError(
            f"The average of {name!r} has shape {jnp.shape(average)}, but params has "
            f"{jnp.shape(x)}: pass the tree that the optimiser updates."
        )
    leaf: Any = _tree.cast_like(average if count is None else including(average, x, count), x)
    # A state may be split over devices where the params are not.
    if isinstance(x, jax.Array) and not _checks.is_traced((leaf, x)):
        return leaf if leaf.sharding == x.sharding else jax.device_put(leaf, x.sharding)
    if _sharding.is_explicit(leaf):
        return jax.sharding.reshard(leaf, jax.typeof(x).sharding)
    return leaf
