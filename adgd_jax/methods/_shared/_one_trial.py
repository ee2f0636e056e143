"""Backtracking at one trial a step, for the quasi-Newton methods.

A step tries x + td once, and the verdict on that trial sets the next. The direction d may change
between trials, since a rejected one teaches the curvature too. So a rejection does not shrink t: it
bounds the length and the predicted decrease of the next trial, whichever way that points.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.methods._shared import _points, _steps
from adgd_jax.methods._shared._points import Point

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
    def next_step_size(self) -> Scalar:
        """The t to try; but after a rejection, the bound on the length of the trial."""

    @property
    def max_decrease(self) -> Scalar:
        """After a rejection, the bound on the predicted decrease −t⟨g, d⟩; else zero."""


class Proposal(NamedTuple):
    """A trial, before it is evaluated.

    Attributes:
        step: td.
        step_size: t.
        length: ‖td‖.
        predicted_decrease: −t⟨g, d⟩.
        backtracking: Whether the trial before it was rejected.
        fell_back: Whether d is the scaled gradient, as the method's direction led uphill.
    """

    step: Vec
    step_size: Scalar
    length: Scalar
    predicted_decrease: Scalar
    backtracking: Scalar
    fell_back: Scalar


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

    accept: Scalar
    informative: Scalar
    restart: Scalar
    rescale: Scalar
    damping: Scalar
    best_step_size: Scalar
    next_step_size: Scalar
    max_decrease: Scalar


class Trial(NamedTuple):
    """An evaluated trial.

    Attributes:
        s: The step as rounding left it.
        y: The change of the gradient.
        curvature: ⟨s, y⟩.
        verdict: What follows from it.
    """

    s: Vec
    y: Vec
    curvature: Scalar
    verdict: Verdict


def longest_step_size(limits: Limits) -> Scalar:
    """The t that the next trial takes, unless a rejection has bounded it further."""
    xp = namespace(limits.max_decrease)
    return xp.where(limits.max_decrease > 0, 1, limits.next_step_size)


def first_scale(here: Point, diagonal: Vec) -> Scalar:
    """The γ of a first trial −γDg.

    That trial has length 1, unless it would then predict a larger decrease than the value and the
    params themselves account for. In small units, length 1 would leap far beyond the solution.
    """
    xp = namespace(diagonal)
    x, gradient = xp.widen((here.params, here.grad))
    direction = diagonal * gradient
    inverse_length = _steps.positive(xp.divide(1, xp.norm(direction)), 1)
    decrease, reach = xp.dots((gradient, inverse_length * direction), (abs(gradient), abs(x)))
    reach = xp.maximum(reach, abs(here.value))
    return _steps.positive(_share(reach > 0, reach, decrease) * inverse_length, inverse_length)


def propose(gradient: Vec, limits: Limits, direction: Vec, fallback: Vec) -> Proposal:
    """The next trial.

    Args:
        gradient: g.
        limits: The method's state.
        direction: The quasi-Newton direction.
        fallback: A scaled negative gradient. It takes the place of a ``direction`` that rounding
            has left pointing uphill, and the verdict then asks for a restart.
    """
    xp = namespace(direction)
    slopes = xp.dots((gradient, direction), (gradient, fallback))
    descends = (slopes[0] < 0) & (slopes[0] > -math.inf)
    direction = xp.select(descends, direction, fallback)
    decrease, length = -xp.where(descends, slopes[0], slopes[1]), xp.norm(direction)

    backtracking, max_length = limits.max_decrease > 0, limits.next_step_size
    bound = xp.minimum(
        _share(backtracking, limits.max_decrease, decrease),
        _share(backtracking & (max_length != _NO_LENGTH_BOUND), max_length, length),
    )
    t = bound * longest_step_size(limits)
    return Proposal(t * direction, t, t * length, t * decrease, backtracking, ~descends)


def judge(proposal: Proposal, here: Point, there: Point, usable: Scalar, eps: float) -> Trial:
    """The trial from a point that was ``usable``, with values of precision ``eps``."""
    xp = namespace(proposal.step)
    s, y = (xp.widen(there[i]) - xp.widen(here[i]) for i in (0, 2))
    slope, end_slope, curvature = xp.dots((here.grad, s), (there.grad, s), (s, y))
    change = _points.change(here, there, eps, (slope, end_slope))
    return Trial(s, y, curvature, _verdict(proposal, slope, curvature, change, usable, eps))


def _share(applies: Scalar, bound: Scalar, size: Scalar) -> Scalar:
    """min(bound/size, 1) if the bound ``applies``, else 1."""
    xp, binds = namespace(size), applies & (size > bound)
    return xp.where(binds, bound, 1) / xp.where(binds, size, 1)


def _verdict(
    proposal: Proposal, slope: Scalar, curvature: Scalar, change: Scalar, usable: Scalar, eps: float
) -> Verdict:
    """The verdict, from ⟨g, s⟩, ⟨s, y⟩ and the change of f, which is +∞ if f was not finite."""
    xp = namespace(slope)
    _, t, length, predicted_decrease, backtracking, fell_back = proposal
    descends = usable & (slope < 0) & (change < math.inf) & (abs(curvature) < math.inf)
    levels_out = (change > _LEVEL_DECREASE * slope) & (curvature < _LEVEL_POWER * (change - slope))
    accept = descends & (change <= _SUFFICIENT_DECREASE * slope) & ~levels_out
    descends, accept, change = xp.fused((descends, accept, change))
    overshot = descends & ~accept
    power, share = _interpolate(slope, curvature, change, overshot)
    curved = curvature > -_tree.rounding(eps) * slope
    informative = descends & curved & (power > 1) & (power < _STEEPEST_POWER)
    damping = share ** xp.where(informative, xp.maximum(power - 2, 0), 0)

    # Rounding can take most of a step away. Then H is too small, unless rejections have made the
    # step this short: then backtracking has failed, and H is at fault.
    lost_to_rounding = usable & ~accept & ~informative & (slope >= -predicted_decrease / 2)
    restart = (lost_to_rounding & backtracking) | (usable & fell_back & ~informative)
    enlarge = lost_to_rounding & ~backtracking & (slope >= 0) & (predicted_decrease > 0)
    rejected = ~accept & ~enlarge & ~(lost_to_rounding & backtracking)

    # A pair corrects H, so the next trial may be twice what the good part of this one was.
    share = xp.where(informative, xp.minimum(2 * share, _SHRINKAGE), share)
    info = np.finfo(t.dtype)
    max_length, max_decrease = (
        share * xp.where(size < info.max, size, info.max) for size in (length, predicted_decrease)
    )
    max_length = xp.where(max_length == _NO_LENGTH_BOUND, 1 - info.eps, max_length)
    bounded = rejected & (max_decrease > 0)
    grown = _steps.positive(_steps.EXPANSION_FACTOR * t, t)
    verdict = Verdict(
        accept=accept,
        informative=informative,
        restart=restart,
        rescale=xp.where(enlarge, _steps.EXPANSION_FACTOR, xp.where(rejected, xp.maximum(t, 1), 1)),
        damping=damping,
        best_step_size=-t * slope / (damping * xp.where(informative, curvature, 1)),
        next_step_size=xp.where(
            bounded, max_length, xp.where((accept & ~informative) | enlarge, grown, 1)
        ),
        max_decrease=xp.where(bounded, max_decrease, 0),
    )
    return xp.fused(verdict)


def _interpolate(
    slope: Scalar, curvature: Scalar, change: Scalar, overshot: Scalar
) -> tuple[Scalar, Scalar]:
    """Fits f(x + τs) − f(x) = ⟨g, s⟩τ + cτᵖ to a trial that overshot; gives p and the best τ.

    Unlike a cubic, this is exact on a quartic wall as well as on a parabola. Below p = 2 it takes
    the parabola's τ, or the point where the two tangents cross if that is nearer.
    """
    xp = namespace(slope)
    c = xp.where(overshot, change - slope, 1)
    descent, power = xp.fused(
        (xp.where(overshot, -slope, 1) / c, xp.where(overshot, curvature, 2) / c)
    )
    convex = xp.maximum(power, 2)
    share = (descent / convex) ** (1 / (convex - 1))
    crossing = 1 - 1 / xp.where((power > 1) & (power < 2), power, math.inf)
    share = xp.clip(xp.minimum(share, crossing), _LEAST_SHARE, _LARGEST_SHARE)
    return power, xp.where(overshot & (share > 0), share, _NON_FINITE_SHARE)
