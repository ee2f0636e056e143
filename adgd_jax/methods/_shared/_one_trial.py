"""Backtracking at one trial a step, for the quasi-Newton methods.

A step tries x + td once, and the verdict on that trial sets the next. The direction d may change
between trials, since a rejected one teaches the curvature too. So a rejection does not shrink t: it
bounds the length and the predicted decrease of the next trial, whichever way that points.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax.methods._shared import _steps
from adgd_jax.methods._shared._oracle import Oracle, Point

# Armijo's constant: the share of the predicted decrease that a trial must deliver.
_SUFFICIENT_DECREASE = 1e-4
# A trial must deliver this larger share if f bends less than this power along it. For then f has
# levelled out long before the trial's end, which may lie far out on a plateau.
_LEVEL_DECREASE, _LEVEL_POWER = 0.25, 1.5
# The share of a rejected step that is tried next: its bounds, and its value if f was not finite.
_LEAST_SHARE, _LARGEST_SHARE, _NON_FINITE_SHARE = 1e-3, 0.5, 0.1
# Whatever else happens, the trial after a rejected one is shorter by this factor.
_SHRINKAGE = 0.8
# What 0.1.0 stored after a rejection, where a bound on the length now stands. It means no bound.
_NO_LENGTH_BOUND = 1
# A trial that met a wall steeper than this power teaches nothing about the curvature at its start.
_STEEPEST_POWER = 10.0


class Limits(Protocol):
    """The fields of a state that carry a verdict to the next step."""

    @property
    def next_step_size(self) -> jax.Array:
        """The t to try; but after a rejection, the bound on the length of the trial."""

    @property
    def max_decrease(self) -> jax.Array:
        """After a rejection, the bound on the predicted decrease −t⟨g, d⟩; else zero."""


class Line(NamedTuple):
    """A trial from x to x + s, where s is td as rounding left it.

    Attributes:
        backtracking: Whether the trial before it was rejected.
        step_size: t.
        length: ‖td‖.
        predicted_decrease: −t⟨g, d⟩.
        slope: ⟨g, s⟩.
        curvature: ⟨s, y⟩.
        change: f(x + s) − f(x); +∞ if the trial was not finite.
    """

    backtracking: jax.Array
    step_size: jax.Array
    length: jax.Array
    predicted_decrease: jax.Array
    slope: jax.Array
    curvature: jax.Array
    change: jax.Array


class Verdict(NamedTuple):
    """What follows from a trial.

    Attributes:
        accept: Whether to move there.
        informative: Whether to learn from the pair (s, y).
        restart: Whether to forget the curvature that has been learned.
        rescale: The factor on the scale of H if the trial was not informative.
        damping: The factor that turns y into the curvature over the part of s that was good.
        best_step_size: The t that this curvature calls for.
        next_step_size: See `Limits`.
        max_decrease: See `Limits`.
    """

    accept: jax.Array
    informative: jax.Array
    restart: jax.Array
    rescale: jax.Array
    damping: jax.Array
    best_step_size: jax.Array
    next_step_size: jax.Array
    max_decrease: jax.Array


class Trial(NamedTuple):
    """An evaluated trial.

    Attributes:
        point: Where it led.
        step: td, as it was meant.
        step_size: t.
        s: The step as rounding left it.
        y: The change of the gradient.
        curvature: ⟨s, y⟩.
        verdict: What follows from it.
    """

    point: Point
    step: ArrayTree
    step_size: jax.Array
    s: ArrayTree
    y: ArrayTree
    curvature: jax.Array
    verdict: Verdict


def longest_step_size(limits: Limits) -> jax.Array:
    """The t that the next trial takes, unless a rejection has bounded it further."""
    return jnp.where(limits.max_decrease > 0, 1, limits.next_step_size)


def first_scale(oracle: Oracle, diagonal: ArrayTree) -> jax.Array:
    """The γ of a first trial −γDg.

    That trial has length 1, unless it would then predict a larger decrease than the value and the
    params themselves account for. In small units, length 1 would leap far beyond the solution.
    """
    here = oracle.here
    gradient = here.grad if oracle.face is None else oracle.face.residual
    direction = _tree.apply(jnp.multiply, diagonal, gradient)
    inverse_length = _steps.positive(_tree.divide(1, _tree.norm(direction)), 1)
    sizes = (_tree.apply(jnp.abs, tree) for tree in (gradient, here.params))
    unit = _tree.scale(inverse_length, direction)
    decrease, reach = _tree.vdots((gradient, unit), tuple(sizes))
    reach = jnp.maximum(reach, jnp.abs(here.value))
    return _steps.positive(_share(reach > 0, reach, decrease) * inverse_length, inverse_length)


def attempt(oracle: Oracle, limits: Limits, direction: ArrayTree, fallback: ArrayTree) -> Trial:
    """Evaluates and judges one trial.

    Args:
        oracle: This step's oracle.
        limits: The method's state.
        direction: The quasi-Newton direction.
        fallback: A scaled negative gradient. It takes the place of a ``direction`` that rounding
            has left pointing uphill, and the verdict then asks for a restart.
    """
    here = oracle.smooth(oracle.here)
    slopes = _tree.vdots((here.grad, direction), (here.grad, fallback))
    descends = (slopes[0] < 0) & (slopes[0] > -jnp.inf)
    direction = _tree.where(descends, direction, fallback)
    decrease, length = -jnp.where(descends, slopes[0], slopes[1]), _tree.norm(direction)

    backtracking, max_length = limits.max_decrease > 0, limits.next_step_size
    bound = jnp.minimum(
        _share(backtracking, limits.max_decrease, decrease),
        _share(backtracking & (max_length != _NO_LENGTH_BOUND), max_length, length),
    )
    t = bound * longest_step_size(limits)
    step = _tree.scale(t, direction)
    point = oracle.step(step)

    there = oracle.smooth(point)
    s, y = _tree.subtract(there.params, here.params), _tree.subtract(there.grad, here.grad)
    slope, curvature = _tree.vdots((here.grad, s), (s, y))
    change = oracle.change(here, there)
    line = Line(backtracking, t, t * length, t * decrease, slope, curvature, change)
    verdict = _judge(line, oracle.usable, ~descends, oracle.eps)
    return Trial(point, step, t, s, y, curvature, verdict)


def _share(applies: jax.Array, bound: jax.Array, size: jax.Array) -> jax.Array:
    """min(bound/size, 1) if the bound ``applies``, else 1."""
    binds = applies & (size > bound)
    return jnp.where(binds, bound, 1) / jnp.where(binds, size, 1)


def _judge(line: Line, usable: jax.Array, fell_back: jax.Array, eps: float) -> Verdict:
    """The verdict on a trial from a point that was ``usable``, with values of precision ``eps``."""
    backtracking, t, length, predicted_decrease, slope, curvature, change = line
    descends = usable & (slope < 0) & (change < jnp.inf) & (jnp.abs(curvature) < jnp.inf)
    levels_out = (change > _LEVEL_DECREASE * slope) & (curvature < _LEVEL_POWER * (change - slope))
    accept = descends & (change <= _SUFFICIENT_DECREASE * slope) & ~levels_out
    descends, accept, change = _tree.in_one_kernel((descends, accept, change))
    overshot = descends & ~accept
    power, share = _interpolate(slope, curvature, change, overshot)
    curved = curvature > -_tree.rounding(eps) * slope
    informative = descends & curved & (power > 1) & (power < _STEEPEST_POWER)
    damping = share ** jnp.where(informative, jnp.maximum(power - 2, 0), 0)

    # Rounding can take most of a step away. Then H is too small, unless rejections have made the
    # step this short: then backtracking has failed, and H is at fault.
    lost_to_rounding = usable & ~accept & ~informative & (slope >= -predicted_decrease / 2)
    restart = (lost_to_rounding & backtracking) | (usable & fell_back & ~informative)
    enlarge = lost_to_rounding & ~backtracking & (slope >= 0) & (predicted_decrease > 0)
    rejected = ~accept & ~enlarge & ~(lost_to_rounding & backtracking)

    # A pair corrects H, so the next trial may be twice what the good part of this one was.
    share = jnp.where(informative, jnp.minimum(2 * share, _SHRINKAGE), share)
    info = jnp.finfo(t.dtype)
    max_length, max_decrease = (
        share * jnp.where(size < info.max, size, info.max) for size in (length, predicted_decrease)
    )
    max_length = jnp.where(max_length == _NO_LENGTH_BOUND, 1 - info.eps, max_length)
    bounded = rejected & (max_decrease > 0)
    grown = _steps.positive(_steps.EXPANSION_FACTOR * t, t)
    verdict = Verdict(
        accept=accept,
        informative=informative,
        restart=restart,
        rescale=jnp.where(
            enlarge, _steps.EXPANSION_FACTOR, jnp.where(rejected, jnp.maximum(t, 1), 1)
        ),
        damping=damping,
        best_step_size=-t * slope / (damping * jnp.where(informative, curvature, 1)),
        next_step_size=jnp.where(
            bounded, max_length, jnp.where((accept & ~informative) | enlarge, grown, 1)
        ),
        max_decrease=jnp.where(bounded, max_decrease, 0),
    )
    return _tree.in_one_kernel(verdict)


def _interpolate(
    slope: jax.Array, curvature: jax.Array, change: jax.Array, overshot: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Fits f(x + τs) − f(x) = ⟨g, s⟩τ + cτᵖ to a trial that overshot; gives p and the best τ.

    Unlike a cubic, this is exact on a quartic wall as well as on a parabola. Below p = 2 it takes
    the parabola's τ, or the point where the two tangents cross if that is nearer.
    """
    c = jnp.where(overshot, change - slope, 1)
    descent, power = _tree.in_one_kernel(
        (jnp.where(overshot, -slope, 1) / c, jnp.where(overshot, curvature, 2) / c)
    )
    convex = jnp.maximum(power, 2)
    share = (descent / convex) ** (1 / (convex - 1))
    crossing = 1 - 1 / jnp.where((power > 1) & (power < 2), power, jnp.inf)
    share = jnp.clip(jnp.minimum(share, crossing), _LEAST_SHARE, _LARGEST_SHARE)
    return power, jnp.where(overshot & (share > 0), share, _NON_FINITE_SHARE)
