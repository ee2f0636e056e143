"""The first test: is each entry of the gradient as small as rounding lets it be?

Two probes, at x + s and x + 2s for a random finite-difference step s, give a first difference of
each entry's gradient, its signal, and a second difference, its noise. An entry passes if its
residual is at most what a relative error of ε^¾ in the params would cause, plus a few times its
noise. Both have the unit of that entry's gradient, so the verdict has none.

The differences count only where the gradient is linear over the step. Elsewhere the next round
takes a longer step, if noise hid the signal, or a shorter one, if a higher derivative did.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax.solver.check import _differences, _exact_fit
from adgd_jax.solver.check._site import Site
from adgd_jax.solver.check._state import (
    NO_TOLERANCE,
    Check,
    GradientState,
    Phase,
    all_zero,
    count_true,
    select_phase,
)
from adgd_jax.solver.objective import Iterate

# A measurement is trusted if it is this many times its noise.
_SIGNAL_TO_NOISE = 16
# One sample of the noise may be smaller than the next by about this factor.
_NOISE_MARGIN = 4
# At a minimum, twice the step gives twice the signal or more. This leaves room for rounding.
_MIN_SIGNAL_GROWTH = 1.5
# A round is repeated only while that divides the failures by this factor, and only so often.
_MIN_FAILURE_REDUCTION, _MAX_ROUNDS = 4, 6


class _Leaf:
    """One leaf, and the differences of its gradient from the changes ``near`` and ``far``."""

    def __init__(
        self, size: jax.Array, residual: jax.Array, step: jax.Array, near: jax.Array, far: jax.Array
    ) -> None:
        self.size, self.residual, self.step = size, residual, step
        self.signal, self.far_signal = jnp.abs(near), jnp.abs(far)
        self.noise = jnp.abs(far - 2 * near)
        self.linear = (self.signal > 0) & (_SIGNAL_TO_NOISE * self.noise <= self.signal)
        self.steepest = jnp.abs(residual) + self.signal + self.noise


class _Outcome(NamedTuple):
    """What a round shows about each entry.

    Attributes:
        passes: Its residual is within its tolerance.
        fails: It is not, and the differences can be trusted.
        inconclusive: It is not, but they cannot.
        too_short: It is inconclusive, and its step hardly changed the value.
        noisy: Besides, its residual is lost in its noise.
    """

    passes: ArrayTree
    fails: ArrayTree
    inconclusive: ArrayTree
    too_short: ArrayTree
    noisy: ArrayTree


def init(site: Site) -> GradientState:
    """The state before the first round."""
    zero, zeros = jnp.zeros((), site.dtype), site.full(0)
    return GradientState(
        round=jnp.int32(0),
        step_sizes=_differences.initial_step_sizes(site),
        s=zeros,
        y=zeros,
        value_change=zero,
        tolerance=jax.tree.map(
            lambda active, zero: jnp.where(active, zero, NO_TOLERANCE), site.active, zeros
        ),
        signal=zeros,
        failures=jnp.float32(site.size),
        noise=zero,
        noisy=jnp.asarray(False),
    )


def begin_round(site: Site, check: Check) -> Check:
    """Asks for the near probe of a round."""
    state = check.gradient
    return check._replace(offset=_differences.random_step(site, state.step_sizes, state.round))


def after_near(site: Site, check: Check, probe: Iterate) -> Check:
    """Records the probe at x + s, and asks for x + 2s unless one probe is enough.

    One is enough in the first round, if every entry passes with no allowance for noise and the
    value fits the quadratic model.
    """
    s, y = site.secant_pair(probe)
    state = check.gradient._replace(s=s, y=y, value_change=site.value_change(probe))
    model_error, _ = _model_error(site, state)
    quadratic = model_error <= _tree.vdot(s, y) / _SIGNAL_TO_NOISE + site.value_rounding

    def without_noise(
        x: jax.Array, signal: jax.Array, limit: jax.Array, old: jax.Array
    ) -> jax.Array:
        measured = (x != 0) & _in_normal_range(site, signal)
        return jnp.where(measured, site.usual_fraction * jnp.minimum(signal, limit), old)

    signal = jax.tree.map(jnp.abs, y)
    tolerance = jax.tree.map(without_noise, site.x, signal, site.signal_limit, state.tolerance)
    passes = _tree.every(lambda residual, tol: jnp.abs(residual) <= tol, site.residual, tolerance)
    enough = (state.round == 0) & quadratic & passes & (site.coupled is None)
    final = state._replace(tolerance=tolerance, signal=signal, noise=model_error)
    return check._replace(
        phase=select_phase((enough, Phase.CURVATURE), default=Phase.FAR),
        offset=_tree.scale(2, s),
        gradient=_tree.where(enough, final, state),
    )


def after_far(site: Site, check: Check, probe: Iterate) -> Check:
    """Judges each entry from both probes, and chooses the next phase."""
    old = check.gradient
    _, far = site.secant_pair(probe)
    leaves = jax.tree.map(_Leaf, site.typical, site.residual, old.step_sizes, old.y, far)
    rise = _exact_fit.rise(site, old)
    tolerance = _tolerance(site, old, leaves, rise)
    outcome = _classify(site, leaves, tolerance, rise)
    value_noise, inexact_gradient = _value_noise(site, old, probe)
    least_steps = jax.tree.map(
        lambda leaf: _exact_fit.step_from_noise(site, rise, leaf.steepest), leaves
    )
    state = old._replace(
        round=old.round + 1,
        step_sizes=_differences.next_step_sizes(
            site, old.step_sizes, outcome.inconclusive, outcome.too_short, least_steps
        ),
        tolerance=tolerance,
        signal=jax.tree.map(lambda leaf: _finite_or_zero(leaf.signal), leaves),
        failures=count_true(outcome.fails),
        noise=value_noise,
        noisy=old.noisy | inexact_gradient | (count_true(outcome.noisy) > 0),
    )

    # Among many entries, some have a small signal by chance. New random signs cure most of those.
    repeats = (state.round < _MAX_ROUNDS) & (
        _MIN_FAILURE_REDUCTION * state.failures <= old.failures
    )
    if_not_passed = select_phase((repeats, Phase.NEAR), default=Phase.FAILED)
    all_pass = _tree.every(lambda passes: passes, outcome.passes)
    to_zero = _exact_fit.without_short_steps(
        _step_to_zero(site, tolerance), rise, outcome.too_short
    )
    # The first move sets the fallback, so this one is tried only once.
    tries_zero = ~all_zero(to_zero) & (check.fallback == Phase.PASSED)
    return check._replace(
        phase=select_phase(
            (tries_zero, Phase.MOVE), (all_pass, Phase.CURVATURE), default=if_not_passed
        ),
        fallback=select_phase((tries_zero, if_not_passed), default=check.fallback),
        offset=to_zero,
        gradient=state,
    )


def _tolerance(site: Site, state: GradientState, leaves: ArrayTree, rise: jax.Array) -> ArrayTree:
    """For each entry, the largest tolerance that any round has justified."""

    def of_leaf(leaf: _Leaf, grad: jax.Array, limit: jax.Array, old: jax.Array) -> jax.Array:
        nonzero = _tolerance_of_nonzero(site, leaf, grad, limit, state.round, rise)
        return jnp.maximum(
            old, jnp.where(leaf.residual == 0, _tolerance_of_zero(site, leaf), nonzero)
        )

    tolerance = jax.tree.map(of_leaf, leaves, site.grad, site.signal_limit, state.tolerance)
    return tolerance if site.coupled is None else _share_among_coupled(site, leaves, tolerance)


def _tolerance_of_nonzero(
    site: Site, leaf: _Leaf, grad: jax.Array, limit: jax.Array, round_: jax.Array, rise: jax.Array
) -> jax.Array:
    """A fraction of the signal, plus the noise and the rounding of h's part of the residual."""
    size = leaf.size
    # A longer step than the usual one must not loosen the tolerance.
    fraction = jnp.clip(site.rounding * size / leaf.step, 0, 1 / _NOISE_MARGIN)
    from_params = jnp.where(round_ == 0, site.usual_fraction, fraction) * leaf.signal
    from_params = jnp.minimum(from_params, site.usual_fraction * limit)
    from_prox = site.rounding * jnp.abs(leaf.residual - grad)
    tolerance = from_params + _NOISE_MARGIN * leaf.noise + from_prox
    # A step that has grown until it changes f by its own size has left the neighbourhood of x.
    grown = (round_ > 0) & (leaf.step > 2 * site.relative_step * size)
    too_long = grown & (leaf.step * leaf.signal > site.abs_value + rise)
    # Within a few roundings of x, linear or not, there is no better point to be had.
    shortest = (leaf.step <= _differences.shortest_step(site, size)) & jnp.isfinite(leaf.signal)
    if_untrusted = jnp.where(shortest, from_params, NO_TOLERANCE)
    return jnp.where(leaf.linear & ~too_long, tolerance, if_untrusted)


