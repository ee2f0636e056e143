"""`osgm_adam`: its arguments and its step.

A momentum whose memory grows with the run averages the steps, as Schedule-Free (Defazio and
others, 2024) does. The combination with learned rates is this library's own, and has no proof.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from adgd_jax import _checks, _sharding, _tree
from adgd_jax.methods.osgm_adam import _average, _rates, _warning
from adgd_jax.methods.osgm_adam._state import (
    AveragedOSGMAdamState,
    Learner,
    OSGMAdamState,
    new_state,
)

# Added under √v, whose derivative is otherwise infinite where the gradient has always been zero.
_TINY = 1e-36
# After this many steps, the momentum's memory grows in proportion to the run.
_MEMORY_STEPS = 50

_State = OSGMAdamState | AveragedOSGMAdamState


@_checks.wide_integers_as_floats
def osgm_adam(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    b1: chex.Numeric = 0.9,
    b2: chex.Numeric = 0.99,
    eps: chex.Numeric = 1e-8,
    eps_root: chex.Numeric | None = None,
    mu_dtype: jax.typing.DTypeLike | None = None,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    mask: chex.ArrayTree | Callable[[optax.Params], chex.ArrayTree] | None = None,
    *,
    nesterov: bool = True,
    init_step_size: chex.Numeric = 1e-4,
    max_step_size: chex.Numeric | None = None,
    average: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """AdamW that needs no learning rate and no schedule. The method for minibatches.

    The params are the answer at whichever step the run stops. At step t, with φ the
    ``learning_rate``, τ = φ²t and v Adam's second moment, each leaf x moves by::

        u = g/√v + weight_decay·x
        1/c = 1 + max{1, τ/50} b1/(1 − b1)
        m ← m + clip(m², c, 1 − b1) (u − m)
        x ← x − φη (m + √(c(2 − c)) (u − m))

    The momentum's memory 1/c grows with the run, which averages the noise away as a decay would.
    Noise alone leaves m² near c/2. An entry above c has a clear direction, as when the data
    shift, and its memory is shorter. Before one step in five, those where t over the golden
    ratio has a fractional part below ⅕, each leaf learns its rate η, with z = x − x_0::

        h = (⟨g, z⟩ − r)/(⟨|g|, |z|⟩ + r),    r = max{0, ⟨√v m, z⟩}
        ρ = 1.25 min{rms(x_0), 0.1} min{1, 48/width}/√(τ + 250)
        η ← η exp(2 (clip(0.3 + ½ log(ρ/η), 0, 0.9) − h/rms(h))/√t)
        η ← clip(η, rms(z)/t, max{2.5 max{rms(x_0), 0.1}/√(τ + 250), rms(z)/(2√(τ + 1))})

    ⟨g, z⟩ is the derivative of the loss in the length of all the leaf's steps so far, and r the
    part of it that lasts while a leaf is on its way back. g here includes the decay's pull,
    weight_decay·√v·x. Where h says little, η returns to the prior ρ, in which the width is a
    matrix's shorter side, and a leaf of zeros has the size 0.1. If a leaf travels steadily, with
    ⟨g, z⟩ and ⟨√v m, z⟩ both below −0.7⟨|g|, |z|⟩, its v is then multiplied by the mean of g²/v,
    clipped to [½, 1]: so v follows a gradient that shrinks. **A leaf's steps depend only on its own
    values and gradients**, so one that must travel far raises no other's rate.

    A step costs one gradient, and the state is three copies of the parameters. An entry of the
    gradient whose square is not finite counts as zero. For a loss without noise, use `minimize`.

    Args:
        learning_rate: φ, a factor or schedule on the learned rates, and 1 at its peak. It is not
            Adam's learning rate: a peak below 0.02 gets a warning, unless it is traced. Of a
            schedule under ``optax.inject_hyperparams``, only the first value is checked.
        b1: The momentum's decay at the start.
        b2: The decay of the second moment. Adam's own default is 0.999.
        eps: Added to √v.
        eps_root: Added to v; by default nothing.
        mu_dtype: The momentum's dtype; by default at least float32. Its memory grows no longer
            than the dtype can resolve: 128 steps in bfloat16.
        weight_decay: Decoupled weight decay, or a schedule of it, as in ``optax.adamw``.
        mask: Which leaves to decay, as in ``optax.adamw``. By default, all.
        nesterov: If false, the step is along m alone and c stays at 1 − b1. The method then needs
            a schedule that decays, as Adam does.
        init_step_size: The first η. It should be no higher than a good rate.
        max_step_size: A bound on every η.
        average: Whether to keep a running average of the params, for `averaged_params`. It is a
            fourth copy of them, and changes no step.

    Returns:
        An optax transformation whose ``update`` needs ``params``. `learned_rates` reads the rates
        from its state.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, adgd_jax
        >>> def loss(w, batch):
        ...     return jnp.mean((batch @ w - batch @ jnp.array([1.0, 2.0])) ** 2)
        >>> optimizer = adgd_jax.osgm_adam()
        >>> w = jnp.zeros(2)
        >>> state = optimizer.init(w)
        >>> @jax.jit
        ... def step(w, state, batch):
        ...     updates, state = optimizer.update(jax.grad(loss)(w, batch), state, w)
        ...     return optax.apply_updates(w, updates), state
        >>> for batch in jax.random.normal(jax.random.key(0), (1000, 8, 2)):
        ...     w, state = step(w, state, batch)
        >>> print(w.round(2))
        [1. 2.]
    """
    for name, value in (("learning_rate", learning_rate), ("weight_decay", weight_decay)):
        if not callable(value):
            _check_entries(name, value)
    _checks.in_range("b1", b1, 0, 1, ends="[)")
    _checks.in_range("b2", b2, 0, 1, ends="[)")
    _check_entries("eps", eps)
    # A number as the default would add a key to the state of optax.inject_hyperparams, and the
    # checkpoints of release 0.2.0 would not open.
    eps_root = 0.0 if eps_root is None else eps_root
    _check_entries("eps_root", eps_root)
    _checks.in_range("init_step_size", init_step_size)
    _checks.in_range("max_step_size", max_step_size, ends="(]")
    _checks.flags(nesterov=nesterov, average=average)
    if mu_dtype is not None and not jnp.issubdtype(mu_dtype, jnp.inexact):
        raise TypeError(f"mu_dtype must be a floating-point dtype, got {mu_dtype!r}.")
    _warning.at_construction(learning_rate)

    def capped(rates: chex.Numeric) -> chex.Numeric:
        return rates if max_step_size is None else jnp.minimum(rates, max_step_size)

    def decay_terms(params: optax.Params, count: jax.Array) -> list[jax.Array | None]:
        """weight_decay·x for each leaf, or ``None`` where there is none."""
        strength = weight_decay(count) if callable(weight_decay) else weight_decay
        # An array may be zero now and not later, as under optax.inject_hyperparams.
        if isinstance(strength, int | float) and strength == 0:
            return [None] * len(jax.tree.leaves(params))
        decay, params = optax.add_decayed_weights(strength, mask), _tree.widen(params)
        return jax.tree.leaves(
            decay.update(_tree.zeros_like(params), decay.init(params), params)[0]
        )

    def root(nu: jax.Array, t: jax.Array) -> jax.Array:
        """√v after t steps."""
        correction = 1 / (1 - jnp.asarray(b2, t.dtype) ** t)
        return jnp.sqrt(correction * nu + eps_root + _TINY) + eps

    def direction(g: jax.Array, nu: jax.Array, decay: jax.Array | None, t: jax.Array) -> jax.Array:
        u = jnp.where(jnp.abs(g) < _huge(g), g / root(nu, t), 0)
        return u if decay is None else u + decay

    def init(params: optax.Params) -> _State:
        params = _as_floats(params)
        _checks.floating_leaves(params)
        _warning.at_init(learning_rate)
        state = new_state(params, capped(init_step_size), mu_dtype)
        if average:
            return AveragedOSGMAdamState(*state, _tree.widen(_tree.zeros_like(params)))
        return state

    def update(
        updates: optax.Updates,
        state: _State,
        params: optax.Params | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, _State]:
        grads, params = _as_floats(_trainable(updates, params))
        state_class = AveragedOSGMAdamState if average else OSGMAdamState
        _checks.update_arguments("osgm_adam", state_class, grads, state, params=params)
        if (past := getattr(state, "average", None)) is not None and not average:
            raise ValueError("This state keeps an average: go on with osgm_adam(average=True).")
        count, dtype = optax.safe_increment(state.count), state.learner.progress.dtype
        factor = learning_rate(state.count) if callable(learning_rate) else learning_rate
        factor, t = jnp.asarray(factor, dtype), count.astype(dtype)
        if not jax.tree.leaves(params):
            return updates, state._replace(count=count)

        # Weights may have been loaded since `init`.
        start = jax.tree.map(partial(_set_at_first, state.count), state.init_params, params)
        is_ours = state.learner.distance == 0
        # τ is the clock of the method's own decay. A schedule takes that decay's place.
        age = jnp.minimum(factor.max(), 1) ** 2 * t
        growth = jnp.maximum(1, age / _MEMORY_STEPS) if nesterov else 1
        share = 1 / (1 + growth * b1 / (1 - b1))
        shares = [jnp.maximum(share, _tree.epsilon(m)) for m in jax.tree.leaves(state.mu)]

        def leaves(*trees: chex.ArrayTree) -> Iterator[tuple[Any, ...]]:
            """Each leaf's gradient and weight decay, and its part of each of ``trees``."""
            gs, *rest = map(jax.tree.leaves, _tree.widen((grads, *trees)))
            return zip(gs, decay_terms(params, state.count), *rest, strict=True)

        def learn() -> tuple[jax.Array, jax.Array, jax.Array]:
            signals = []
            for g, decay, x, x0, m, v in leaves(params, start, state.mu, state.nu):
                decay, m = 0 if decay is None else decay, jnp.where(is_ours, m, 0)
                signals.append(_rates.measure(x, x0, _zero_if_huge(g), decay, m, root(v, t - 1)))
            stacked = jax.tree.map(lambda *rows: jnp.stack(rows).astype(dtype), *signals)
            return *_rates.learn(rates, mean_squares, stacked, t, age), stacked.kept

        rates = jnp.stack(jax.tree.leaves(state.step_sizes))
        mean_squares = jnp.where(is_ours, state.learner.mean_squares, 0)
        rates, mean_squares, kept = jax.lax.cond(
            _rates.is_due(count), learn, lambda: (rates, mean_squares, jnp.ones_like(rates))
        )
        rates = jnp.asarray(capped(rates), dtype)

        new = []
        for (g, decay, m, v), c, k in zip(leaves(state.mu, state.nu), shares, kept, strict=True):
            square = _square(g)
            v = k * b2 * v + (1 - b2) * jnp.where(square < _huge(g) ** 2, square, 0)
            m = jnp.where(is_ours, m, 0)
            c = jnp.maximum(c, jnp.minimum(_square(m), 1 - b1))
            # Until its memory is full, m is the plain mean.
            new.append((m + jnp.maximum(c, 1 / t) * (direction(g, v, decay, t) - m), v))
        mu, nu = map(_filled, (state.mu, state.nu), zip(*new, strict=True))

        # Behind the barrier XLA computes u again, which is quicker than storing it.
        again, moves = jax.lax.optimization_barrier(t), []
        for (g, decay, m, v), c, rate in zip(leaves(mu, nu), shares, rates, strict=True):
            ahead = jnp.sqrt(c * (2 - c)) * (direction(g, v, decay, again) - m) if nesterov else 0
            moves.append(-factor * rate * (m + ahead))
        steps = _filled(params, moves)
        learner = Learner(factor.max(), jnp.zeros((), dtype), mean_squares)
        fields = count, _filled(state.step_sizes, rates), mu, nu, start, learner
        if average:
            state = AveragedOSGMAdamState(*fields, _average.including(past, params, state.count))
        else:
            state = OSGMAdamState(*fields)
        return _none_where(updates, steps), state

    return optax.GradientTransformationExtraArgs(init, update)


