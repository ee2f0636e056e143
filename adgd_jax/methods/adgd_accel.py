"""Accelerated AdGD.

Malitsky and Mishchenko, "Adaptive gradient descent without descent", ICML 2020, Algorithm 2.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _checks, _tree
from adgd_jax.methods._shared import _adgd_rules, _links, _secant, _steps, _transformation


class AdGDAccelState(NamedTuple):
    """The state of `adgd_accel`.

    Attributes:
        count: The number of finite gradients seen.
        step_size: λ, as last used.
        ratio: θ, the last step size over the one before; 0 until a curvature is measured.
        convexity: Λ, the estimate of strong convexity.
        convexity_ratio: Θ, which is to Λ what θ is to λ.
        prev_params: The last point with a finite gradient.
        prev_grad: That gradient.
        prev_descent: The plain gradient step from that point, z − x_prev.
    """

    count: jax.Array  # type: ignore[assignment]
    step_size: jax.Array
    ratio: jax.Array
    convexity: jax.Array
    convexity_ratio: jax.Array
    prev_params: ArrayTree
    prev_grad: ArrayTree
    prev_descent: ArrayTree


@_checks.wide_integers_as_floats
def adgd_accel(
    init_step_size: Numeric | None = None,
    *,
    growth: Numeric = 0.5,
    max_step_size: Numeric | None = None,
) -> optax.GradientTransformationExtraArgs:
    """AdGD with Nesterov's momentum, from running estimates of smoothness and strong convexity.

    **For full-batch gradients**; use `adsgd` on minibatches. With L_k and θ_k as in `adgd`::

        λ_k = min{√(1 + growth·θ_{k−1}) λ_{k−1}, 1/(2L_k)}
        Λ_k = min{√(1 + growth·Θ_{k−1}) Λ_{k−1}, L_k/2},    Θ_k = Λ_k/Λ_{k−1}
        β_k = (1 − √(λ_k Λ_k))/(1 + √(λ_k Λ_k))
        z_{k+1} = x_k − λ_k g_k,    x_{k+1} = z_{k+1} + β_k (z_{k+1} − z_k)

    This is Algorithm 2 of Malitsky and Mishchenko (ICML 2020), a heuristic without a proof. A
    step costs one gradient; the state is three copies of the parameters. It has the guards of
    `adgd`, and one more: a step that measures no curvature keeps Λ and takes no momentum, where
    the formula would set Λ to zero for good.

    Args:
        init_step_size: λ_0. By default, a probing step of length √ε‖x‖.
        growth: The factor on θ and Θ.
        max_step_size: A cap on every λ.

    Returns:
        An optax transformation whose ``update`` needs ``params``.

    Examples:
        >>> import jax.numpy as jnp, adgd_jax
        >>> loss = lambda x: jnp.sum(jnp.array([1.0, 100.0]) * (x - 3.0) ** 2)
        >>> print(adgd_jax.minimize(loss, jnp.zeros(2), adgd_jax.adgd_accel()).params.round(2))
        [3. 3.]
    """
    _checks.in_range("init_step_size", init_step_size)
    _checks.in_range("growth", growth)
    _checks.in_range("max_step_size", max_step_size, ends="(]")

    def init(params: ArrayTree) -> AdGDAccelState:
        return AdGDAccelState(
            **_secant.empty_history(params),
            ratio=_tree.scalar_zero(params),
            convexity=_tree.scalar_zero(params),
            convexity_ratio=_tree.scalar_zero(params),
            prev_descent=_tree.zeros_like(params),
        )

    def update(
        updates: ArrayTree,
        state: AdGDAccelState,
        params: ArrayTree | None = None,
        **extra_args: Any,
    ) -> tuple[ArrayTree, AdGDAccelState]:
        _checks.update_arguments("adgd_accel", AdGDAccelState, updates, state, params=params)
        secant = _secant.measure(updates, state, params, extra_args)
        proposal = jnp.minimum(
            _adgd_rules.growth_limit(state.step_size, state.ratio, growth),
            _adgd_rules.curvature_limit(secant, 0.5),
        )
        step_size = _secant.guarded_step_size(
            proposal, secant, state, init_step_size, max_step_size
        )
        convexity = jnp.minimum(
            _adgd_rules.growth_limit(state.convexity, state.convexity_ratio, growth),
            0.5 / secant.inverse_curvature,
        )
        convexity = _tree.where(secant.curved & jnp.isfinite(convexity), convexity, state.convexity)
        root = _tree.sqrt(step_size * convexity)
        momentum = jnp.where(secant.curved, (1 - root) / (1 + root), 0)
        restarts = _links.restarts(secant.altered, secant.grad, secant.params, state.prev_params)
        momentum = jnp.where(restarts, 0, momentum)

        descent = _tree.scale(-step_size, secant.direction)
        step = _steps.with_momentum(
            momentum, descent, state.prev_descent, secant.params, state.prev_params
        )
        updates, history = _secant.advance(step, step_size, secant, state)
        return updates, AdGDAccelState(
            **history,
            ratio=_adgd_rules.next_ratio(secant, step_size, state.step_size, state.ratio),
            convexity=convexity,
            # The first Λ has no predecessor: it counts as a ratio too large to limit the next.
            convexity_ratio=_adgd_rules.next_ratio(
                secant, convexity, state.convexity, state.convexity_ratio
            ),
            prev_descent=_secant.keep(descent, secant, state.prev_descent),
        )

    return _transformation.make(init, update)
