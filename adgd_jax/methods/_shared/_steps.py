"""Step sizes for when there is no curvature to go by, and steps that stay finite."""

import functools
import math

import jax
import jax.numpy as jnp
from chex import ArrayTree, Numeric

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec, namespace

# How much a step size grows in a step, until the gradient first changes.
EXPANSION_FACTOR = 10.0
# A step that ends this many roundings short of a bound has reached it.
_ON_BOUND = 4


def length_scale(params_norm: jax.Array, eps: float) -> jax.Array:
    """The scale of the parameters: ‖x‖, or 1 at the origin."""
    return jnp.where(params_norm > eps, params_norm, 1)


def probe_step_size(params_norm: jax.Array, grad_norm: jax.Array, eps: float) -> jax.Array:
    """The step size that moves x by √ε‖x‖, as a finite difference would."""
    return positive(_tree.divide(eps**0.5 * length_scale(params_norm, eps), grad_norm), eps**0.5)


def positive(step_size: Scalar, fallback: Numeric) -> Scalar:
    """``step_size`` if it is positive and finite, else ``fallback``."""
    return namespace(step_size).where((step_size > 0) & (step_size < math.inf), step_size, fallback)


def smallest_step_size(params: ArrayTree, direction: ArrayTree) -> jax.Array:
    """About the least λ for which x − λ·direction is not x in floating point; 0 if none is."""

    def ulps_moved(x: jax.Array, d: jax.Array) -> jax.Array:
        size = jnp.abs(_tree.widen(x))
        relative = jnp.abs(_tree.widen(d)) / jnp.maximum(size, jnp.finfo(size.dtype).tiny)
        return jnp.max(relative, initial=0) / _tree.epsilon(x)

    rates = jax.tree.leaves(jax.tree.map(ulps_moved, *jax.lax.stop_gradient((params, direction))))
    zero = jnp.zeros((), _tree.scalar_dtype(params))
    return positive(1 / functools.reduce(jnp.maximum, rates, zero), 0)


def after_null_step(step_size: jax.Array, params: ArrayTree, direction: ArrayTree) -> jax.Array:
    """A larger step size, after one that moved nothing.

    It goes at once to the least that moves a coordinate, then doubles, since a later link of a
    chain may scale it down. It stops well short of a visible move, since that link may be zero.
    """
    least = smallest_step_size(params, direction)
    grown = jnp.clip(2 * step_size, least, least / _tree.epsilon(params) ** 0.5)
    return positive(jnp.maximum(step_size, grown), step_size).astype(step_size.dtype)


def finite(updates: ArrayTree, params: ArrayTree) -> ArrayTree:
    """``updates`` in the dtypes of ``params``, zero wherever the sum would not be finite."""
    updates = _tree.cast_like(updates, params)
    return jax.tree.map(lambda u, x: jnp.where(jnp.isfinite(x + u), u, 0), updates, params)


def move_within(x: Vec, goal: Vec, lower: Vec, upper: Vec) -> Vec:
    """``goal``, clipped to a point within the bounds that ``apply_updates`` can reach from x.

    x + (bound − x) may round to just outside the bound. The point then stays just inside, from
    where the next step reaches the bound exactly.
    """
    xp = namespace(x)
    # A goal that was meant to be on a bound is put there. Left to rounding, it could be on the
    # bound in one of XLA's copies of this computation, and just inside in another.
    slack = _ON_BOUND * xp.epsilons(xp.widen(x)) * xp.maximum(abs(goal), abs(x))
    at_lower, at_upper = (goal < x) & (goal <= lower + slack), (goal > x) & (goal >= upper - slack)
    step = xp.clip(xp.where(at_lower, lower, xp.where(at_upper, upper, goal)), lower, upper) - x
    reached = xp.move(x, step)
    step = xp.where((reached < lower) | (reached > upper), (1 - xp.epsilons(x)) * step, step)
    return xp.like(xp.clip(xp.move(x, step), lower, upper), x)


def next_momentum_time(time: jax.Array) -> jax.Array:
    """Nesterov's t_{k+1}, which gives the momentum (t_k − 1)/t_{k+1}."""
    return (1 + jnp.sqrt(1 + 4 * time**2)) / 2


def with_momentum(
    momentum: Numeric,
    descent: ArrayTree,
    prev_descent: ArrayTree,
    params: ArrayTree,
    prev_params: ArrayTree,
) -> ArrayTree:
    """Nesterov's step z + β(z − z_prev) − x, where z = x + descent.

    z_prev is rebuilt from the real previous params, since a chain may have changed that step.
    """
    return _tree.apply(
        lambda d, d_prev, x, x_prev: d + momentum * ((x - x_prev) + (d - d_prev)),
        descent,
        prev_descent,
        params,
        prev_params,
    )