def _check_entries(name: str, value: chex.Numeric) -> None:
    """As in optax, ``value`` may be an array that broadcasts against each leaf."""
    is_array = isinstance(value, np.ndarray | jax.Array) and not _checks.is_traced(value)
    for entry in np.unique(value) if is_array and np.ndim(value) else [value]:
        _checks.in_range(name, entry, ends="[)")


def _as_floats(tree: chex.ArrayTree) -> chex.ArrayTree:
    """``tree``, with NumPy's floats in the precision that JAX computes in."""
    return jax.tree.map(
        lambda x: jnp.asarray(x) if isinstance(x, np.ndarray | np.generic) else x, tree
    )


def _trainable(updates: optax.Updates, params: Any) -> tuple[optax.Updates, Any]:
    """Gradients and params with the same leaves, where the gradients have ``None`` for some.

    A floating-point array with no gradient is frozen. Anything else, such as the activation in an
    Equinox model, is no parameter.
    """

    def is_frozen(x: Any) -> bool:
        return hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jnp.inexact)

    def frozen(tree: Any) -> Any:
        return jax.tree.map(lambda x: x if is_frozen(x) else None, tree)

    try:
        params = _map_gaps(lambda g, x: frozen(x) if g is None else x, updates, params)
    except ValueError:  # The trees differ, which the caller's check puts into words.
        return updates, params
    return _map_gaps(lambda g, x: _tree.zeros_like(x) if g is None else g, updates, params), params


