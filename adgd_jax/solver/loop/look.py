"""A look at the values around a point without slope, where its model cannot vouch for it.

One step along all axes at once checks the model. Then each axis gets a `ladder` of values both ways
if its curvature is negative, or slight and not borne out by that step. Last come `samples` off
the axes. A lower value reopens the run. Otherwise the shape tells what the flat region is:

- With a wall on both sides, or on neither, it is a valley of minima: the model is redundant.
- So it is with one wall that starts abruptly and is convex, as a hinge does.
- A wall that fades out as eˣ does, or levels off, marks a plateau. That is no minimum.
"""

import math
from typing import Any, NamedTuple

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.methods.newton import _model
from adgd_jax.solver.loop import ladder, probes, samples
from adgd_jax.solver.loop.evidence import Levels
from adgd_jax.solver.loop.ladder import PLAIN, Ladder, Line
from adgd_jax.solver.loop.probes import Site
from adgd_jax.solver.loop.surface import Surface

# How many times its own size a parameter is moved: along a valley, and if it has no effect at all.
_NEAR, _FAR = 16, 1e6
# An entry with less than this share of an axis is not named with it.
_LEAST_SHARE = 0.01


class Findings(NamedTuple):
    """What the look has found.

    Attributes:
        step: The step to a better point, in real coordinates.
        has_better: Whether there is one.
        fault: The `Cause` if the values do not follow from the slopes.
        flat: The entries that the loss does not determine.
        is_plateau: Whether the point is on a plateau.
        runs_off: Whether it has travelled along a flat axis, away from a wall.
        has_wall: Whether the loss rises anywhere along a flat axis.
        is_shallow: Whether a curvature is real, though less than the rounding of its terms.
        evals: The evaluations that it took.
    """

    step: Vec
    has_better: Scalar
    fault: Scalar
    flat: Vec
    is_plateau: Scalar
    runs_off: Scalar
    has_wall: Scalar
    is_shallow: Scalar
    evals: Scalar


class _Axis(NamedTuple):
    """What is known of an axis before any look; or of all axes, with an entry for each.

    Attributes:
        row: The axis.
        sign: That of its direction away from zero.
        curvature: The model's.
        span: The length over which the params change by their own size.
        plain: The length at which the curvature shows plainly in the values.
        reach: The longest length to try.
        to_start: The length that leads back to where the run began.
        is_suspect: Whether the curvature is too slight to trust, and has not been borne out.
        is_ignored: Whether it would be faint even if no terms cancelled.
        may_be_flat: Whether it is negative or slight, as along a curved valley.
        is_shallow: Whether it is below the rounding of its terms.
        is_held: Whether it leads across the face of a coupled operator, which holds the point.
        has_travelled: Whether the run has gone far out along it since the last significant gain.
    """

    row: Vec
    sign: Vec
    curvature: Vec
    span: Vec
    plain: Vec
    reach: Vec
    to_start: Vec
    is_suspect: Vec
    is_ignored: Vec
    may_be_flat: Vec
    is_shallow: Vec
    is_held: Vec
    has_travelled: Vec


