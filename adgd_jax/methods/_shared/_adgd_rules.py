"""AdGD's step-size rules.

Each is the smaller of two limits: one on the growth of the step size, one from the curvature. The
ratio θ = λ_k/λ_{k−1} is stored as 0 until a curvature has been measured. That stands for the
paper's θ_0 = ∞, and keeps the state finite.
"""

import jax
import jax.numpy as jnp
from chex import ArrayTree, Numeric

from adgd_jax import _tree
from adgd_jax.methods._shared._secant import Secant


def growth_limit(
    previous: jax.Array, ratio: jax.Array, growth: Numeric, base: Numeric = 1.0
) -> jax.Array:
    """√(base + growth·θ) λ."""
    return jnp.where(ratio > 0, jnp.sqrt(base + growth * ratio) * previous, jnp.inf)


def curvature_limit(secant: Secant, alpha: Numeric) -> jax.Array:
    """α/L_k."""
    return jnp.where(secant.curved, alpha * secant.inverse_curvature, jnp.inf)


def smooth_limit(secant: Secant, previous: jax.Array, smoothness: Numeric) -> jax.Array:
    """1/(λL²) + 1/(2L_k), for a known smoothness L."""
    return _tree.divide(1 / smoothness, previous * smoothness) + curvature_limit(secant, 0.5)


def tight_limit(secant: Secant, prev_grad: ArrayTree) -> jax.Array:
    """‖s‖/√[3‖g_k‖² − 4⟨g_k, g_{k−1}⟩]₊, with ‖g_k‖ factored out so that nothing overflows."""
    grad_norm = _tree.norm(secant.grad)
    unit = _tree.scale(_tree.divide(1, grad_norm), secant.grad)
    root = _tree.sqrt(grad_norm) * _tree.sqrt(3 * grad_norm - 4 * _tree.vdot(unit, prev_grad))
    return _tree.divide(secant.s_norm, root, jnp.inf)


def relaxed(secant: Secant, previous: jax.Array, ratio: jax.Array, growth: Numeric) -> jax.Array:
    """min{√(2/3 + growth·θ) λ, λ/√[2λ²L_k² − 1]₊}; after a probing step, 1/(√2 L_k)."""
    product = jnp.where(secant.curved, previous / secant.inverse_curvature, 0)  # λL_k
    root = _tree.sqrt(2**0.5 * product - 1) * jnp.sqrt(2**0.5 * product + 1)
    rule = jnp.minimum(
        growth_limit(previous, ratio, growth, 2 / 3), _tree.divide(previous, root, jnp.inf)
    )
    return jnp.where(ratio > 0, rule, curvature_limit(secant, 0.5**0.5))


def next_ratio(
    secant: Secant, step_size: jax.Array, previous: jax.Array, ratio: jax.Array
) -> jax.Array:
    """θ_k. After a step that measured no curvature it is at most 1, which limits the growth."""
    huge = float(jnp.finfo(ratio.dtype).max) ** 0.5
    quotient = jnp.minimum(_tree.divide(step_size, previous, huge), huge)
    measured = secant.curved | (secant.moved & (ratio > 0))
    return jnp.where(measured, quotient, jnp.minimum(ratio, 1))


def next_relaxed_ratio(
    secant: Secant, step_size: jax.Array, previous: jax.Array, ratio: jax.Array, probes: bool
) -> jax.Array:
    """θ_k for `relaxed`, which starts from θ_0 = 1/3: at once, or after the probing step."""
    starts = (ratio == 0) & (secant.curved if probes else secant.usable)
    return jnp.where(starts, 1 / 3, next_ratio(secant, step_size, previous, ratio))