def _none_where(updates: optax.Updates, steps: optax.Updates) -> optax.Updates:
    return _map_gaps(lambda g, step: None if g is None else step, updates, steps)


def _map_gaps(function: Callable[..., Any], updates: optax.Updates, other: Any) -> Any:
    return jax.tree.map(function, updates, other, is_leaf=lambda g: g is None)


def _filled(tree: chex.ArrayTree, leaves: Any) -> chex.ArrayTree:
    """``leaves``, with the structure and the dtypes of ``tree``."""
    return _tree.cast_like(jax.tree.unflatten(jax.tree.structure(tree), leaves), tree)


def _set_at_first(count: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
    """``new`` if ``count`` is 0, else ``old``. Unlike a select, a dropped write reads neither."""
    old = jnp.asarray(old)
    if _sharding.is_explicit(old):  # Where a scatter's sharding is not inferred.
        return _tree.where(count == 0, new, old)
    return old[None].at[count].set(_tree.cast_like(new, old), mode="drop")[0]


def _square(x: jax.Array) -> jax.Array:
    return jnp.real(jnp.conj(x) * x)


def _zero_if_huge(grad: jax.Array) -> jax.Array:
    """``grad``, with zeros where it is NaN or its square would overflow."""
    return jnp.where(jnp.abs(grad) < _huge(grad), grad, 0)


def _huge(grad: jax.Array) -> float:
    return float(jnp.finfo(grad.dtype).max) ** 0.5 / 2
