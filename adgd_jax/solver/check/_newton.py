"""The second test: is the Newton step small?

A gradient at the level of rounding can still hide a large error along a flat direction. The Newton
step estimates that error, and `_conjugate` finds it: all of it on a small problem, and on a large
one as much as a fraction of the run's cost allows. This module decides when to stop looking,
whether to try the step, and the verdict.
"""

import jax
import jax.numpy as jnp
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax.solver.check import _conjugate
from adgd_jax.solver.check._conjugate import Direction, Norm
from adgd_jax.solver.check._site import Site
from adgd_jax.solver.check._state import Check, NewtonState, Phase, count_true, select_phase
from adgd_jax.solver.objective import Iterate

# A check may spend this many probes here, and one more for each `_STEPS_PER_PROBE` steps taken.
_BASE_PROBES, _STEPS_PER_PROBE, _MAX_PROBES = 2, 8, 24
# That budget is divided by this once the residual is down to rounding.
_BUDGET_REDUCTION = 6
# Params that drifted by this fraction, while the value stayed level, were diverging.
_DIVERGENT_DRIFT = 0.1
# The factor by which a move that raises the value is shortened.
_BACKTRACKING_FACTOR = 1 / 8


def target_error(site: Site) -> float:
    """The relative error above which the Newton step is tried: √ε, where f starts to show it."""
    return float(site.eps**0.5)


def largest_error(site: Site) -> float:
    """The relative error that passes if rounding allows no better: 5e-3 in float32, else 6e-6."""
    return float(site.eps ** (1 / 3))


def after_probe(site: Site, check: Check, s: ArrayTree, y: ArrayTree) -> Check:
    """Takes in the secant pair (s, y), and asks for another, for a move, or for neither."""
    norm = Norm(site, check.gradient)
    direction = _conjugate.measure(site, check.newton, norm, s, y)
    state = _conjugate.update(site, check, norm, direction)
    check = check._replace(newton=state)

    # Along a flat direction there is no Newton step, so a long one shows whether f falls.
    long_step = _long_step_size(site, norm, direction)
    sloped = direction.flat & (jnp.abs(direction.slope * long_step) > site.value_noise(check))
    descends = sloped | (direction.flat & direction.negative)
    move = _tree.where(descends, _tree.scale(long_step, direction.s), state.step)
    move = _tree.scale(1 / jnp.maximum(norm.relative(move), 1), move)  # No longer than x itself.
    moves = (state.error > target_error(site)) | descends | state.unresolved

    drift = _drift(site, check)
    following = _conjugate.next_direction(site, check, norm, drift, direction.y)
    length = norm(following)
    continues = _may_continue(site, check, norm, direction.flat, descends)
    continues &= (length > 0) & (length < jnp.inf)
    next_probe = _tree.scale(_tree.divide(norm.of_probe, length), following)

    verdict = _verdict(site, state, sloped, norm.relative(drift))
    return check._replace(
        phase=select_phase((continues, Phase.CURVATURE), (moves, Phase.MOVE), default=verdict),
        fallback=verdict,
        offset=_tree.cast_like(_tree.where(continues, next_probe, move), site.x),
    )


def _long_step_size(site: Site, norm: Norm, direction: Direction) -> jax.Array:
    """The multiple of s that leads downhill by ε^⅛ of x: 14% in float32, and 1% in float64."""
    downhill = jnp.where(direction.slope > 0, -1, 1)
    return downhill * _tree.divide(site.eps**0.125, norm.relative(direction.s))


def _drift(site: Site, check: Check) -> ArrayTree:
    """How far each entry with a signal has moved since the last significant decrease of f."""

    def of_leaf(x: jax.Array, anchor: jax.Array, signal: jax.Array) -> jax.Array:
        return jnp.where(signal > 0, x - anchor, 0)

    return jax.tree.map(of_leaf, site.x, site.anchor, check.gradient.signal)


def _may_continue(
    site: Site, check: Check, norm: Norm, flat: jax.Array, descends: jax.Array
) -> jax.Array:
    """Whether another direction can tell more, and is within the budget."""
    iteration = check.newton.iteration
    dimension = count_true(jax.tree.map(lambda signal: signal > 0, check.gradient.signal))
    # After a flat direction the residual would lead to the same one again, unless it was the
    # drift, which comes second.
    informative = (~flat | ((iteration == 2) & ~descends)) & (iteration < dimension)
    return informative & (iteration <= _probe_budget(site, check, norm))


def _probe_budget(site: Site, check: Check, norm: Norm) -> jax.Array:
    """How many directions to measure after the first: more if the residual leaves more to find."""
    residual, gradient = jax.tree.map(jnp.abs, check.newton.residual), check.gradient
    usual = _BASE_PROBES + site.steps // _STEPS_PER_PROBE
    # Below one rounding of x, only a long run suggests that there is more to find.
    remaining = _tree.vdot(residual, jax.tree.map(jnp.abs, gradient.s))
    at_rounding = remaining <= site.relative_step * norm.of_probe
    budget = jnp.where(at_rounding, 1 + usual // _BUDGET_REDUCTION, usual)
    # Where large terms cancel, as with uncentred features, even that can hide a real decrease.
    largest_ratio = _tree.largest(jax.tree.map(_tree.divide, residual, gradient.signal))
    possible_decrease = largest_ratio * norm(site.typical)
    may_decrease = possible_decrease > _conjugate.DECREASE_TO_NOISE * site.value_noise(check)
    budget = jnp.where(may_decrease, jnp.maximum(usual, _conjugate.MEMORY), budget)
    return jnp.minimum(budget, _MAX_PROBES)


def _verdict(
    site: Site, state: NewtonState, sloped: jax.Array, relative_drift: jax.Array
) -> jax.Array:
    """The phase that follows unless a move finds a better point. ``BRACKET`` is a pass."""
    # Noise makes the estimate vary, and a run must not pass just by being checked often enough.
    allowed = jnp.where(site.saw_large_error, target_error(site), largest_error(site))
    accurate = (state.error <= allowed) & ~sloped & ~state.unresolved
    diverging = state.flat & (relative_drift > _DIVERGENT_DRIFT)
    return select_phase((diverging, Phase.PLATEAU), (accurate, Phase.BRACKET), default=Phase.FAILED)


def after_move(site: Site, check: Check, probe: Iterate) -> Check:
    """Accepts the probe if it is better, backtracks, or goes on to ``check.fallback``."""
    s, y = site.secant_pair(probe)
    slope, curvature = _tree.vdots((site.residual, s), (s, y))
    change, noise = site.value_change(probe), site.value_noise(check)
    # The only move before the first direction is the gradient test's, which sets entries to zero.
    to_zero = check.newton.iteration == 0
    # Where the values tie, the quadratic model decides. But a point that has passed stays.
    wins_tie = to_zero | ((slope + curvature / 2 < 0) & (check.fallback == Phase.FAILED))
    no_higher = change <= noise
    better = probe.finite & ((change < -noise) | (no_higher & wins_tie))
    shorter_length = _BACKTRACKING_FACTOR * Norm(site, check.gradient).relative(check.offset)
    backtracks = ~to_zero & ~no_higher & (shorter_length > target_error(site))
    return check._replace(
        phase=select_phase((better, Phase.MOVED), (backtracks, Phase.MOVE), default=check.fallback),
        offset=_tree.cast_like(_tree.scale(_BACKTRACKING_FACTOR, check.offset), site.x),
    )
