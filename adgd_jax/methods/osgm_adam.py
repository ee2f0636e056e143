"""Adam with a rate for each leaf that is learned online, for minibatches.

The hypergradient is OSGM's (Gao, Chu, Ye and Udell, "Gradient methods with online scaling", 2024),
taken over the whole run. Its bounds follow Prodigy (Mishchenko and Defazio, 2023) and DoG (Ivgi,
Hinder and Carmon, 2023). The combination is this library's own, and has no proof.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from adgd_jax import _checks, _tree

# A factor below this was probably meant for optax.adam.
_LIKE_ADAMS_RATE = 0.005

# Learning reads more memory than Adam's whole step, so it is done once in this many. The number
# is odd, so that both phases of an oscillation are seen.
_PERIOD = 5
# No rate falls below this share of the distance estimate, so that each can recover.
_FLOOR = 0.01
# Added under √v, whose derivative is otherwise infinite where the gradient has always been zero.
_TINY = 1e-36
# The rest were chosen on the development tasks of `experiments.benchmark_minibatch`.
_GAIN = 0.4  # log η moves by about this over √t a step.
_TARGET = 0.7  # Above 0, so that the rates exceed the greedy ones: the decay removes their noise.
_RMS_DECAY = 0.9  # Of the mean square that makes a hypergradient's size about 1.
_CAUTION = 0.8  # A factor on the distance estimate, whose running maximum errs upwards.
_WALK = 0.5  # A random walk at a leaf's ceiling moves it by this share of its own size,
_WALK_STEPS = 100  # in the steps so far and this many more.


class Learner(NamedTuple):
    """What `osgm_adam` has learned from.

    Attributes:
        progress: r, the sum that the distance is estimated from.
        distance: d, the estimate.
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
        mu: Adam's first moment, in at least float32.
        nu: Its second moment.
        init_params: x_0, a copy of the parameters that ``init`` was given.
        learner: What the step sizes are learned from.
    """

    count: jax.Array  # type: ignore[assignment]
    step_sizes: chex.ArrayTree
    mu: chex.ArrayTree
    nu: chex.ArrayTree
    init_params: chex.ArrayTree
    learner: Learner


@_checks.wide_integers_as_floats
def osgm_adam(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    weight_decay: chex.Numeric = 0.0,
    mask: chex.ArrayTree | Callable[[optax.Params], chex.ArrayTree] | None = None,
    b1: chex.Numeric = 0.9,
    b2: chex.Numeric = 0.99,
    eps: chex.Numeric = 1e-8,
    nesterov: bool = True,
    init_step_size: chex.Numeric = 1e-6,
) -> optax.GradientTransformationExtraArgs:
    """AdamW that learns a rate for each leaf. The method for minibatches.

    Give it a schedule that peaks at 1 and decays to 0, such as
    ``optax.cosine_decay_schedule(1.0, total_steps)``. It needs no warm-up. With φ the schedule
    and u Adam's direction, each leaf x takes the step −φ η (u + weight_decay·x). Before every
    fifth step t, with z = x − x_0, v Adam's second moment, and Σ over the leaves::

        s = ⟨√v, |z|⟩,    h = ⟨g, z⟩/s
        η ← η exp(2 φ² (0.7 − h/rms(h))/√t)
        r ← r − 4 φ Σ η ⟨g, z⟩,    d ← max{d, r/Σs}
        η ← clip(η, d/100, max{d, rms(x)/(2√(t + 100))})

    ⟨g, z⟩ is the derivative of the loss in the length of all the leaf's steps so far. d estimates
    the distance to a solution, as in Prodigy; when it grows, the rates below it grow by the same
    factor, up to d. With weight decay, g here includes the decay's pull, weight_decay·√v·x.

    A step costs one gradient. The state is three copies of the parameters, of which Adam's two are
    in at least float32. An entry of the gradient whose square is not finite counts as zero. Like
    Adam, it converges only as the schedule decays: for a loss without noise, use `minimize`.

    Args:
        learning_rate: φ, a factor or schedule on the learned rates, and 1 at its peak. It is not
            Adam's learning rate.
        weight_decay: Decoupled weight decay, as in ``optax.adamw``.
        mask: Which leaves to decay, as in ``optax.adamw``. By default, all.
        b1: The decay of the first moment.
        b2: The decay of the second. Adam's own default is 0.999.
        eps: Added to √v in Adam's direction.
        nesterov: Whether to use Nesterov's momentum, as ``optax.nadam`` does.
        init_step_size: The first η and d. It should be well below any good rate.

    Returns:
        An optax transformation whose ``update`` needs ``params``. Call ``init`` on the weights
        that training starts from, after loading any that are pretrained.
        ``optax.tree.get(state, "step_sizes")`` gives the learned rates.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, adgd_jax
        >>> def loss(w, batch):
        ...     return jnp.mean((batch @ w - batch @ jnp.array([1.0, 2.0])) ** 2)
        >>> optimizer = adgd_jax.osgm_adam(optax.cosine_decay_schedule(1.0, 300))
        >>> w = jnp.zeros(2)
        >>> state = optimizer.init(w)
        >>> @jax.jit
        ... def step(w, state, batch):
        ...     updates, state = optimizer.update(jax.grad(loss)(w, batch), state, w)
        ...     return optax.apply_updates(w, updates), state
        >>> for batch in jax.random.normal(jax.random.key(0), (300, 8, 2)):
        ...     w, state = step(w, state, batch)
        >>> print(w.round(2))
        [1. 2.]
    """
    if not callable(learning_rate):
        _checks.in_range("learning_rate", learning_rate, ends="[)")
        if isinstance(learning_rate, float) and 0 < learning_rate < _LIKE_ADAMS_RATE:
            warnings.warn(
                f"osgm_adam's learning_rate is a factor on the step that it learns, so "
                f"{learning_rate:g} will hardly train. Use 1, or a schedule that peaks at 1.",
                stacklevel=2,
            )
    _checks.in_range("weight_decay", weight_decay, ends="[)")
    _checks.in_range("b1", b1, 0, 1, ends="[)")
    _checks.in_range("b2", b2, 0, 1, ends="[)")
    _checks.in_range("eps", eps)
    _checks.in_range("init_step_size", init_step_size)
    _checks.flags(nesterov=nesterov)
    # An array may be zero now and not later, as under optax.inject_hyperparams.
    has_decay = not (isinstance(weight_decay, int | float) and weight_decay == 0)

    def add_decay(tree: chex.ArrayTree, params: optax.Params) -> chex.ArrayTree:
        if not has_decay:
            return tree
        decay = optax.add_decayed_weights(weight_decay, mask(params) if callable(mask) else mask)
        return decay.update(tree, decay.init(params), params)[0]

    def init(params: optax.Params) -> OSGMAdamState:
        _checks.floating_leaves(params)
        dtype = _tree.scalar_dtype(params)
        return OSGMAdamState(
            count=jnp.zeros((), jnp.int32),
            step_sizes=jax.tree.map(lambda _: jnp.array(init_step_size, dtype), params),
            mu=_tree.widen(_tree.zeros_like(params)),
            nu=_tree.apply(jnp.abs, _tree.zeros_like(params)),
            init_params=jax.tree.map(_copy, params),
            learner=Learner(
                progress=jnp.zeros((), dtype),
                distance=jnp.array(init_step_size, dtype),
                mean_squares=jnp.zeros(len(jax.tree.leaves(params)), dtype),
            ),
        )

    def update(
        updates: optax.Updates,
        state: OSGMAdamState,
        params: optax.Params | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, OSGMAdamState]:
        _checks.update_arguments("osgm_adam", OSGMAdamState, updates, state, params=params)
        dtype = state.learner.distance.dtype
        factor = learning_rate(state.count) if callable(learning_rate) else learning_rate
        factor = jnp.asarray(factor, dtype)
        adam = optax.scale_by_adam(b1, b2, eps, _TINY, nesterov=nesterov)
        moments = optax.ScaleByAdamState(state.count, state.mu, state.nu)
        direction, new = adam.update(_tree.apply(_zero_if_huge, updates), moments)
        count, mu, nu = _tree.cast_like(new, moments)

        def learn() -> tuple[chex.ArrayTree, Learner]:
            correction = 1 / (1 - b2**count)
            roots = _tree.apply(lambda v: jnp.sqrt(correction * v + _TINY), nu)
            pulls = _tree.apply(jnp.multiply, roots, params)
            grads = add_decay(_tree.widen(updates), pulls)
            return _learn(state, params, grads, roots, factor, count.astype(dtype))

        step_sizes, learner = state.step_sizes, state.learner
        if jax.tree.leaves(params):
            due = count % _PERIOD == 0
            step_sizes, learner = jax.lax.cond(due, learn, lambda: (step_sizes, learner))
        direction = add_decay(direction, _tree.widen(params))
        steps = jax.tree.map(lambda rate, u: -factor * rate * u, step_sizes, direction)
        state = OSGMAdamState(count, step_sizes, mu, nu, state.init_params, learner)
        return _tree.cast_like(steps, params), state

    return optax.GradientTransformationExtraArgs(init, update)


def _learn(
    state: OSGMAdamState,
    params: optax.Params,
    grads: optax.Updates,
    roots: chex.ArrayTree,
    factor: jax.Array,
    t: jax.Array,
) -> tuple[chex.ArrayTree, Learner]:
    """The new step sizes and learner, from the gradient and √v at step t."""

    def by_leaf(reduce: Callable[..., jax.Array], *trees: chex.ArrayTree) -> jax.Array:
        return jnp.stack(jax.tree.leaves(_tree.apply(reduce, *trees))).astype(t.dtype)

    old, rates = state.learner, by_leaf(jnp.asarray, state.step_sizes)
    moved = _tree.subtract(params, state.init_params)
    slopes = by_leaf(_tree.vdot, grads, moved)
    scales = by_leaf(lambda root, z: jnp.sum(root * jnp.abs(z)), roots, moved)
    sizes = by_leaf(lambda x: _tree.sqrt(_tree.vdot(x, x) / max(x.size, 1)), params)

    progress = old.progress - _CAUTION * _PERIOD * factor * jnp.sum(rates * slopes)
    distance = jnp.maximum(old.distance, _tree.divide(progress, jnp.sum(scales)))

    hypergradients = _tree.divide(slopes, scales)
    mean_squares = _RMS_DECAY * old.mean_squares + (1 - _RMS_DECAY) * hypergradients**2
    rms = _tree.sqrt(mean_squares / (1 - _RMS_DECAY ** (t / _PERIOD)))
    gain = _PERIOD * _GAIN * jnp.minimum(factor, 1) ** 2 / jnp.sqrt(t)
    rates *= jnp.exp(gain * (_TARGET - _tree.divide(hypergradients, rms)))

    rates = jnp.maximum(rates, jnp.minimum(distance, rates * (distance / old.distance)))
    ceilings = jnp.maximum(distance, _WALK * sizes / jnp.sqrt(t + _WALK_STEPS))
    rates = jnp.clip(rates, _FLOOR * distance, ceilings)

    step_sizes = jax.tree.unflatten(jax.tree.structure(state.step_sizes), list(rates))
    learner = Learner(progress, distance, mean_squares)
    # A gradient that is not finite, or a sum that overflowed, teaches nothing.
    finite = _tree.all_finite((rates, learner))
    return _tree.where(finite, (step_sizes, learner), (state.step_sizes, old))


def _zero_if_huge(grad: jax.Array) -> jax.Array:
    """``grad``, with zeros where it is NaN or its square would overflow."""
    return jnp.where(jnp.abs(grad) < float(jnp.finfo(grad.dtype).max) ** 0.5 / 2, grad, 0)


def _copy(leaf: chex.Numeric | jax.ShapeDtypeStruct) -> jax.Array:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return jnp.zeros_like(leaf)
    return jnp.array(leaf, _tree.dtype_of(leaf))
