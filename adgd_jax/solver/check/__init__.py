"""The default stop: a few evaluations near a point tell whether it is as good as rounding allows.

A point must pass three tests, each in its own module: `_gradient`, `_newton` and `_plateau`. They
run as one state machine that takes one evaluation at a time, so the loss is compiled once for all.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from adgd_jax import _tree
from adgd_jax.solver.check import _gradient, _newton, _plateau
from adgd_jax.solver.check._state import Check, Phase, Site

__all__ = ["Check", "Phase", "Site", "advance", "begin", "doubts", "tolerance", "unfinished"]


def begin(site: Site) -> Check:
    """A check before its first probe."""
    gradient, offset = _gradient.start(site)
    return Check(
        phase=jnp.int32(Phase.NEAR),
        offset=offset,
        otherwise=jnp.int32(Phase.PASSED),
        probe=site.point,
        evals=jnp.int32(0),
        gradient=gradient,
        newton=_newton.empty(site),
        scan=_plateau.empty(site),
    )


def unfinished(check: Check) -> jax.Array:
    """Whether the verdict is still open."""
    return check.phase < Phase.PASSED


def advance(site: Site, check: Check) -> Check:
    """Makes one probe, and takes in what it shows."""
    probe = site.objective.evaluate(site.displaced(check.offset))
    was, check = check.phase, check._replace(probe=probe, evals=check.evals + 1)
    branches = (
        lambda: _gradient.after_near(site, check, probe),
        lambda: _gradient.after_far(site, check, probe),
        lambda: check,
        lambda: _newton.after_move(site, check, probe),
        lambda: _plateau.after_side(site, check, probe),
        lambda: _plateau.after_probe(site, check, probe),
    )
    after = jax.lax.switch(was, branches)

    def measure(check: Check) -> Check:
        if site.coupled is not None:  # Conjugate directions would have to follow a curved set.
            return check._replace(phase=jnp.int32(Phase.BRACKET))
        # The first test's own probe is the first direction of the second.
        kept = check.gradient.s, check.gradient.y
        return _newton.after_probe(
            site, check, *_tree.where(was <= Phase.FAR, kept, site.pair(probe))
        )

    def in_phase(holds: jax.Array, then: Callable[[Check], Check], check: Check) -> Check:
        return jax.lax.cond(holds, then, lambda check: check, check)

    after = in_phase(after.phase == Phase.CURVATURE, measure, after)
    after = in_phase(
        after.phase == Phase.NEAR, functools.partial(_gradient.begin_round, site), after
    )
    enters = (after.phase > was) & (after.phase >= Phase.BRACKET) & unfinished(after)
    return in_phase(enters, functools.partial(_plateau.begin, site), after)


def doubts(site: Site, check: Check) -> jax.Array:
    """Whether the check found a large error behind a gradient that passed."""
    return check.newton.error > _newton.largest_error(site)


def tolerance(site: Site, check: Check) -> jax.Array:
    """The 2-norm of the entries' tolerances, for a check that has passed."""
    norm = _tree.norm(jax.tree.map(lambda t: jnp.maximum(t, 0), check.gradient.tolerance))
    return jnp.maximum(norm, site.point.residual)
