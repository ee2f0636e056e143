"""Conjugate gradients for the Newton step, with one finite-difference probe for each product Hs.

The products are noisy, so each direction is made conjugate to several earlier ones and not only to
the last. Lengths are taken in a weighted norm, so that no entry's unit matters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree

from adgd_jax import _rows, _tree
from adgd_jax.solver import watch
from adgd_jax.solver.check._site import Site
from adgd_jax.solver.check._state import Check, GradientState, NewtonState, all_zero

# The directions that a new one is made conjugate to; beyond `_LARGE_SIZE` entries, only two.
MEMORY, _LARGE_SIZE = 12, 2**12
# A decrease over a move as large as x is real if it is this many times the value's noise.
DECREASE_TO_NOISE = 16
# A curvature or a slope is real if it is this many times its rounding error.
_ROUNDING_MARGIN = 4
# Ordinary fits have relative curvatures down to about this, so none above it counts as flat.
_LEAST_ORDINARY_CURVATURE = 1e-5


class Norm:
    """The 1-norm that weights each entry by its signal in the gradient test.

    Attributes:
        of_probe: The norm of that test's step s. It estimates ⟨s, Hs⟩, so a relative curvature
            along d is (⟨d, Hd⟩ / ‖d‖²) · ‖s‖.
        of_params: The norm of x, plus that of a step which changes f by its own size. The second
            term gives a scale to params near zero.
    """

    def __init__(self, site: Site, gradient: GradientState) -> None:
        self._weights = gradient.signal
        self.of_probe = self(gradient.s)
        self.of_params = self(site.typical) + jnp.sqrt(site.abs_value) * jnp.sqrt(self.of_probe)

    def __call__(self, step: ArrayTree) -> jax.Array:
        return _tree.vdot(self._weights, jax.tree.map(jnp.abs, step))

    def relative(self, step: ArrayTree) -> jax.Array:
        """The norm of ``step`` over that of the params."""
        return _tree.divide(self(step), self.of_params)


class Direction(NamedTuple):
    """A direction that is conjugate to the stored ones, and what its probe has measured.

    Attributes:
        s: The step.
        y: The Hessian-vector product Hs.
        length: The `Norm` of s.
        slope: ⟨r, s⟩, for the residual r that the earlier directions leave.
        curvature: ⟨s, y⟩.
        independent: Whether more than rounding was left of s once it was made conjugate.
        positive: Whether it is independent, with a curvature above rounding.
        negative: Whether its curvature is below zero by more than rounding.
        flat: Whether it is independent and not positive, other than by chance.
    """

    s: ArrayTree
    y: ArrayTree
    length: jax.Array
    slope: jax.Array
    curvature: jax.Array
    independent: jax.Array
    positive: jax.Array
    negative: jax.Array
    flat: jax.Array


def init(site: Site) -> NewtonState:
    """The state before the first direction."""
    rows, false = _rows.zeros(site.x, _memory_size(site)), jnp.asarray(False)
    return NewtonState(
        iteration=jnp.int32(0),
        directions=rows,
        hvps=rows,
        step=site.full(0),
        residual=site.residual,
        flat=false,
        unresolved=false,
        error=jnp.zeros((), site.dtype),
    )


def _memory_size(site: Site) -> int:
    return 2 if site.size > _LARGE_SIZE else max(min(site.size, MEMORY), 1)


def measure(site: Site, state: NewtonState, norm: Norm, s: ArrayTree, y: ArrayTree) -> Direction:
    """The slope and the curvature along a probe's secant pair (s, y)."""
    # Rounding and bounds have changed s a little, so it is made conjugate again.
    overlaps = _rows.project(state.hvps, s)
    s = _tree.subtract(s, _rows.combine(overlaps, state.directions))
    y = _tree.subtract(y, _rows.combine(overlaps, state.hvps))
    slope, curvature = _tree.vdots((state.residual, s), (s, y))
    length = norm(s)
    # A step has a relative rounding error of √ε. What is left of it must be far longer than that.
    least_length = site.eps**0.25 * norm.of_probe
    independent = (length > least_length) & jnp.isfinite(curvature)
    rounding = _absolute_curvature(_ROUNDING_MARGIN * site.eps, length, norm)
    positive, negative = independent & (curvature > rounding), curvature < -rounding
    # The first direction is random. One that lies flat by chance says nothing of the others.
    flat = independent & ~positive & ((state.iteration > 0) | negative)
    return Direction(s, y, length, slope, curvature, independent, positive, negative, flat)


