"""The self-scaled Broyden update, applied to a square factor J of the inverse Hessian H = JJᵀ.

With v = s/⟨s, y⟩ − Hy/⟨y, Hy⟩, h = ⟨y, Hy⟩/⟨s, y⟩, b = ⟨s, H⁻¹s⟩/⟨s, y⟩ and a = bh − 1, it is

    H⁺ = (H − Hy(Hy)ᵀ/⟨y, Hy⟩ + φ⟨y, Hy⟩vvᵀ)/τ + ssᵀ/⟨s, y⟩,    φ = (1 − θ)/σ,    σ = 1 + aθ.

Let s = Jp, let e be the unit vector along Jᵀy, and let u be the part of p‖Jᵀy‖/⟨s, y⟩ that is
orthogonal to e. Then a = ‖u‖², and H⁺ = J⁺J⁺ᵀ for

    J⁺ = J(I − eeᵀ + κuuᵀ)/√τ + seᵀ/√⟨s, y⟩,    κ = φ/(1 + √((1 + a)/σ)).

Rounding cannot make JJᵀ asymmetric or indefinite, and J has the root of H's condition number. The
columns of J are trees like the params, kept as the rows of `_rows`. Their order means nothing, so
a state does not depend on how the params are grouped in leaves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree

from adgd_jax import _rows, _sharding, _tree
from adgd_jax._arrays import flat

VARIANTS = ("ssbroyden", "ssbfgs", "bfgs")


class Pair(NamedTuple):
    """A step and the change of the gradient along it.

    Attributes:
        s: The step, as rounding left it.
        y: The change of the gradient.
        curvature: ⟨s, y⟩, which must be positive.
        weights: p.
        step: Jp: the step as it was meant.
    """

    s: ArrayTree
    y: ArrayTree
    curvature: jax.Array
    weights: jax.Array
    step: ArrayTree


class Correction(NamedTuple):
    """J⁺ = growth · J + along_e eᵀ + along_u uᵀ."""

    growth: jax.Array
    along_e: ArrayTree
    e: jax.Array
    along_u: ArrayTree
    u: jax.Array


def identity(like: ArrayTree) -> ArrayTree:
    """J = I, with columns like the real or complex tree ``like``, in at least float32."""
    size, start = flat.size(like), 0

    def of_leaf(zeros: jax.Array) -> jax.Array:
        nonlocal start
        shape = zeros.shape[1:]
        column = jax.lax.broadcasted_iota("int32", zeros.shape, 0)
        entry = jnp.arange(zeros.size // max(size, 1), dtype="int32").reshape(1, *shape)
        ones = jnp.zeros(zeros.shape, zeros.dtype)
        for unit in (1, 1j) if jnp.iscomplexobj(zeros) else (1,):
            ones = jnp.where(column == start + entry, unit, ones)
            start += entry.size
        return _sharding.scatter(ones, zeros) + zeros

    return jax.tree.map(of_leaf, _rows.zeros(like, size))


def correction(variant: str, factor: ArrayTree, pair: Pair, first: jax.Array) -> Correction:
    """The update by ``pair``. If it is the ``first``, H is scaled to h = 1 beforehand."""
    w = _rows.project(factor, pair.y).astype(pair.curvature.dtype)
    length = _tree.norm(w)
    e = _tree.divide(w, length)
    image = _rows.combine(e, factor)
    stretch, along = length / pair.curvature, jnp.sum(pair.weights * e)
    u = stretch * (pair.weights - along * e)
    a, h = jnp.sum(u**2), jnp.where(length == 0, 1, length * stretch)

    theta, sigma, tau = _parameters(variant, a, jnp.where(first, 1, h), w.size)
    growth = jax.lax.rsqrt(tau * jnp.where(first, h, 1))
    kappa = (1 - theta) / sigma / (1 + jnp.sqrt((1 + a) / sigma))
    growth, kappa = _tree.in_one_kernel((growth, kappa))
    along_e = _tree.add_scaled(_tree.scale(jax.lax.rsqrt(pair.curvature), pair.s), -growth, image)
    along_u = _tree.scale(stretch, _tree.add_scaled(pair.step, -along, image))
    return Correction(growth, along_e, e, along_u, growth * kappa * u)


def _parameters(
    variant: str, a: jax.Array, h: jax.Array, size: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """θ, σ and τ, by the rules of Al-Baali (1998)."""
    one, inverse_b = jnp.ones_like(a), h / (1 + a)
    if variant == "bfgs":
        return 0 * one, one, one
    rho_plus = jnp.minimum(1, inverse_b)
    if variant == "ssbfgs":
        return 0 * one, one, rho_plus
    # Below ε, u is rounding error. Then every θ gives the same update but for τ.
    a = jnp.maximum(a, jnp.finfo(a.dtype).eps)
    # This is h(1 − √(a/(1 + a))), and the next σ is 1 + aθ, without their cancellation.
    rho_minus = jnp.minimum(1, inverse_b / (1 + jnp.sqrt(a / (1 + a))))
    wanted = jnp.minimum(1 / rho_minus, inverse_b - 1)
    theta = jnp.maximum((rho_minus - 1) / a, wanted)
    sigma = jnp.maximum(rho_minus, 1 + a * wanted)
    power = sigma ** (-1 / max(size - 1, 1))
    positive = rho_plus * jnp.minimum(power, 1 / jnp.where(theta > 0, theta, 1))
    return theta, sigma, jnp.where(theta > 0, positive, jnp.minimum(rho_plus * power, sigma))


def apply(factor: ArrayTree, change: Correction, restart: jax.Array) -> ArrayTree:
    """J⁺, or I after a ``restart``, in one pass that can write over J."""

    def of_leaf(matrix: jax.Array, eye: jax.Array, *trees: jax.Array) -> jax.Array:
        new = change.growth.astype(matrix.dtype) * matrix
        for weights, x in zip((change.e, change.u), trees, strict=True):
            column = jnp.expand_dims(weights, range(1, matrix.ndim))
            new += column.astype(matrix.dtype) * x.astype(matrix.dtype)[None]
        return jnp.where(restart | ~jnp.isfinite(new), eye, new)

    eye = identity(_tree.cast_like(change.along_e, factor))
    return jax.tree.map(of_leaf, factor, eye, change.along_e, change.along_u)
