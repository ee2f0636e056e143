"""The Barzilai-Borwein step sizes.

Barzilai and Borwein, "Two-point step size gradient methods", IMA J. Numer. Anal., 1988.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _checks, _tree
from adgd_jax.methods._shared import _adgd_rules, _secant, _transformation

# Across a kink in the gradient the rules halve λ. Faster growth than this undoes that, and cycles.
_FLAT_GROWTH = 1.25


class BarzilaiBorweinState(NamedTuple):
    """The state of `barzilai_borwein`.

    Attributes:
        count: The number of finite gradients seen.
        step_size: λ, as last used.
        prev_params: The last point with a finite gradient.
        prev_grad: That gradient.
    """

    count: jax.Array  # type: ignore[assignment]
    step_size: jax.Array
    prev_params: ArrayTree
    prev_grad: ArrayTree


def _rule(secant: _secant.Secant, state: BarzilaiBorweinState, variant: str) -> jax.Array:
    """Both rules are ‖s‖/‖y‖ times a power of the cosine between s and y."""
    s = _tree.subtract(secant.params, state.prev_params)
    y = _tree.subtract(secant.grad, state.prev_grad)
    cosine = _tree.vdot(
        _tree.scale(_tree.divide(1, secant.s_norm), s),
        _tree.scale(_tree.divide(1, secant.y_norm), y),
    )
    cosine = jnp.where(cosine > 0, cosine, 1)
    step_size = secant.inverse_curvature * (1 / cosine if variant == "long" else cosine)
    # A clipped gradient keeps its length, and y is then only rounding or a change of direction.
    grad_norm, prev_norm = _tree.distances((secant.grad, None), (state.prev_grad, None))
    clipped = jnp.abs(grad_norm - prev_norm) <= 4 * _tree.epsilon(secant.grad) * grad_norm
    fallback = jnp.minimum(_FLAT_GROWTH * state.step_size, _adgd_rules.curvature_limit(secant, 1.0))
    return jnp.where(secant.curved & ~(clipped | secant.altered), step_size, fallback)


@_checks.wide_integers_as_floats
def barzilai_borwein(
    init_step_size: Numeric | None = None,
    *,
    variant: str = "long",
    max_step_size: Numeric | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent with the step size that best fits the last change of gradient.

    With s = x_k − x_{k−1} and y = g_k − g_{k−1}::

        λ_k = ‖s‖²/⟨s, y⟩  (long)    or    λ_k = ⟨s, y⟩/‖y‖²  (short)

    It is proved to converge only on convex quadratics. Elsewhere it is often very fast, and it
    **may diverge**, even on a smooth, strongly convex function. It needs full-batch gradients. A
    step costs one gradient; the state is two copies of the parameters.

    Where the formula of Barzilai and Borwein (1988) gives no positive step, because ⟨s, y⟩ ≤ 0,
    λ is ‖s‖/‖y‖. Where ‖g‖ has not changed, as on a straight stretch, or an earlier link of a
    chain has changed g, λ grows by a quarter, up to ‖s‖/‖y‖. The other guards are those of `adgd`.

    Args:
        init_step_size: λ_0. By default, a probing step of length √ε‖x‖.
        variant: ``"long"`` or ``"short"``.
        max_step_size: A cap on every λ.

    Returns:
        An optax transformation whose ``update`` needs ``params``.

    Examples:
        >>> import jax.numpy as jnp, adgd_jax
        >>> loss = lambda x: jnp.sum(jnp.array([1.0, 100.0]) * (x - 3.0) ** 2)
        >>> method = adgd_jax.barzilai_borwein(variant="short")
        >>> print(adgd_jax.minimize(loss, jnp.zeros(2), method).params.round(2))
        [3. 3.]
    """
    _checks.in_range("init_step_size", init_step_size)
    _checks.in_range("max_step_size", max_step_size, ends="(]")
    _checks.one_of("variant", variant, ("long", "short"))

    def init(params: ArrayTree) -> BarzilaiBorweinState:
        return BarzilaiBorweinState(**_secant.empty_history(params))

    def update(
        updates: ArrayTree,
        state: BarzilaiBorweinState,
        params: ArrayTree | None = None,
        **extra_args: Any,
    ) -> tuple[ArrayTree, BarzilaiBorweinState]:
        _checks.update_arguments(
            "barzilai_borwein", BarzilaiBorweinState, updates, state, params=params
        )
        secant = _secant.measure(updates, state, params, extra_args)
        step_size = _secant.guarded_step_size(
            _rule(secant, state, variant), secant, state, init_step_size, max_step_size
        )
        step = _tree.scale(-step_size, secant.direction)
        updates, history = _secant.advance(step, step_size, secant, state)
        return updates, BarzilaiBorweinState(**history)

    return _transformation.make(init, update)
