"""The default stop: a few evaluations near a point tell whether it is as good as rounding allows.

Each such evaluation is a probe. A point must pass three tests, each in its own module: `_gradient`,
`_newton` and `_plateau`. They run as one state machine that takes one probe at a time, so the loss
is compiled once for all.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from adgd_jax import _tree
from adgd_jax.solver.check import _conjugate, _gradient, _newton, _plateau, _precision
from adgd_jax.solver.check._site import Site
from adgd_jax.solver.check._state import Check, Phase

__all__ = [
    "Check",
    "Phase",
    "Site",
    "advance",
    "begin",
    "found_large_error",
    "tolerance",
    "unfinished",
]


def begin(site: Site) -> Check:
    """A check before its first probe."""
    check = Check(
        phase=jnp.int32(Phase.NEAR),
        offset=None,
        fallback=jnp.int32(Phase.PASSED),
        probe=site.point,
        evals=jnp.int32(0),
        calibration=_precision.init(site),
        gradient=_gradient.init(site),
        newton=_conjugate.init(site),
        plateau=_plateau.init(site),
    )
    return _gradient.begin_round(site, check)


def unfinished(check: Check) -> jax.Array:
    """Whether the verdict is still open."""
    return check.phase < Phase.PASSED


def advance(site: Site, check: Check) -> Check:
    """Makes the probe that ``check`` asks for, and hands it to the test whose phase it is."""
    probe = site.objective.evaluate(site.displaced(check.offset))
    check = check._replace(probe=probe, evals=check.evals + 1)
    if check.calibration is None:
        return _after_probe(site, check)
    calibrated = site.calibrated(check.calibration)

    def begin_anew() -> Check:
        calibration = _precision.calibrate(site, probe)
        fresh = begin(site.calibrated(calibration))
        return fresh._replace(evals=check.evals, calibration=calibration)

    return jax.lax.cond(check.evals == 1, begin_anew, lambda: _after_probe(calibrated, check))


def _after_probe(site: Site, check: Check) -> Check:
    old_phase, probe = check.phase, check.probe
    by_phase = (
        lambda: _gradient.after_near(site, check, probe),
        lambda: _gradient.after_far(site, check, probe),
        lambda: check,  # `newton_test` takes this probe, so that it is traced only once.
        lambda: _newton.after_move(site, check, probe),
        lambda: _plateau.after_bracket(site, check, probe),
        lambda: _plateau.after_scan(site, check, probe),
    )
    new = jax.lax.switch(old_phase, by_phase)

    def newton_test(check: Check) -> Check:
        if site.coupled is not None:  # Conjugate directions would have to follow a curved set.
            return check._replace(phase=jnp.int32(Phase.BRACKET))
        # The gradient test's own probe is the first direction.
        first_pair = check.gradient.s, check.gradient.y
        s, y = _tree.where(old_phase <= Phase.FAR, first_pair, site.secant_pair(probe))
        return _newton.after_probe(site, check, s, y)

    new = _apply_if(new.phase == Phase.CURVATURE, newton_test, new)
    new = _apply_if(new.phase == Phase.NEAR, functools.partial(_gradient.begin_round, site), new)
    enters_plateau_phase = (new.phase > old_phase) & (new.phase >= Phase.BRACKET) & unfinished(new)
    return _apply_if(enters_plateau_phase, functools.partial(_plateau.begin, site), new)


def _apply_if(condition: jax.Array, update: Callable[[Check], Check], check: Check) -> Check:
    return jax.lax.cond(condition, update, lambda check: check, check)


def found_large_error(site: Site, check: Check) -> jax.Array:
    """Whether the Newton test found a large error behind a gradient that passed."""
    return check.newton.error > _newton.largest_error(site)


def tolerance(site: Site, check: Check) -> jax.Array:
    """The 2-norm of the entries' tolerances, for a check that has passed."""
    norm = _tree.norm(jax.tree.map(lambda tol: jnp.maximum(tol, 0), check.gradient.tolerance))
    return jnp.maximum(norm, site.point.residual)