def look_around(surface: Surface, site: Site, is_due: Scalar) -> Findings:
    """The findings, if the look ``is_due``."""
    xp, model, levels = namespace(site.extent), site.model, site.levels
    here, precision = surface.point(site.origin), surface.precision(site.origin)
    sizes, no = _model.typical_sizes(here, precision, site.extent), xp.asarray(False)
    axes, check = _survey(surface, site, sizes, is_due)
    is_zero = (here.value >= 0) & (here.value <= levels.rounding)

    def one_side(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        todo, is_second, first, found = carry
        index = xp.dense.argmin(xp.where(todo, axes.curvature, math.inf))
        axis = _Axis._make(xp.read(field, index) for field in axes)
        step, side = _climb(surface, site, axis, is_second, first)
        found = xp.when(
            is_second, lambda found: _read(found, axis, first, side, levels, is_zero), found
        )
        found = found._replace(step=step, has_better=side.best > 0, evals=found.evals + side.evals)
        todo &= ~(is_second & (xp.dense.arange(len(todo)) == index))
        return xp.like((todo, ~is_second, side, found), carry)

    nothing = Findings(
        check.step, check.is_lower, check.fault, sizes < 0, no, no, no, no, check.evals
    )
    start = is_due & axes.is_suspect, no, ladder.blank(0 * model.error), nothing
    found = xp.while_loop(lambda c: xp.some(c[0]) & ~c[3].has_better, one_side, start)[3]
    spans = xp.where(axes.is_suspect & axes.may_be_flat & ~axes.is_held, _NEAR * axes.span, 0)
    region = samples.Region(spans, found.flat, sizes, found.has_wall)
    seen = samples.take(surface, site, region, ~found.has_better)
    found = found._replace(
        step=xp.select(seen.has_better, seen.step, found.step),
        has_better=found.has_better | seen.has_better,
        is_plateau=found.is_plateau | seen.is_plateau,
        evals=found.evals + seen.evals,
    )

    # Nothing is better than an exact fit. On a tail the loss can be zero too, by underflow, but
    # then no parameter costs anything to round.
    cost = _model.rounding_cost(model, precision.params * sizes)
    may_fail = ~(is_zero & (cost > xp.tinies(here.value)))
    # With no wall and no curvature in sight, nothing shows a minimum.
    is_blank = xp.every(axes.is_ignored & axes.is_suspect & ~axes.is_held) & xp.every(model.free)
    is_blank &= is_due & ~found.has_wall
    return found._replace(
        flat=found.flat | is_blank,
        is_plateau=(found.is_plateau & may_fail) | is_blank,
        runs_off=found.runs_off & may_fail,
    )


def _survey(surface: Surface, site: Site, sizes: Vec, is_due: Scalar) -> tuple[_Axis, probes.Check]:
    """All axes, and the check of the model."""
    xp, model, curvatures = namespace(sizes), site.model, site.model.curvatures
    here, precision = surface.point(site.origin), surface.precision(site.origin)
    spans = model.along_axes(model.scale * sizes)
    rounding = model.along_axes(model.roots * precision.params * abs(here.params))
    noise = _model.noise_from(rounding**2, here, precision)
    signs = xp.like(xp.where(model.lengths(here.params) < 0, -1, 1), spans)
    check = probes.check_model(surface, site, signs, noise, is_due)

    cancels, is_held = model.cancels(precision), spans < 0
    if surface.problem.coupled is not None:
        is_held = xp.project(model.axes**2, surface.real(surface.problem.coupled) * 1.0) > 0.5
    faint = PLAIN**2 * noise + precision.value**0.5 * abs(here.value)
    is_suspect = ~check.holds & (cancels | (curvatures * spans * spans <= faint)) & (spans > 0)
    is_ignored = model.gross * spans * spans <= faint
    plain = xp.sqrt(xp.divide(2 * PLAIN * noise, abs(curvatures), math.inf))
    reach = xp.where(is_ignored, _FAR * spans, xp.clip(plain, _NEAR * spans, _FAR * spans))
    axes = _Axis(
        row=model.axes,
        sign=signs,
        curvature=curvatures,
        span=spans,
        plain=plain,
        reach=xp.where(model.doubtful, reach, xp.maximum(reach, plain)),
        to_start=signs * model.lengths(surface.real(surface.problem.x0) - here.params),
        is_suspect=is_suspect & (~is_held | (curvatures < -model.error)),
        is_ignored=is_ignored,
        may_be_flat=curvatures <= precision.grad**0.25 * model.gross,
        is_shallow=curvatures < precision.value * model.gross,
        is_held=is_held,
        has_travelled=3 * signs * model.lengths(here.params - site.anchor) > spans,
    )
    return axes, check


def _climb(
    surface: Surface, site: Site, axis: _Axis, is_second: Scalar, first: Ladder
) -> tuple[Vec, Ladder]:
    """The step to any better point, and the ladder: away from zero, or after that towards it."""
    xp, model, here = namespace(site.extent), site.model, surface.point(site.origin)
    side = xp.like(xp.where(is_second, -1, 1), axis.sign)
    direction = xp.like(side * axis.sign * axis.row / model.scale, axis.row)
    start = xp.where(axis.is_ignored & (side * axis.to_start > 0), abs(axis.to_start), math.inf)
    reach = axis.reach
    if here.lower is not None:  # The middle of the box is as telling as the start.
        to_edge = here.clip(here.params + reach * direction) - here.params
        room = abs(xp.dot(axis.row, model.scale * to_edge))
        is_boxed = axis.is_ignored & (room < reach / 2)
        start, reach = xp.select(is_boxed, (xp.minimum(start, room / 2), room), (start, reach))
    least = xp.where(axis.is_ignored, 0, site.least)
    bisects = axis.is_ignored | (is_second & first.is_level_to(_NEAR * axis.span))
    line = Line(axis.curvature, axis.plain, start, axis.span, reach, least, bisects)
    found = ladder.climb(line, lambda t: probes.probe(surface, site, t * direction)[0])
    return found.best * direction, found


def _read(
    found: Findings, axis: _Axis, outer: Ladder, inner: Ladder, levels: Levels, is_zero: Scalar
) -> Findings:
    """The findings, with what the ladders on the two sides of an axis show."""
    near = _NEAR * axis.span

    def has_wall(side: Ladder) -> Scalar:
        # Along an axis that moves entries that matter, noise can look like a low wall.
        is_high = axis.is_ignored | side.is_tail | (side.rise > levels.tolerated)
        return (side.wall < math.inf) & (side.rise < math.inf) & is_high

    def marks_plateau(side: Ladder, opposite: Ladder) -> Scalar:
        is_one_sided = opposite.is_level_to(near) & ~side.is_level_to(near)
        levels_off = side.is_concave & has_wall(side) & ~is_zero
        return (side.is_tail | levels_off) & (axis.is_ignored | is_one_sided)

    is_real = outer.is_quadratic | inner.is_quadratic
    is_in_doubt = ~(is_real | (outer.is_kink & inner.is_kink) | axis.is_held)
    is_flat = is_in_doubt & axis.may_be_flat
    is_plateau = is_in_doubt & (marks_plateau(outer, inner) | marks_plateau(inner, outer))
    is_even = (outer.rise > 0) & (abs(outer.rise - inner.rise) < outer.rise / 10)  # Noise is not.
    is_behind = has_wall(inner) | (inner.rise == math.inf)
    runs_off = is_in_doubt & axis.has_travelled & is_behind & (is_flat | outer.is_level_to(near))
    return found._replace(
        flat=found.flat | ((is_flat | is_plateau | runs_off) & (abs(axis.row) > _LEAST_SHARE)),
        is_plateau=found.is_plateau | is_plateau,
        runs_off=found.runs_off | runs_off,
        has_wall=found.has_wall | has_wall(outer) | has_wall(inner) | is_even,
        is_shallow=found.is_shallow | (is_real & axis.is_shallow),
    )