def _tolerance_of_zero(site: Site, leaf: _Leaf) -> jax.Array:
    """The tolerance where the residual is exactly zero.

    The gradient need not be linear there, as x⁴ shows. But the signal must grow with the step and
    be clear of underflow, or this may be a plateau.
    """
    grows = leaf.far_signal > _MIN_SIGNAL_GROWTH * leaf.signal
    return jnp.where(grows & _in_normal_range(site, leaf.signal), 0, NO_TOLERANCE)


def _share_among_coupled(site: Site, leaves: ArrayTree, tolerance: ArrayTree) -> ArrayTree:
    """Raises the tolerances of coupled entries to a common floor, as their rounding is mixed."""

    def cancelled(residual: jax.Array, grad: jax.Array) -> jax.Array:
        return jnp.where(residual == 0, 0, grad - residual)

    def signal(coupled: jax.Array, leaf: _Leaf) -> jax.Array:
        return jnp.where(coupled & jnp.isfinite(leaf.signal), leaf.signal, 0)

    from_prox = site.rounding * _tree.norm(jax.tree.map(cancelled, site.residual, site.grad))
    from_params = site.relative_step * _tree.largest(jax.tree.map(signal, site.coupled, leaves))
    floor = _NOISE_MARGIN * (from_prox + from_params)

    def raised(coupled: jax.Array, tol: jax.Array) -> jax.Array:
        return jnp.where(coupled, jnp.maximum(tol, floor.astype(tol.dtype)), tol)

    return jax.tree.map(raised, site.coupled, tolerance)


