"""Levenberg-Marquardt with a trust radius, as a `solver.loop.state.Method`.

It is Moré's method (1978), as in MINPACK, with one addition. A trial that fails in a curved valley
has only left its floor. So before the radius shrinks, the same subproblem is solved once more with
the Jacobian of that trial, which leads back down. Like geodesic acceleration this is a correction
of second order, but it needs no second derivative.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.fitting import flat, trust_region, verdict
from adgd_jax.fitting.trust_region import Box, Model
from adgd_jax.prox._separable import Terms
from adgd_jax.solver.loop.iterate import Iterate

# The first radius, as a share of the scaled start. A bolder step often lands on a plateau.
_FIRST_RADIUS = 0.3
# Of the predicted decrease, a step must gain the first share, and the radius grows from the second.
_POOR, _GOOD = 0.25, 0.75
# The radius is then this multiple of the step's length, or after a rejection this share of it.
# Faster growth leaps to other basins.
_GROWTH, _SHRINKAGE = 2, 0.25
# A correction beyond this share of its step is not one of second order.
_LONGEST_CORRECTION = 0.5
# Below the cost's rounding, the method has this many steps to come ten times nearer. If it is
# slower, the residuals' curvature matters, and the stop's Newton steps do better.
_PATIENCE, _PROGRESS = 3, 0.1


class Ending(NamedTuple):
    """The state of the method's own verdict: see `verdict`.

    Attributes:
        passed: Whether the iterate is a minimum.
        distance: The last `verdict.Reading.distance`.
        record: That at the last progress.
        idle: The steps since then.
        share: Of the perturbation, what to try: less after a failure, and 0 once it is made.
        perturbs: Whether it is part of the step under way.
    """

    passed: Scalar
    distance: Scalar
    record: Scalar
    idle: Scalar
    share: Scalar
    perturbs: Scalar


class State(NamedTuple):
    """The method's state. Its vectors are flat.

    Attributes:
        scale: The largest norm that each column of the Jacobian has had.
        radius: The longest scaled step; 0 until it is chosen.
        step: The last step that was tried.
        predicted: The decrease that the model at the iterate predicted for it.
        corrects: Whether the step under way, or else the next one, is a correction.
        failed: The model at the rejected trial.
        rise: How much higher the value was there.
        rows: W with WᵀW = (JᵀJ)⁺.
        ending: How near the end is.
    """

    scale: Vec
    radius: Scalar
    step: Vec
    predicted: Scalar
    corrects: Scalar
    failed: Model
    rise: Scalar
    rows: Vec
    ending: Ending


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt:
    """The method, for ``count`` residuals. The ``extra`` of an evaluation is a `Linearisation`."""

    count: int = dataclasses.field(metadata={"static": True})

    def init(self, x: Vec, stored: None) -> State:
        xp = namespace(x)
        zeros = xp.zeros_like(flat.ravel(x))
        rows, zero = xp.zero_rows(zeros, min(self.count, len(zeros))), xp.asarray(0, zeros.dtype)
        no, far = xp.asarray(False), zero + math.inf
        ending = Ending(no, far, far, xp.asarray(0, "int32"), zero + 1, no)
        return State(zeros, zero, zeros, zero, no, Model(rows, rows[:, 0]), zero, rows, ending)

    def ask(self, state: State, here: Iterate, terms: Terms | None) -> tuple[State, Vec]:
        xp, box = namespace(state.scale), trust_region.box_around(here.params, here.grad, terms)
        state = _rescaled(state, flat.ravel(here.params), here)

        def propose(carry: tuple[Scalar, State]) -> tuple[Scalar, State]:
            state = carry[1]
            model = xp.select(state.corrects, state.failed.after(-state.step), here.extra.model)
            step, rows = trust_region.step(model, state.scale, state.radius, box)
            plain = state._replace(step=step, predicted=here.extra.model.decrease(step), rows=rows)
            correction = step - state.step
            gain = state.failed.decrease(correction) - state.rise
            is_short = xp.norm(state.scale * correction) <= _LONGEST_CORRECTION * state.radius
            promises = is_short & (gain > _POOR * state.predicted)
            corrected = xp.select(promises, state._replace(step=step), _shrunk(state))
            return state.corrects & ~promises, xp.select(state.corrects, corrected, plain)

        _, state = xp.while_loop(lambda carry: carry[0], propose, (xp.asarray(True), state))
        state = xp.when(
            ~state.corrects,
            functools.partial(_near_the_end, here, box, self._value_noise(here)),
            state,
        )
        return state, trust_region.moved(here.params, state.step, box, terms)

    def tell(
        self, state: State, here: Iterate, there: Iterate, terms: Terms | None
    ) -> tuple[State, Scalar]:
        xp, x = namespace(state.scale), flat.ravel(here.params)
        rise = xp.asarray(there.value - here.value, x.dtype)
        # Where the values differ by no more than their rounding, the slopes give the difference.
        slopes = flat.ravel(here.grad) + flat.ravel(there.grad)
        by_slopes = xp.dot(slopes, flat.ravel(there.params) - x) / 2
        rise = xp.where(abs(rise) <= self._value_noise(here), by_slopes, rise)
        ratio = -rise / state.predicted
        accept = there.finite & (state.predicted > 0) & (ratio > _POOR)

        length = xp.norm(state.scale * state.step)
        radius = xp.where(ratio > _GOOD, _GROWTH * length, state.radius)
        accepted = state._replace(radius=radius, corrects=xp.asarray(False))
        corrects = (
            there.finite & (state.predicted > 0) & (~state.corrects | (2 * abs(rise) < state.rise))
        )
        failed = state._replace(
            radius=length, corrects=corrects, failed=there.extra.model, rise=rise
        )
        after = xp.select(accept, accepted, xp.select(corrects, failed, _shrunk(state)))

        # A perturbation need not descend, but it must stay near.
        stays, ending = there.finite & (there.value <= 2 * here.value), state.ending
        share, far = xp.where(stays, 0, _SHRINKAGE * ending.share), length + math.inf
        ending = Ending(ending.passed, far, far, ending.idle + ~stays, share, xp.asarray(False))
        perturbed = state._replace(radius=xp.maximum(state.radius, _GROWTH * length), ending=ending)
        return xp.select(state.ending.perturbs, (perturbed, stays), (after, accept))

    def _value_noise(self, here: Iterate) -> Scalar:
        """The rounding of the sum, and that of the residuals, whose signs are random."""
        each = namespace(here.extra.norms).norm(verdict.residual_rounding(here)) / self.count**0.5
        return _tree.rounding(here.value_eps) * here.value + each * here.extra.length

    def verdict(self, state: State) -> tuple[Scalar, Scalar]:
        return state.ending.passed, state.ending.idle < _PATIENCE

    def moved(self, state: State) -> State:
        return state._replace(radius=state.radius * 0, corrects=state.corrects & False)

    def step_size(self, state: State) -> Scalar:
        return state.radius * math.nan

    def precondition(self, state: State, vector: Vec) -> Vec:
        xp = namespace(state.scale)
        return flat.unravel(
            xp.times(state.rows.T, xp.times(state.rows, flat.ravel(vector))), vector
        )

    def export(self, state: State, here: Iterate) -> None:
        return None

    def map_vectors(self, function: Callable[[Any], Any], exported: None) -> None:
        return None


def _rescaled(state: State, x: Vec, here: Iterate) -> State:
    """The state with the scale at ``here``, and with a radius.

    A scale that remembers keeps a parameter from running off to where it has no effect. It forgets
    when the steps gain nothing, since it may hide a column in the rounding of the others.
    """
    xp, norms = namespace(x), here.extra.norms
    scale = xp.select(state.ending.idle > 0, norms, xp.maximum(state.scale, norms))
    first = _FIRST_RADIUS * xp.norm(scale * x)
    first = xp.where(first > 0, first, here.extra.length)
    radius = xp.where(state.radius > 0, state.radius, first)
    # A radius that suited the old scale could be a leap in a much smaller one.
    forgot = xp.some(_GROWTH * scale < state.scale)
    return state._replace(scale=scale, radius=xp.where(forgot, xp.minimum(radius, first), radius))


def _shrunk(state: State) -> State:
    xp = namespace(state.scale)
    length = xp.norm(state.scale * state.step)
    radius = _SHRINKAGE * xp.where(length < state.radius, length, state.radius)
    return state._replace(radius=radius, corrects=xp.asarray(False))


def _near_the_end(here: Iterate, box: Box | None, noise: Scalar, state: State) -> State:
    """The state with its verdict on ``here``, and with the perturbation if that is due."""
    xp, old = namespace(state.scale), state.ending
    reading = verdict.read(here, state.rows, box, old.distance)
    is_generic = (old.share == 0) | reading.is_exact
    perturbs = reading.is_near & ~is_generic
    gains = (state.predicted > noise) | (reading.distance < _PROGRESS * old.record)
    record, idle = xp.select(gains, (reading.distance, old.idle * 0), (old.record, old.idle + 1))
    ending = Ending(
        reading.passes & is_generic, reading.distance, record, idle, old.share, perturbs
    )
    step = xp.select(perturbs, state.step + old.share * reading.perturbation, state.step)
    return state._replace(step=step, ending=ending)
