"""The verdict on the point where Newton's steps have ended, with its cause."""

from typing import NamedTuple

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.methods.newton import _model
from adgd_jax.solver.loop import look, probes
from adgd_jax.solver.loop import watch as watching
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.loop.evidence import Levels, levels_at
from adgd_jax.solver.loop.finish import Search
from adgd_jax.solver.loop.state import Run
from adgd_jax.solver.loop.surface import Surface

# After so many turns of Newton's method without a gain, a point must be lower by more than the
# tolerated noise to reopen the run. After twice as many, the run is held by a plateau.
_MOST_FRUITLESS = 3
# The dtype cannot resolve a minimum if rounding the params costs this share of the loss.
_TOO_COARSE = 1e-3
# A gain of this many times the rounding is not hidden by that.
_FAR_BEYOND = 40


class Verdict(NamedTuple):
    """What the point is.

    Attributes:
        passes: Whether it is a minimum.
        reopens: Whether the run goes on from a better point.
        better: That point.
        cause: A `Cause`.
        concerned: The entries, in reals, that it concerns.
        tol: The residual that rounding explains.
        fruitless: The turns of Newton's method since the value last fell.
        evals: The evaluations that the verdict took.
    """

    passes: Scalar
    reopens: Scalar
    better: Vec
    cause: Scalar
    concerned: Vec
    tol: Scalar
    fruitless: Scalar
    evals: Scalar


def reach(surface: Surface, run: Run, search: Search) -> Verdict:
    """The verdict. Only a point that has settled is looked around."""
    problem, xp, point, model = surface.problem, namespace(run.steps), run.point, search.model
    here, precision, path = surface.point(point), surface.precision(point), run.path
    levels = levels_at(problem, run, model, here, precision)
    gained = point.value < run.judged_value - watching.NEGLIGIBLE * levels.scale
    fruitless = xp.where(gained, 0, run.fruitless + 1)
    least = xp.minimum(_model.ROUNDINGS * search.noise, levels.tolerated)
    least = xp.where(fruitless < _MOST_FRUITLESS, least, levels.tolerated + levels.last_digit)
    # Noise can hide the slope of a valley that the run has followed all the way from its start.
    anchor = xp.select(search.evidence.idle > 1, *map(surface.real, (problem.x0, path.anchor)))
    site = probes.Site(point, model, surface.real(path.extent), anchor, levels, least)
    found = look.look_around(surface, site, search.has_settled)
    reopens = found.has_better & (fruitless < 2 * _MOST_FRUITLESS)
    is_plateau, flat = found.is_plateau | found.has_better, surface.flags(found.flat, path.extent)

    x, x0 = abs(xp.to_real(point.params)), abs(xp.to_real(problem.x0))
    has_underflowed = (abs(point.value) < xp.tinies(point.value) ** 0.5) & (point.value != 0)
    runs_off = found.runs_off | (is_plateau & xp.some(flat & (x > 2 * x0)))
    runs_off |= has_underflowed & xp.some(watching.grown(path, point.params))

    errors, lengths = precision.params * here.params, model.lengths(here.params)
    cost = _model.rounding_cost(model, errors)
    size = abs(here.value) + abs(xp.dot(lengths, model.curvatures * lengths))
    noise, evals = probes.decrement_noise(surface, site, found.is_shallow & ~reopens)
    is_coarse = (cost > _TOO_COARSE * size) | (
        noise > 4 * watching.NEGLIGIBLE * levels.scale + cost
    )
    # Beside a direction that is barely resolved, a flat one may be merely shallower still.
    is_coarse |= xp.some(found.flat) & found.is_shallow & (levels.scale > levels.rounding)

    fault = xp.where(is_plateau, 0, found.fault)
    cause = xp.where(is_coarse, Cause.PRECISION.value, Cause.FLAT.value * xp.some(found.flat))
    cause = xp.where(
        search.has_settled, xp.where(fault > 0, fault, cause), _why_not(search, levels)
    )
    return Verdict(
        passes=search.has_settled & ~(runs_off | is_plateau | is_coarse | (fault > 0)),
        reopens=reopens,
        better=surface.reach(point, here.clip(here.params + found.step)),
        cause=xp.where(runs_off, Cause.RUN_OFF.value, cause),
        concerned=flat,
        tol=point.residual + xp.norm(model.roots * (model.roots * errors)),
        fruitless=fruitless,
        evals=found.evals + evals,
    )


def _why_not(search: Search, levels: Levels) -> Scalar:
    """Why the point has not settled: by the trials, or else by what is left beyond rounding."""
    xp, (decrement, _, fault) = namespace(search.trials), search.evidence
    is_noise = search.is_on_kink | (search.has_failed & (decrement > _FAR_BEYOND * levels.rounding))
    cause = xp.where(is_noise, Cause.NOISE.value, Cause.PRECISION.value * search.has_failed)
    return xp.where(search.has_failed & (fault > 0), fault, cause)