def _classify(site: Site, leaves: ArrayTree, tolerance: ArrayTree, rise: jax.Array) -> _Outcome:
    """Compares each entry's residual with its tolerance."""

    def of_leaf(leaf: _Leaf, tol: jax.Array) -> _Outcome:
        slope = jnp.abs(leaf.residual)
        # A change of the value below this may be lost in noise.
        least_change = site.eps**0.5 * (site.abs_value + jnp.where(slope > 0, rise, 0))
        negligible = leaf.step * leaf.steepest <= least_change
        # A slope that changes the value and is itself constant is linear too.
        linear = leaf.linear | (~negligible & (leaf.signal + leaf.noise == 0))
        # An exact zero whose step hardly changes the value is left to the plateau test.
        passes = (slope <= tol) | ((leaf.residual == 0) & negligible)
        inconclusive = ~passes & ~linear
        too_short = inconclusive & negligible
        noisy = too_short & (slope < _SIGNAL_TO_NOISE * leaf.noise)
        return _Outcome(passes, ~passes & linear, inconclusive, too_short, noisy)

    return _tree.unzip(_Outcome, jax.tree.map(of_leaf, leaves, tolerance))


def _step_to_zero(site: Site, tolerance: ArrayTree) -> ArrayTree:
    """The step that sets to zero each failing entry that has shrunk to √ε of its largest size.

    No relative accuracy can be reached in an entry that tends to zero, so it is judged at zero.
    """

    def of_leaf(x: jax.Array, extent: jax.Array, residual: jax.Array, tol: jax.Array) -> jax.Array:
        tends_to_zero = jnp.abs(x) <= site.relative_step * extent
        return jnp.where(tends_to_zero & (jnp.abs(residual) > tol), -x, 0)

    return jax.tree.map(of_leaf, site.x, site.extent, site.residual, tolerance)


def _value_noise(site: Site, state: GradientState, far: Iterate) -> tuple[jax.Array, jax.Array]:
    """The noise in the value, from its second difference; and whether the gradient is inexact.

    An inexact gradient, as of an adaptive solver, is smooth but disagrees with the values. The
    decrease that its error would predict then counts as noise, since no smaller one can be found.
    """
    curvature = _tree.vdot(state.s, state.y)
    noise = _NOISE_MARGIN * jnp.abs(site.value_change(far) - 2 * state.value_change - curvature)
    updates = ((state.round == 0) | state.noisy) & jnp.isfinite(noise)
    model_error, slope = _model_error(site, state)
    allowed = jnp.abs(slope) / _NOISE_MARGIN + site.value_rounding + noise
    inexact = (model_error > allowed) & (curvature > 0) & (site.coupled is None)
    noise = jnp.where(inexact, _SIGNAL_TO_NOISE * model_error * (model_error / curvature), noise)
    return jnp.where(updates, noise, state.noise), inexact


def _model_error(site: Site, state: GradientState) -> tuple[jax.Array, jax.Array]:
    """The error of the quadratic model ⟨g, s⟩ + ½⟨s, y⟩ at the near probe; and the slope ⟨g, s⟩."""
    slope, curvature = _tree.vdots((site.residual, state.s), (state.s, state.y))
    return jnp.abs(state.value_change - slope - curvature / 2), slope


def _in_normal_range(site: Site, signal: jax.Array) -> jax.Array:
    """Whether ``signal`` is finite, and so far above underflow that all of its digits count."""
    return (site.eps * signal > jnp.finfo(signal.dtype).tiny) & (signal < jnp.inf)


def _finite_or_zero(x: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(x), x, 0)
