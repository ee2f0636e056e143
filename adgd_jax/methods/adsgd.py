"""Adaptive Stochastic Gradient Descent.

Malitsky and Mishchenko, "Adaptive gradient descent without descent", ICML 2020, Algorithm 3.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _checks, _tree
from adgd_jax.methods._shared import _adgd_rules, _oracle, _secant


class AdSGDState(NamedTuple):
    """The state of `adsgd`.

    Attributes:
        count: The number of finite gradients seen.
        step_size: λ, as last used.
        ratio: θ, the last step size over the one before; 0 until a curvature is measured.
        prev_params: The last point with a finite gradient.
        velocity: m, the running sum of the gradients; ``None`` without momentum.
        mismatch: Whether the gradients given to ``update`` proved not to be those of ``value_fn``.
        value_evals: How many times the method itself has evaluated the loss.
        grad_evals: How many times it has evaluated the gradient.
    """

    count: jax.Array  # type: ignore[assignment]
    step_size: jax.Array
    ratio: jax.Array
    prev_params: ArrayTree
    velocity: ArrayTree
    mismatch: jax.Array
    value_evals: jax.Array
    grad_evals: jax.Array

    @property
    def prev_grad(self) -> ArrayTree:
        """Zeros, for `_secant`: the gradient on an earlier batch is of no use, and is not kept."""
        return _tree.zeros_like(self.prev_params)


@_checks.wide_integers_as_floats
def adsgd(
    init_step_size: Numeric | None = None,
    *,
    alpha: Numeric = 1.0,
    growth: Numeric = 0.02,
    momentum: Numeric = 0.0,
    nesterov: bool = False,
    max_step_size: Numeric | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Adaptive SGD: AdGD for minibatches, with both gradients of the curvature from one batch.

    With g the gradient on this step's batch and θ_k = λ_k/λ_{k−1}, from θ_0 = ∞::

        L_k = ‖g(x_k) − g(x_{k−1})‖/‖x_k − x_{k−1}‖
        λ_k = min{√(1 + growth·θ_{k−1}) λ_{k−1}, α/L_k}
        m_k = momentum·m_{k−1} + g(x_k),    x_{k+1} = x_k − λ_k m_k

    ``update`` needs ``value_fn``, the loss on this batch as a pure function of the parameters,
    with the dropout mask that the gradient had (option I). Given ``curvature_fn``, the loss on a
    second batch, it measures L_k there instead (option II). Either gets those keywords of
    ``update`` that it names.

    The paper's proof needs strongly convex, smooth losses, growth 1 and α below 1/(2κ); the
    defaults are its best for networks. A step costs two gradients, the caller's included, or three
    with option II. The state is one copy of the parameters, or two with momentum. It can diverge
    on embeddings (docs/neural-networks.md): to train a network, prefer `osgm_adam`.

    Momentum is not in the paper. The first step, one that moved nothing and a non-finite gradient
    are treated as in `adgd`, and the last also clears the momentum. Where L_k is not finite the
    step size is kept. If an earlier link of a chain changes the gradient, pass the raw one as
    ``grad=``. Without it, the method notices at the first step, or at one that moved nothing, that
    its two gradients disagree, and from then on evaluates both itself, at three a step.

    Args:
        init_step_size: λ_0. By default, a probing step of length √ε‖x‖.
        alpha: α, positive.
        growth: The factor γ on θ. The step size can rise by about γ/2 a step.
        momentum: In [0, 1), as in ``optax.sgd``. It lengthens the step, so lower α with it.
        nesterov: Whether to step along momentum·m_k + g(x_k) and not m_k.
        max_step_size: A cap on every λ.

    Returns:
        An optax transformation whose ``update`` needs ``params`` and ``value_fn``.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, adgd_jax
        >>> def loss(w, batch):
        ...     return jnp.mean((batch @ w - batch @ jnp.array([1.0, 2.0])) ** 2)
        >>> optimizer, w = adgd_jax.adsgd(), jnp.zeros(2)
        >>> state = optimizer.init(w)
        >>> @jax.jit
        ... def step(w, state, batch):
        ...     grads = jax.grad(loss)(w, batch)
        ...     updates, state = optimizer.update(grads, state, w, value_fn=loss, batch=batch)
        ...     return optax.apply_updates(w, updates), state
        >>> for batch in jax.random.normal(jax.random.key(0), (50, 8, 2)):
        ...     w, state = step(w, state, batch)
        >>> print(w.round(3))
        [1. 2.]
    """
    _checks.in_range("init_step_size", init_step_size)
    _checks.in_range("alpha", alpha)
    _checks.in_range("growth", growth)
    _checks.in_range("momentum", momentum, 0, 1, ends="[)")
    _checks.in_range("max_step_size", max_step_size, ends="(]")
    # An array may be zero now and not later, as under optax.inject_hyperparams.
    has_momentum = not (isinstance(momentum, int | float) and momentum == 0)

    def accumulate(velocity: ArrayTree, grad: ArrayTree) -> ArrayTree:
        return _tree.apply(lambda m, g: momentum * m + g, velocity, grad)

    def init(params: ArrayTree) -> AdSGDState:
        _oracle.check_not_masked("adsgd", params)
        history = _secant.empty_history(params)
        del history["prev_grad"]
        return AdSGDState(
            **history,
            ratio=_tree.scalar_zero(params),
            velocity=_tree.zeros_like(params) if has_momentum else None,
            mismatch=jnp.zeros((), bool),
            value_evals=jnp.zeros((), jnp.int32),
            grad_evals=jnp.zeros((), jnp.int32),
        )

    def update(
        updates: ArrayTree, state: AdSGDState, params: ArrayTree | None = None, **extra_args: Any
    ) -> tuple[ArrayTree, AdSGDState]:
        secant, mismatch, evals = _measure(updates, state, params, extra_args)
        # A mismatch has been shrinking the step size, so let the next measurement set it afresh.
        ratio = jnp.where(mismatch & ~state.mismatch, 0, state.ratio)
        proposal = jnp.minimum(
            _adgd_rules.growth_limit(state.step_size, ratio, growth),
            _adgd_rules.curvature_limit(secant, alpha),
        )
        step_size = _secant.guarded_step_size(
            proposal, secant, state, init_step_size, max_step_size
        )
        direction, velocity = secant.direction, None
        if state.velocity is not None:
            velocity = accumulate(state.velocity, direction)
            direction = accumulate(velocity, direction) if nesterov else velocity
            velocity = _secant.keep(velocity, secant, _tree.zeros_like(state.velocity))
        step = _tree.scale(-step_size, direction)
        updates, history = _secant.advance(step, step_size, secant, state)
        del history["prev_grad"]
        return updates, AdSGDState(
            **history,
            ratio=_adgd_rules.next_ratio(secant, step_size, state.step_size, ratio),
            velocity=velocity,
            mismatch=mismatch,
            value_evals=state.value_evals + evals,
            grad_evals=state.grad_evals + evals,
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _measure(
    updates: ArrayTree, state: AdSGDState, params: ArrayTree, extra_args: dict[str, Any]
) -> tuple[_secant.Secant, jax.Array, jax.Array | int]:
    """The secant on one batch, the new `AdSGDState.mismatch`, and the gradients that it took."""
    curvature_fn = extra_args.get("curvature_fn")
    loss: Any = extra_args.get("value_fn") if curvature_fn is None else curvature_fn
    _checks.update_arguments("adsgd", AdSGDState, updates, state, params=params, value_fn=loss)
    gradient = _descent_gradient(_oracle.bind(loss, extra_args))

    # Against the zeros of `prev_grad`, this y_norm is ‖g‖, which is what a first step needs.
    secant = _secant.measure(updates, state, params, extra_args)
    grad_norm, mismatch = secant.y_norm, state.mismatch
    old = gradient(_tree.where(secant.first, secant.params, state.prev_params))

    def given() -> jax.Array:
        return _tree.distance(secant.grad, old)

    def evaluated() -> jax.Array:
        return _tree.distance(gradient(secant.params), old)

    evals: jax.Array | int
    if curvature_fn is not None:
        y_norm, evals = evaluated(), 2
    elif extra_args.get("grad") is not None:
        y_norm, evals = given(), 1
    else:
        y_norm, evals = jax.lax.cond(mismatch, evaluated, given), 1 + mismatch.astype(jnp.int32)
        same_point = secant.usable & ~secant.moved
        mismatch |= same_point & (y_norm > _tree.epsilon(params) ** 0.25 * grad_norm)

    # A curvature that is not finite tells as little as a step that moved nothing.
    measured = jnp.isfinite(y_norm)
    secant = secant._replace(
        s_norm=jnp.where(secant.first | measured, secant.s_norm, 0),
        y_norm=jnp.where(secant.first | ~measured, grad_norm, y_norm),
    )
    return secant, mismatch, evals


def _descent_gradient(fun: Callable[[ArrayTree], jax.Array]) -> Callable[[ArrayTree], ArrayTree]:
    """The gradient of ``fun``, conjugated so that its negative points downhill."""
    return lambda params: optax.tree.conj(jax.grad(fun)(params))