def update(site: Site, check: Check, norm: Norm, direction: Direction) -> NewtonState:
    """Stores ``direction``, and minimises the quadratic model along it if that has a minimum."""
    state = check.newton
    factor = jnp.where(direction.positive, jax.lax.rsqrt(direction.curvature), 0)

    def normalised(leaf: jax.Array) -> jax.Array:
        return jnp.where(direction.positive, factor * leaf, 0).astype(leaf.dtype)

    s, y = jax.tree.map(normalised, (direction.s, direction.y))
    step_size = -direction.slope * factor
    step = _tree.cast_like(_tree.add_scaled(state.step, step_size, s), s)
    slot = state.iteration % _memory_size(site)
    nearly_flat = direction.independent & _is_nearly_flat(site, norm, direction)
    unresolved = direction.independent & _is_unresolved(site, check, norm, direction)
    return NewtonState(
        iteration=state.iteration + 1,
        directions=_rows.write(state.directions, slot, s),
        hvps=_rows.write(state.hvps, slot, y),
        step=step,
        residual=_tree.cast_like(_tree.add_scaled(state.residual, step_size, y), y),
        flat=state.flat | direction.flat | nearly_flat,
        unresolved=state.unresolved | unresolved,
        error=norm.relative(step),
    )


def next_direction(
    site: Site, check: Check, norm: Norm, drift: ArrayTree, last_hvp: ArrayTree
) -> ArrayTree:
    """The next direction to probe, conjugate to the stored ones.

    The flattest direction is likely the ``drift`` of the run since its last significant decrease,
    so that follows the random one. Then comes the preconditioned residual. Where that is exactly
    zero, x may be a saddle, and ``last_hvp`` takes its place.
    """
    state = check.newton
    residual = _tree.where(all_zero(state.residual), last_hvp, state.residual)

    # Each entry gets the length that would make its signal that of the whole probe. Its own size
    # will not do: an entry that has yet to leave zero may be the one that is wrong.
    def preconditioned(residual: jax.Array, signal: jax.Array) -> jax.Array:
        return -_tree.divide(residual, signal) * _tree.divide(norm.of_probe, signal)

    descent = jax.tree.map(preconditioned, residual, check.gradient.signal)
    has_drifted = norm.relative(drift) > site.eps**0.25  # Far more than the error of √ε aimed at.
    direction = _tree.where((state.iteration == 1) & has_drifted, drift, descent)
    overlaps = _rows.project(state.hvps, direction)
    return _tree.subtract(direction, _rows.combine(overlaps, state.directions))


def _absolute_curvature(relative: float | jax.Array, length: jax.Array, norm: Norm) -> jax.Array:
    """⟨s, Hs⟩ for a step of this length along which the relative curvature is ``relative``."""
    return relative * length * _tree.divide(length, norm.of_probe)


def _difference_error(site: Site) -> float:
    """The relative error of a finite difference of the gradient: a few times ε over the step √ε."""
    return _ROUNDING_MARGIN * site.relative_step


def _is_nearly_flat(site: Site, norm: Norm, direction: Direction) -> jax.Array:
    """Whether the curvature is so small that all of it may be the error of its finite difference.

    Noise in the gradient causes such an error. So does a straight probe in a curved valley, which
    shows by making the run slow.
    """
    error = _difference_error(site)
    slow = watch.slowness(site.steps, site.x) > 1
    threshold = jnp.where(slow, error, min(error, _LEAST_ORDINARY_CURVATURE))
    return direction.curvature < _absolute_curvature(threshold, direction.length, norm)


def _is_unresolved(site: Site, check: Check, norm: Norm, direction: Direction) -> jax.Array:
    """Whether the slope is real, and the curvature so small that a probe may have overstated it.

    The Newton step may then be far longer than it seems. Rounding x alone gives a relative slope
    of about ε times the root of the relative curvature.
    """
    length, slope, error = direction.length, jnp.abs(direction.slope), _difference_error(site)
    relative_curvature = direction.curvature / length * (norm.of_probe / length)
    from_rounding = error * _tree.sqrt(relative_curvature) * length
    decrease = _tree.divide(slope, norm.relative(direction.s))
    is_real = (slope > from_rounding) & (decrease > DECREASE_TO_NOISE * site.value_noise(check))
    return (check.newton.iteration > 0) & (relative_curvature < error) & is_real
