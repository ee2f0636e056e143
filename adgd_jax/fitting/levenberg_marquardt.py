"""Levenberg-Marquardt with a trust radius, as a `solver.loop.state.Method`.

It is Moré's method (1978), as in MINPACK, with one addition. A trial that fails in a curved valley
has only left its floor. So before the radius shrinks, the same subproblem is solved once more with
the Jacobian of that trial, which leads back down. Like geodesic acceleration this is a correction
of second order, but it needs no second derivative.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec, flat, namespace
from adgd_jax.fitting import trust_region
from adgd_jax.fitting.trust_region import Model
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


class GaussNewton:
    """What the dense and the inexact method share. Neither has a step size or a state to resume."""

    def rise(self, here: Iterate, there: Iterate, noise: Scalar) -> Scalar:
        """The change of the cost; from the slopes, where the values differ only by ``noise``."""
        x, slopes = flat.ravel(here.params), flat.ravel(here.grad) + flat.ravel(there.grad)
        xp = namespace(x)
        rise = xp.asarray(there.value - here.value, x.dtype)
        return xp.where(abs(rise) <= noise, xp.dot(slopes, flat.ravel(there.params) - x) / 2, rise)

    def step_size(self, state: Any) -> Scalar:
        return state.predicted * math.nan

    def export(self, state: Any, here: Iterate) -> None:
        return None

    def map_vectors(self, function: Callable[[Any], Any], exported: None) -> None:
        return None


class State(NamedTuple):
    """The method's state. Its vectors are flat.

    Attributes:
        scale: The largest norm that each column of the Jacobian has had.
        radius: The longest scaled step; 0 until it is chosen.
        step: The last step that was tried.
        predicted: The decrease that the model at the iterate predicted for it.
        was_full: Whether it lay within the radius.
        corrects: Whether the step under way, or else the next one, is a correction.
        failed: The model at the rejected trial.
        rise: How much higher the value was there.
    """

    scale: Vec
    radius: Scalar
    step: Vec
    predicted: Scalar
    was_full: Scalar
    corrects: Scalar
    failed: Model
    rise: Scalar


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt(GaussNewton):
    """The method, for ``count`` residuals. The ``extra`` of an evaluation is a `Linearisation`."""

    count: int = dataclasses.field(metadata={"static": True})

    def init(self, x: Vec, stored: None) -> State:
        xp = namespace(x)
        zeros = xp.zeros_like(flat.ravel(x))
        rows, zero = xp.zero_rows(zeros, min(self.count, len(zeros))), xp.asarray(0, zeros.dtype)
        no = xp.asarray(False)
        return State(zeros, zero, zeros, zero, no, no, Model(rows, rows[:, 0]), zero)

    def ask(self, state: State, here: Iterate, terms: Terms | None) -> tuple[State, Vec]:
        xp, box = namespace(state.scale), trust_region.box_around(here.params, here.grad, terms)
        state = _rescaled(state, flat.ravel(here.params), here)

        def propose(carry: tuple[Scalar, State]) -> tuple[Scalar, State]:
            state = carry[1]
            model = xp.select(state.corrects, state.failed.after(-state.step), here.extra.model)
            step = trust_region.step(model, state.scale, state.radius, box)
            plain = state._replace(step=step, predicted=here.extra.model.decrease(step))
            correction = step - state.step
            gain = state.failed.decrease(correction) - state.rise
            is_short = xp.norm(state.scale * correction) <= _LONGEST_CORRECTION * state.radius
            promises = is_short & (gain > _POOR * state.predicted)
            corrected = xp.select(promises, state._replace(step=step), _shrunk(state))
            return state.corrects & ~promises, xp.select(state.corrects, corrected, plain)

        _, state = xp.while_loop(lambda carry: carry[0], propose, (xp.asarray(True), state))
        state = state._replace(was_full=_GROWTH * xp.norm(state.scale * state.step) < state.radius)
        return state, trust_region.moved(here.params, state.step, box, terms)

    def tell(
        self, state: State, here: Iterate, there: Iterate, terms: Terms | None
    ) -> tuple[State, Scalar]:
        xp = namespace(state.scale)
        rise = self.rise(here, there, self._value_noise(here))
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
        return xp.select(accept, accepted, xp.select(corrects, failed, _shrunk(state))), accept

    def _value_noise(self, here: Iterate) -> Scalar:
        """The rounding of the sum, and that of the residuals, whose signs are random."""
        x = flat.ravel(here.params)
        xp = namespace(x)
        roundings = here.value_eps * xp.times(abs(here.extra.model.factor), abs(x))
        each = xp.norm(roundings) / self.count**0.5
        return _tree.rounding(here.value_eps) * here.value + each * here.extra.length

    def has_slowed(self, state: State, here: Iterate) -> Scalar:
        """Whether so little is left to gain that the residuals' own curvature may matter."""
        xp, offset = namespace(state.scale), here.extra.model.offset
        # On a bound, or with a singular Jacobian, only a full step shows how much there was.
        left = xp.dot(offset, offset) / 2
        left = xp.where(state.was_full, xp.minimum(left, state.predicted), left)
        return left <= here.value_eps**0.5 * here.value + self._value_noise(here)

    def moved(self, state: State) -> State:
        zeros = {name: 0 * getattr(state, name) for name in ("scale", "radius")}
        return state._replace(
            corrects=state.corrects & False, was_full=state.was_full & False, **zeros
        )


def _rescaled(state: State, x: Vec, here: Iterate) -> State:
    """The state with the scale at ``here``, and with a radius.

    A scale that remembers keeps a parameter from running off to where it has no effect.
    """
    xp = namespace(x)
    scale = xp.maximum(state.scale, here.extra.norms)
    first = _FIRST_RADIUS * xp.norm(scale * x)
    first = xp.where(first > 0, first, here.extra.length)
    return state._replace(scale=scale, radius=xp.where(state.radius > 0, state.radius, first))


def _shrunk(state: State) -> State:
    xp = namespace(state.scale)
    length = xp.norm(state.scale * state.step)
    radius = _SHRINKAGE * xp.where(length < state.radius, length, state.radius)
    return state._replace(radius=radius, corrects=xp.asarray(False))
