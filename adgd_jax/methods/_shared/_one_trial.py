"""What `osgm_lbfgs` has in place of a line search: a verdict on one trial, which sets the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adgd_jax import _tree
from adgd_jax.methods._shared import _steps

# Armijo's constant: the share of the decrease that the slope promises which a trial must deliver.
_SUFFICIENT = 1e-4
# The share of a rejected step that is tried next: its bounds, and its value if f was not finite.
_LEAST_SHARE, _LARGEST_SHARE, _RETREAT = 1e-3, 0.5, 0.1
# A trial that met a wall steeper than this power teaches nothing about the curvature at its start.
_STEEPEST_POWER = 10.0


class Line(NamedTuple):
    """A trial from x to x + s, where s is −tHg as rounding left it.

    Attributes:
        proposal: The t that the last verdict proposed.
        step_size: t.
        promise: ⟨g, Hg⟩.
        slope: ⟨g, s⟩.
        curvature: ⟨s, y⟩.
        change: f(x + s) − f(x); +∞ if the trial was not finite.
    """

    proposal: jax.Array
    step_size: jax.Array
    promise: jax.Array
    slope: jax.Array
    curvature: jax.Array
    change: jax.Array


class Verdict(NamedTuple):
    """What follows from a trial.

    Attributes:
        accept: Whether to move there.
        informative: Whether to learn from the pair (s, y).
        restart: Whether to empty the memory.
        enlarge: Whether γ must grow for the step to move anything.
        softening: The factor that turns y into the curvature over the part of s that was good.
        best_step_size: The t that this curvature calls for.
        next_step_size: The next t.
        max_decrease: A bound on the next t⟨g, Hg⟩; zero for none.
    """

    accept: jax.Array
    informative: jax.Array
    restart: jax.Array
    enlarge: jax.Array
    softening: jax.Array
    best_step_size: jax.Array
    next_step_size: jax.Array
    max_decrease: jax.Array


def step_size(proposal: jax.Array, max_decrease: jax.Array, promise: jax.Array) -> jax.Array:
    """t, from the last verdict and this step's ⟨g, Hg⟩."""
    capped = (max_decrease > 0) & (proposal * promise > max_decrease)
    return jnp.where(capped, max_decrease, proposal) / jnp.where(capped, promise, 1)


def judge(line: Line, usable: jax.Array, eps: float) -> Verdict:
    """The verdict on a trial from a point that was ``usable``, with values of precision ``eps``.

    A pair that is learned from corrects H, so t returns to 1; after a rejection the next trial,
    whichever way it points, may promise twice what the good part of this one did. Without a pair
    the direction stays, and t alone must change.
    """
    _, t, promise, slope, curvature, change = line
    descends = usable & (slope < 0) & (change < jnp.inf) & (jnp.abs(curvature) < jnp.inf)
    accept = descends & (change <= _SUFFICIENT * slope)
    descends, accept, change = _tree.together((descends, accept, change))
    overshot = descends & ~accept
    power, share = _interpolate(slope, curvature, change, overshot)
    curved = curvature > -(eps**0.75) * slope
    informative = descends & curved & (power > 1) & (power < _STEEPEST_POWER)
    softening = share ** jnp.where(informative, jnp.maximum(power - 2, 0), 0)

    # Rounding can spoil a step, or leave nothing of it. Then γ is too small, unless rejections have
    # made the step this short: then H is at fault, as it is if it points uphill.
    spoilt = usable & ~accept & ~informative & (slope >= -t * promise / 2)
    restart = (spoilt & (line.proposal < 1)) | (usable & ~(promise > 0) & ~informative)
    enlarge = spoilt & ~restart & (slope >= 0)
    factor = jnp.where(accept, _steps.BLIND_GROWTH, share)
    verdict = Verdict(
        accept=accept,
        informative=informative,
        restart=restart,
        enlarge=enlarge,
        softening=softening,
        best_step_size=-t * slope / (softening * jnp.where(informative, curvature, 1)),
        next_step_size=jnp.where(
            informative | restart | enlarge, 1, _steps.positive(factor * t, t)
        ),
        max_decrease=jnp.where(informative & overshot, -2 * share * slope, 0),
    )
    return _tree.together(verdict)


def _interpolate(
    slope: jax.Array, curvature: jax.Array, change: jax.Array, overshot: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Fits f(x + τs) − f(x) = ⟨g, s⟩τ + cτᵖ to a trial that overshot; gives p and the best τ.

    Unlike a cubic, this is exact on a quartic wall as well as on a parabola. Below p = 2 it takes
    the parabola's τ, or the point where the two tangents cross if that is nearer.
    """
    c = jnp.where(overshot, change - slope, 1)
    descent, power = _tree.together(
        (jnp.where(overshot, -slope, 1) / c, jnp.where(overshot, curvature, 2) / c)
    )
    convex = jnp.maximum(power, 2)
    share = (descent / convex) ** (1 / (convex - 1))
    crossing = 1 - 1 / jnp.where((power > 1) & (power < 2), power, jnp.inf)
    share = jnp.clip(jnp.minimum(share, crossing), _LEAST_SHARE, _LARGEST_SHARE)
    return power, jnp.where(overshot & (share > 0), share, _RETREAT)
