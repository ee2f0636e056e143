"""The adaptive proximal gradient method, plain and accelerated.

Malitsky and Mishchenko, "Adaptive proximal gradient method for convex optimization", 2024.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _checks, _tree
from adgd_jax.methods._shared import _adgd_rules, _links, _secant, _steps, _transformation
from adgd_jax.prox._operator import Operator, check_operator, stationarity

# Momentum damps the step by about 3/t. Restart when the gradient adds less than a tenth of that.
_RESTART_THRESHOLD = 0.3
# The first and largest b.
_MAX_GROWTH = 0.5


class AdProxGDState(NamedTuple):
    """The state of `adproxgd`: the fields of `AdGDState`, without the average."""

    count: jax.Array  # type: ignore[assignment]
    step_size: jax.Array
    ratio: jax.Array
    prev_params: ArrayTree
    prev_grad: ArrayTree


class AdProxGDAccelState(NamedTuple):
    """The state of `adproxgd_accel`.

    Attributes:
        count: The number of finite gradients seen.
        step_size: λ, as last used.
        momentum_time: t; 0 until a curvature is measured.
        boldness: b, the growth of λ that is allowed whatever the momentum.
        penalty_slope: The slope of h along the last step, at its end.
        prev_params: The last point with a finite gradient.
        prev_grad: That gradient.
    """

    count: jax.Array  # type: ignore[assignment]
    step_size: jax.Array
    momentum_time: jax.Array
    boldness: jax.Array
    penalty_slope: jax.Array
    prev_params: ArrayTree
    prev_grad: ArrayTree


@_checks.wide_integers_as_floats
def adproxgd(
    prox: Operator, init_step_size: Numeric | None = None, *, max_step_size: Numeric | None = None
) -> optax.GradientTransformationExtraArgs:
    """Proximal gradient descent on f + h, with no step size and no line search.

    With L_k and θ_k as in `adgd`, from θ_0 = 1/3::

        λ_k = min{√(2/3 + θ_{k−1}) λ_{k−1}, λ_{k−1}/√[2λ_{k−1}²L_k² − 1]₊}
        x_{k+1} = prox_{λ_k h}(x_k − λ_k g_k)

    It converges if f and h are convex and the gradient of f is locally Lipschitz (Malitsky and
    Mishchenko, 2024). It needs full-batch gradients, of f alone. A step costs one gradient and one
    prox; the state is two copies of the parameters. The guards are those of `adgd`. Where the paper
    searches for λ_0, the default is a probing step followed by 1/(√2 L_1). Given ``grad=``, earlier
    links of a chain can shorten the step and freeze entries, but not turn it.

    Args:
        prox: The operator of h, from `adgd_jax.prox`. A ``prox=`` passed to ``update``, as
            `minimize` passes its own, takes its place.
        init_step_size: λ_0, of the order of 1/L.
        max_step_size: A cap on every λ.

    Returns:
        An optax transformation whose ``update`` needs ``params``.

    Examples:
        >>> import jax.numpy as jnp, adgd_jax
        >>> loss = lambda x: jnp.sum((x - jnp.array([2.0, -2.0])) ** 2)
        >>> method = adgd_jax.adproxgd(adgd_jax.prox.nonnegative())
        >>> print(adgd_jax.minimize(loss, jnp.ones(2), method).params.round(3))
        [2. 0.]
    """
    _check(prox, init_step_size, max_step_size)

    def init(params: ArrayTree) -> AdProxGDState:
        return AdProxGDState(**_secant.empty_history(params), ratio=_tree.scalar_zero(params))

    def update(
        updates: ArrayTree, state: AdProxGDState, params: ArrayTree | None = None, **extra_args: Any
    ) -> tuple[ArrayTree, AdProxGDState]:
        _checks.update_arguments("adproxgd", AdProxGDState, updates, state, params=params)
        operator = _transformation.operator(prox, extra_args) or prox
        secant = _secant.measure(updates, state, params, extra_args)
        proposal = _adgd_rules.relaxed(secant, state.step_size, state.ratio, 1.0)
        step_size = _guarded_step_size(
            operator, proposal, secant, state, init_step_size, max_step_size
        )
        ratio = _adgd_rules.next_relaxed_ratio(
            secant, step_size, state.step_size, state.ratio, init_step_size is None
        )
        grad, share = _links.proximal(updates, extra_args.get("grad"))
        length = share * step_size
        target = operator.apply(_tree.add_scaled(params, -length, grad), length)
        updates, history = _secant.advance(_step_to(target, secant), step_size, secant, state)
        return updates, AdProxGDState(**history, ratio=ratio)

    return _transformation.make(init, update, prox=prox)


@_checks.wide_integers_as_floats
def adproxgd_accel(
    prox: Operator, init_step_size: Numeric | None = None, *, max_step_size: Numeric | None = None
) -> optax.GradientTransformationExtraArgs:
    """`adproxgd` with momentum and a restart: `minimize`'s default for a non-separable ``prox``.

    With s = x_k − x_{k−1}, FISTA's t_{k+1} = (1 + √(1 + 4t_k²))/2, and L_k as in `adgd`::

        λ_k = min{(1 + b_k + 1/t_k²) λ_{k−1}, 1/L_k}
        x_{k+1} = prox_{λ_k h}(x_k − λ_k g_k + s·(t_k − 1)/t_{k+1})

    t restarts from 1 when the slope of f + h along s is uphill, or too slight to sustain the
    momentum: when λ times the downhill slope is below 0.3‖s‖/t. λ may double after a restart, but
    hardly grows under high momentum, which a step that is too long would throw away. b lets it
    follow a curvature that keeps falling: b starts at its cap of ½, halves whenever 1/L_k binds,
    and otherwise grows by b²/4. The prox comes last, so unlike FISTA's, every point that f is
    evaluated at is feasible and sparse.

    It is this library's heuristic, without a proof. It needs full-batch gradients. A step costs one
    gradient and one prox; the state is two copies of the parameters. It has `adgd`'s guards.

    Args:
        prox: The operator of h, as for `adproxgd`.
        init_step_size: λ_0. By default, a probing step of length √ε‖x‖.
        max_step_size: A cap on every λ.

    Returns:
        An optax transformation whose ``update`` needs ``params``.

    Examples:
        >>> import jax.numpy as jnp, adgd_jax
        >>> loss = lambda x: jnp.sum(jnp.array([1.0, 100.0]) * (x - 0.5) ** 2)
        >>> method = adgd_jax.adproxgd_accel(adgd_jax.prox.l1(2.0))
        >>> print(adgd_jax.minimize(loss, jnp.ones(2), method).params.round(3))
        [0.   0.49]
    """
    _check(prox, init_step_size, max_step_size)

    def init(params: ArrayTree) -> AdProxGDAccelState:
        return AdProxGDAccelState(
            **_secant.empty_history(params),
            momentum_time=_tree.scalar_zero(params),
            boldness=_tree.scalar_zero(params) + _MAX_GROWTH,
            penalty_slope=_tree.scalar_zero(params),
        )

    def update(
        updates: ArrayTree,
        state: AdProxGDAccelState,
        params: ArrayTree | None = None,
        **extra_args: Any,
    ) -> tuple[ArrayTree, AdProxGDAccelState]:
        _checks.update_arguments(
            "adproxgd_accel", AdProxGDAccelState, updates, state, params=params
        )
        operator = _transformation.operator(prox, extra_args) or prox
        secant = _secant.measure(updates, state, params, extra_args)
        time, s = state.momentum_time, _tree.subtract(params, state.prev_params)
        growth_limit = (1 + state.boldness + _tree.divide(1, time**2)) * state.step_size
        limit = _adgd_rules.curvature_limit(secant, 1.0)
        proposal = jnp.minimum(jnp.where(time > 0, growth_limit, jnp.inf), limit)
        increased = jnp.minimum(state.boldness * (1 + state.boldness / 4), _MAX_GROWTH)
        boldness = jnp.where(limit < growth_limit, state.boldness / 2, increased)
        step_size = _guarded_step_size(
            operator, proposal, secant, state, init_step_size, max_step_size
        )

        slope = _tree.divide(_tree.vdot(secant.grad, s), secant.s_norm) + state.penalty_slope
        descends = -slope * state.step_size * time >= _RESTART_THRESHOLD * secant.s_norm
        measured = (time > 0) | secant.curved
        time = jnp.where(secant.curved & descends, jnp.maximum(time, 1), 1)
        next_time = _steps.next_momentum_time(time)
        grad, share = _links.proximal(updates, extra_args.get("grad"))
        length = share * step_size
        forward = _tree.apply(
            lambda x, g, s: x - length * g + (time - 1) / next_time * s, params, grad, s
        )
        target = operator.apply(forward, length)
        step = _step_to(target, secant)
        # (forward − target)/λ is a subgradient of h at the target.
        unit = _tree.scale(_tree.divide(1, _tree.norm(step)), step)
        penalty_slope = _tree.divide(_tree.vdot(_tree.subtract(forward, target), unit), length)

        updates, history = _secant.advance(step, step_size, secant, state)
        return updates, AdProxGDAccelState(
            **history,
            momentum_time=jnp.where(measured, jnp.where(secant.curved, next_time, 1), 0),
            boldness=jnp.where(secant.curved, boldness, state.boldness),
            penalty_slope=jnp.where(secant.usable & jnp.isfinite(penalty_slope), penalty_slope, 0),
        )

    return _transformation.make(init, update, prox=prox)


def _check(prox: Operator, init_step_size: Numeric | None, max_step_size: Numeric | None) -> None:
    check_operator(prox)
    _checks.in_range("init_step_size", init_step_size)
    _checks.in_range("max_step_size", max_step_size, ends="(]")


def _guarded_step_size(
    operator: Operator,
    proposal: jax.Array,
    secant: _secant.Secant,
    state: _secant.History,
    init_step_size: Numeric | None,
    max_step_size: Numeric | None,
) -> jax.Array:
    """The guarded step size. A step that moved nothing must grow to move what h leaves free."""
    direction_fn = functools.partial(stationarity, operator, secant.params, secant.grad)
    return _secant.guarded_step_size(
        proposal, secant, state, init_step_size, max_step_size, direction_fn
    )


def _step_to(target: ArrayTree, secant: _secant.Secant) -> ArrayTree:
    """target − x, rounded so that adding it to x does not overshoot, and so cross a bound."""

    def of_leaf(x: jax.Array, goal: jax.Array) -> jax.Array:
        step = goal - x
        if jnp.iscomplexobj(x):
            return step
        overshoots = jnp.where(step > 0, x + step > goal, x + step < goal)
        return jnp.where(overshoots, (1 - _tree.epsilon(x)) * step, step)

    return jax.tree.map(of_leaf, secant.params, _tree.cast_like(target, secant.params))
