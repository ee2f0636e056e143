"""Adaptive Gradient Descent.

Malitsky and Mishchenko, "Adaptive gradient descent without descent", ICML 2020.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _checks, _tree
from adgd_jax.methods._shared import _adgd_rules, _secant, _transformation


class WeightedAverage(NamedTuple):
    """Theorem 1's average of the iterates, and the sum of its weights."""

    averaged_params: ArrayTree
    total_weight: jax.Array


class AdGDState(NamedTuple):
    """The state of `adgd` and `scale_by_adgd`.

    Attributes:
        count: The number of finite gradients seen.
        step_size: λ, as last used.
        ratio: θ, the last step size over the one before; 0 until a curvature is measured.
        prev_params: The last point with a finite gradient.
        prev_grad: That gradient.
        average: The weighted average of the iterates, if it was asked for.
    """

    count: jax.Array  # type: ignore[assignment]
    step_size: jax.Array
    ratio: jax.Array
    prev_params: ArrayTree
    prev_grad: ArrayTree
    average: WeightedAverage | None = None


@_checks.wide_integers_as_floats
def adgd(
    init_step_size: Numeric | None = None,
    *,
    alpha: Numeric = 0.5,
    growth: Numeric = 1.0,
    smoothness: Numeric | None = None,
    rule: str = "original",
    max_step_size: Numeric | None = None,
    average: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Adaptive Gradient Descent: gradient descent that reads its step size off the curvature.

    **For full-batch gradients.** Minibatch noise reads as curvature and shrinks the step to
    nothing: use `osgm_adam` there.

    With L_k = ‖g_k − g_{k−1}‖/‖x_k − x_{k−1}‖ and θ_k = λ_k/λ_{k−1}, from θ_0 = ∞::

        λ_k = min{√(2(1 − α) + growth·θ_{k−1}) λ_{k−1}, α/L_k},    x_{k+1} = x_k − λ_k g_k

    It converges on any convex function with a locally Lipschitz gradient, though f may rise on
    the way. A step costs one gradient; the state is two copies of the parameters.

    It departs from Malitsky and Mishchenko (ICML 2020) only where their formula is undefined or
    not finite. A step that moved nothing is enlarged until it does. Until the gradient first
    changes, the step grows tenfold. After a non-finite gradient, or a non-finite ``value=`` if
    ``update`` is given one, the method goes three quarters of the way back.

    After other links of a chain, pass the raw gradient g as ``grad=``, or use `chain`. The step
    along their direction d is then λ·clip(⟨g, d⟩/‖d‖², 0, 1)·d.

    Args:
        init_step_size: λ_0. By default, a probing step of length √ε‖x‖, as for a finite
            difference; ε is the machine epsilon.
        alpha: α in (0, 1). 0.5 is the paper's Algorithm 1, any other its Algorithm 4.
        growth: The factor on θ. Theorem 2, for strongly convex functions, takes 0.5.
        smoothness: A known Lipschitz constant L of the gradient. The second limit becomes
            1/(λ_{k−1}L²) + 1/(2L_k), and λ_0 is 1/L by default (Algorithm 5).
        rule: ``"original"``; ``"tight"``, whose second limit is
            ‖x_k − x_{k−1}‖/√[3‖g_k‖² − 4⟨g_k, g_{k−1}⟩]₊ (footnote 2), or 1/(2L_k) if both limits
            are infinite; or ``"relaxed"``, the authors' rule of 2024, given under `adproxgd`.
        max_step_size: A cap on every λ.
        average: Whether to keep Theorem 1's weighted average, for `averaged_params`.

    Returns:
        An optax transformation whose ``update`` needs ``params``.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, adgd_jax
        >>> loss = lambda x: jnp.sum((x - 3.0) ** 2)
        >>> optimizer, x = adgd_jax.adgd(), jnp.zeros(2)
        >>> state = optimizer.init(x)
        >>> for _ in range(20):
        ...     updates, state = optimizer.update(jax.grad(loss)(x), state, x)
        ...     x = optax.apply_updates(x, updates)
        >>> print(x.round(2))
        [3. 3.]
    """
    _checks.in_range("init_step_size", init_step_size)
    _checks.in_range("alpha", alpha, 0, 1)
    _checks.in_range("growth", growth)
    _checks.in_range("smoothness", smoothness)
    _checks.in_range("max_step_size", max_step_size, ends="(]")
    _checks.one_of("rule", rule, ("original", "tight", "relaxed"))
    has_alpha = not _checks.is_traced(alpha) and float(alpha) != 0.5
    if has_alpha + (smoothness is not None) + (rule != "original") > 1:
        raise ValueError("alpha, smoothness and rule each choose a variant: set only one of them.")
    if init_step_size is None and smoothness is not None:
        init_step_size = 1 / smoothness
    probes = init_step_size is None

    def propose(secant: _secant.Secant, state: AdGDState) -> jax.Array:
        previous, ratio = state.step_size, state.ratio
        if rule == "relaxed":
            return _adgd_rules.relaxed(secant, previous, ratio, growth)
        limit = _adgd_rules.curvature_limit(secant, alpha)
        if smoothness is not None:
            limit = _adgd_rules.smooth_limit(secant, previous, smoothness)
        elif rule == "tight":
            tight = _adgd_rules.tight_limit(secant, state.prev_grad)
            limit = jnp.where(jnp.isinf(tight) & (ratio == 0), limit, tight)
        growth_limit = _adgd_rules.growth_limit(previous, ratio, growth, 2 * (1 - alpha))
        return jnp.minimum(growth_limit, limit)

    def init(params: ArrayTree) -> AdGDState:
        history = _secant.empty_history(params)
        mean = None
        if average:
            mean = WeightedAverage(_tree.widen(_tree.zeros_like(params)), _tree.scalar_zero(params))
        return AdGDState(**history, ratio=_tree.scalar_zero(params), average=mean)

    def update(
        updates: ArrayTree, state: AdGDState, params: ArrayTree | None = None, **extra_args: Any
    ) -> tuple[ArrayTree, AdGDState]:
        _checks.update_arguments("adgd", AdGDState, updates, state, params=params)
        secant = _secant.measure(updates, state, params, extra_args)
        step_size = _secant.guarded_step_size(
            propose(secant, state), secant, state, init_step_size, max_step_size
        )
        sizes = (step_size, state.step_size, state.ratio)
        if rule == "relaxed":
            ratio = _adgd_rules.next_relaxed_ratio(secant, *sizes, probes)
        else:
            ratio = _adgd_rules.next_ratio(secant, *sizes)
        mean = _next_average(secant, state, step_size, ratio, probes) if average else None
        step = _tree.scale(-step_size, secant.direction)
        updates, history = _secant.advance(step, step_size, secant, state)
        return updates, AdGDState(**history, ratio=ratio, average=mean)

    return _transformation.make(init, update)


def scale_by_adgd(
    init_step_size: Numeric | None = None,
    *,
    alpha: Numeric = 0.5,
    growth: Numeric = 1.0,
    smoothness: Numeric | None = None,
    rule: str = "original",
    max_step_size: Numeric | None = None,
    average: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """`adgd` without the minus sign, to be followed by ``optax.scale_by_learning_rate``.

    The arguments and the state are those of `adgd`.

    Examples:
        >>> import optax, adgd_jax
        >>> warm_up = optax.linear_schedule(0.0, 1.0, 100)
        >>> optimizer = optax.chain(adgd_jax.scale_by_adgd(), optax.scale_by_learning_rate(warm_up))
    """
    descent = adgd(
        init_step_size,
        alpha=alpha,
        growth=growth,
        smoothness=smoothness,
        rule=rule,
        max_step_size=max_step_size,
        average=average,
    )

    def update(
        updates: ArrayTree, state: AdGDState, params: ArrayTree | None = None, **extra_args: Any
    ) -> tuple[ArrayTree, AdGDState]:
        updates, state = descent.update(updates, state, params, **extra_args)
        return jax.tree.map(jnp.negative, updates), state

    return _transformation.make(descent.init, update)


def _next_average(
    secant: _secant.Secant, state: AdGDState, step_size: jax.Array, ratio: jax.Array, probes: bool
) -> WeightedAverage:
    """Theorem 1's weights telescope: each step adds the point x + θs with the weight λ."""
    assert state.average is not None
    mean, total = state.average
    starts = (state.count <= (2 if probes else 1)) | (state.ratio == 0)
    total = jnp.where(starts, step_size * (1 + ratio), total + step_size)
    share = _tree.divide(step_size, total)
    mean = _tree.apply(
        lambda m, x, x_prev: jnp.where(starts, x, m + share * (x + ratio * (x - x_prev) - m)),
        mean,
        secant.params,
        state.prev_params,
    )
    keeps = secant.usable & jnp.isfinite(total)
    return _tree.where(keeps, WeightedAverage(mean, total), state.average)
