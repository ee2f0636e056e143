"""Nesterov's accelerated gradient method, with a given step size and with a search.

Nesterov, "Introductory lectures on convex optimization", 2004, and "Gradient methods for
minimizing composite functions", 2013.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _checks, _tree
from adgd_jax.methods._shared import _links, _oracle, _search, _secant, _steps, _transformation


class NesterovState(NamedTuple):
    """The state of `nesterov`.

    Attributes:
        count: The number of finite gradients seen.
        step_size: The learning rate, as last used.
        momentum_time: t, from which the convex momentum comes.
        prev_params: The last point with a finite gradient.
        prev_descent: The plain gradient step from that point, z − x_prev.
    """

    count: jax.Array  # type: ignore[assignment]
    step_size: jax.Array
    momentum_time: jax.Array
    prev_params: ArrayTree
    prev_descent: ArrayTree


class NesterovLinesearchState(NamedTuple):
    """The state of `nesterov_linesearch`: the fields of `ArmijoState`, and those below.

    Attributes:
        total_weight: A.
        lead: v − x, the offset of the estimate sequence's minimiser from the params.
    """

    count: jax.Array  # type: ignore[assignment]
    value: jax.Array
    grad: ArrayTree
    value_evals: jax.Array
    grad_evals: jax.Array
    step_size: jax.Array
    next_step_size: jax.Array
    calibrated: jax.Array
    total_weight: jax.Array
    lead: ArrayTree


@_checks.wide_integers_as_floats
def nesterov(
    learning_rate: Numeric | optax.Schedule, *, strong_convexity: Numeric = 0.0
) -> optax.GradientTransformationExtraArgs:
    """Nesterov's accelerated gradient method, a baseline that needs its step size.

    The params are the extrapolated points x, where the gradient is taken::

        z_{k+1} = x_k − λ g_k,    x_{k+1} = z_{k+1} + β_k (z_{k+1} − z_k),    z_0 = x_0

    For a convex function β_k = (t_k − 1)/t_{k+1}, with t_0 = 1 and t_{k+1} = (1 + √(1 + 4t_k²))/2.
    For a μ-strongly convex one β = (√κ − 1)/(√κ + 1), with κ = 1/(λμ). Both rates are optimal if
    λ is 1/L. A step costs one gradient; the state is two copies of the parameters.

    After a non-finite gradient it goes three quarters of the way back, and t starts again.

    Args:
        learning_rate: λ, at most 1/L; or a schedule of it.
        strong_convexity: μ, or 0 for the convex momentum.

    Returns:
        An optax transformation whose ``update`` needs ``params``.

    Examples:
        >>> import jax.numpy as jnp, adgd_jax
        >>> loss = lambda x: jnp.sum(jnp.array([0.5, 50.0]) * (x - 3.0) ** 2)
        >>> method = adgd_jax.nesterov(1 / 100, strong_convexity=1.0)
        >>> print(adgd_jax.minimize(loss, jnp.zeros(2), method).params.round(2))
        [3. 3.]
    """
    if learning_rate is None:
        raise TypeError("nesterov needs a learning_rate; nesterov_linesearch finds its own.")
    if not callable(learning_rate):
        _checks.in_range("learning_rate", learning_rate)
    _checks.in_range("strong_convexity", strong_convexity, ends="[)")

    def init(params: ArrayTree) -> NesterovState:
        _checks.floating_leaves(params)
        return NesterovState(
            count=jnp.zeros((), jnp.int32),
            step_size=_tree.scalar_zero(params),
            momentum_time=_tree.scalar_zero(params) + 1,
            prev_params=_tree.zeros_like(params),
            prev_descent=_tree.zeros_like(params),
        )

    def update(
        updates: ArrayTree, state: NesterovState, params: ArrayTree | None = None, **extra_args: Any
    ) -> tuple[ArrayTree, NesterovState]:
        _checks.update_arguments("nesterov", NesterovState, updates, state, params=params)
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        step_size = jnp.asarray(rate).astype(state.step_size.dtype)
        grad = extra_args.get("grad")
        direction, altered = _links.descent(updates, grad)
        restarts = _links.restarts(altered, grad, params, state.prev_params)
        time = jnp.where(restarts, 1, state.momentum_time)
        next_time = _steps.next_momentum_time(time)
        root = _tree.sqrt(step_size * strong_convexity)  # 1/√κ
        momentum = jnp.where(strong_convexity > 0, (1 - root) / (1 + root), (time - 1) / next_time)
        momentum = jnp.where(restarts, 0, momentum)

        descent = _tree.cast_like(_tree.scale(-step_size, direction), params)
        usable = _tree.every(jnp.isfinite, (descent, params)) & _secant.value_is_finite(extra_args)
        prev_params = _tree.where(state.count == 0, params, state.prev_params)
        step = _steps.with_momentum(momentum, descent, state.prev_descent, params, prev_params)
        updates, history = _secant.step_or_backtrack(step, params, usable, state)
        return updates, NesterovState(
            **history,
            step_size=step_size,
            momentum_time=jnp.where(usable, next_time, 1),
            prev_descent=_tree.where(usable, descent, state.prev_descent),
        )

    return _transformation.make(init, update)


@_checks.wide_integers_as_floats
def nesterov_linesearch(
    init_step_size: Numeric | None = None, *, max_trials: int = 30
) -> optax.GradientTransformationExtraArgs:
    """Nesterov's accelerated method of 2013, which searches for its step size.

    From A = 0 and v = x_0, each step doubles λ and then halves it until the test holds::

        a²/(A + a) = 2λ,    w = (Ax + av)/(A + a),    x⁺ = w − λ∇f(w)
        ⟨∇f(x⁺), w − x⁺⟩ ≥ λ‖∇f(x⁺)‖²

    Then A ← A + a and v ← v − a∇f(x⁺). It has the optimal O(1/k²) rate on smooth convex functions.
    A trial costs two values and gradients, so a step about four; the state is two copies of the
    parameters. Since it takes its own gradient at w, earlier links of a chain have no effect.

    The test can never hold where the curvature is negative: there a trial passes if it lowers f.
    A search that runs out of trials stays put and starts A and v again.

    Args:
        init_step_size: λ before its first doubling. By default the first step probes the curvature.
        max_trials: The most trials in one step.

    Returns:
        An optax transformation whose ``update`` needs ``params``, ``value`` and ``value_fn``.

    Examples:
        >>> import jax.numpy as jnp, adgd_jax
        >>> loss = lambda x: jnp.sum(jnp.array([1.0, 100.0]) * (x - 3.0) ** 2)
        >>> result = adgd_jax.minimize(loss, jnp.zeros(2), adgd_jax.nesterov_linesearch())
        >>> print(result.params.round(2))
        [3. 3.]
    """
    _checks.in_range("init_step_size", init_step_size)
    _checks.in_range("max_trials", max_trials, 1, ends="[)")
    first_trial = None if init_step_size is None else 2 * init_step_size

    def init(params: ArrayTree) -> NesterovLinesearchState:
        return NesterovLinesearchState(
            **_search.empty_search("nesterov_linesearch", params),
            total_weight=_tree.scalar_zero(params),
            lead=_tree.widen(_tree.zeros_like(params)),
        )

    def update(
        updates: ArrayTree,
        state: NesterovLinesearchState,
        params: ArrayTree | None = None,
        **extra_args: Any,
    ) -> tuple[ArrayTree, NesterovLinesearchState]:
        oracle = _oracle.make_oracle(
            "nesterov_linesearch", NesterovLinesearchState, updates, state, params, extra_args
        )
        here, total = oracle.here, state.total_weight

        def weight(step_size: jax.Array) -> jax.Array:
            return step_size * (1 + jnp.sqrt(1 + 2 * _tree.divide(total, step_size)))

        def attempt(step_size: jax.Array) -> tuple[_oracle.Point, jax.Array]:
            a = weight(step_size)
            extrapolated = oracle.step(_tree.scale(_tree.divide(a, total + a), state.lead))
            trial = oracle.step(_tree.scale(-step_size, extrapolated.grad), extrapolated.params)
            return trial, _margin(oracle, extrapolated, trial, step_size)

        start = _search.starting_step_size(oracle, state, here.grad, first_trial)
        found = _search.backtrack(attempt, oracle, start, 0.5, max_trials)
        there, a = oracle.choose(found.accepted, found.trial), weight(found.step_size)
        lead = _tree.apply(
            lambda lead, x, x_new, g: lead + (x - x_new) - a * g,
            state.lead,
            here.params,
            there.params,
            there.grad,
        )
        sequence = {"total_weight": total + a, "lead": lead}
        continues = found.accepted & _tree.every(jnp.isfinite, sequence)
        growth = jnp.where(found.accepted, jnp.where(_tree.norm(there.grad) > 0, 2, 1), 0.5)
        return _oracle.finish(
            oracle,
            there,
            state,
            2 * found.trials,
            **_search.step_size_fields(oracle, state, found, growth, init_step_size is None),
            **_tree.where(continues, sequence, _tree.zeros_like(sequence)),
        )

    return _transformation.make(init, update)


def _margin(
    oracle: _oracle.Oracle, extrapolated: _oracle.Point, trial: _oracle.Point, step_size: jax.Array
) -> jax.Array:
    """The margin of the test, as λ⟨∇f(x⁺), ∇f(w) − ∇f(x⁺)⟩: exactly 0 if nothing moved."""
    step_change = _tree.scale(step_size, _tree.subtract(extrapolated.grad, trial.grad))
    concave = _tree.vdot(extrapolated.grad, step_change) < 0
    change = oracle.change(extrapolated, trial)
    margin = jnp.where(concave, -change, _tree.vdot(trial.grad, step_change))
    return jnp.where(jnp.isfinite(change) & jnp.isfinite(extrapolated.value), margin, -jnp.inf)
