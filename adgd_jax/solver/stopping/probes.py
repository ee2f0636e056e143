"""What one probe shows: the slope and the curvature along it, and the noise in each."""

from typing import NamedTuple

import numpy as np

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec
from adgd_jax.methods._shared._points import Point
from adgd_jax.solver.stopping.site import Site

# A measurement is real if it is this many times its noise, and beyond doubt at the square of that.
RESOLVED = 10.0
# A slope is within its noise up to this many times the larger of two samples.
ALLOWANCE = 4.0


class Basis(NamedTuple):
    """The curved directions so far, and what they leave of the gradient and of its noise.

    Attributes:
        steps: Rows s, conjugate to each other.
        changes: Rows y = Hs, with ⟨s, y⟩ = 1.
        residual: The gradient after a Newton step in their span.
        noise: Two samples of the gradient's noise.
        value_noise: The noise in the value.
        decrement: The Newton decrement in that span.
        noise_decrement: That of the noise.
    """

    steps: Vec
    changes: Vec
    residual: Vec
    noise: Vec
    value_noise: Scalar
    decrement: Scalar
    noise_decrement: Scalar


class Measurement(NamedTuple):
    """A probe s, with the curved directions eliminated as in a Cholesky factorisation.

    Attributes:
        step: s, conjugate to them.
        change: The change of the gradient over that step.
        excess: The part of s that was eliminated.
        rise: The change of the slope: the curvature times the length squared.
        slope: The slope at x, times the length.
        noise: The noise in that slope.
        rise_noise: The noise in the rise.
        bend: The rise along that part: s was not conjugate, or has left a curved valley.
        mismatch: What the gradients leave unexplained of the change in value, if that is plain.
        overlong: Whether the loss is not quadratic over the probe, and a shorter one would do.
        saturates: Whether that is because the curvature dies away, as in the tail of a slope.
        sloped: Whether the slope is real.
        finite: Whether the probe was.
    """

    step: Vec
    change: Vec
    excess: Vec
    rise: Scalar
    slope: Scalar
    noise: Scalar
    rise_noise: Scalar
    bend: Scalar
    mismatch: Scalar
    overlong: Scalar
    saturates: Scalar
    sloped: Scalar
    finite: Scalar


def conjugated(site: Site, basis: Basis, vector: Vec) -> Vec:
    """``vector``, conjugate to the curved directions, at a relative length of 1."""
    xp = site.xp
    return site.unit(vector - xp.combine(xp.project(basis.changes, vector), basis.steps))


def slack(site: Site, basis: Basis) -> Scalar:
    """The change in value that noise explains."""
    rounding = _tree.rounding(site.centre.value_eps) * abs(site.value)
    return rounding + ALLOWANCE * basis.value_noise + ALLOWANCE**2 * basis.noise_decrement


def measure(site: Site, basis: Basis, probe: Point) -> Measurement:
    """What ``probe`` adds to ``basis``."""
    xp = site.xp
    finite = xp.isfinite(probe.value) & xp.all_finite(probe.grad)
    s, y = probe.params - site.x, xp.where(finite, probe.grad - site.grad, 0)
    overlap = xp.project(basis.steps, y)

    def plausible() -> Vec:
        """No quadratic has more overlap than rise. If some entry's curvature has jumped between
        the probes, conjugate gradients start afresh.
        """
        return xp.where(xp.dot(overlap, overlap) > (1 + 1 / RESOLVED) * xp.dot(s, y), 0, overlap)

    overlap = site.either(lambda: overlap, plausible)
    excess, change = xp.combine(overlap, basis.steps), y - xp.combine(overlap, basis.changes)
    ignored = (site.grad == 0) & (y == 0) & (basis.changes[0] == 0)
    step = xp.where(ignored, 0, s - excess)
    # With all rows at hand, the step is conjugate to them as measured, and needs no recurrence.
    grad = site.either(lambda: site.grad, lambda: basis.residual)
    rise, slope, raw_rise, raw_slope = xp.dots((step, y), (step, grad), (s, y), (s, site.grad))
    slope_terms, rise_terms = xp.dots((abs(s), abs(site.grad)), (abs(s), abs(y)))

    known = 0.0 if site.centre.grad_error is None else xp.norm(site.centre.grad_error * s)
    noise = xp.largest(abs(xp.project(basis.noise, step))) + site.eps * slope_terms + known
    # The overlap is only as good as the noise along the curved directions, unless it is far less.
    blur = xp.sqrt(basis.noise_decrement)
    leak = xp.minimum(blur, xp.total(abs(overlap) + xp.project(abs(basis.changes), abs(s))))
    rise_noise = noise + leak * blur + site.eps * rise_terms + float(np.finfo(rise.dtype).tiny)
    sloped = abs(slope) > RESOLVED * (noise + leak * (blur + xp.sqrt(basis.decrement)))

    # The values must bear the gradients out. In a sum of squares, noise N blurs them by √(Nf).
    difference, unsure = probe.value - site.value, RESOLVED * (basis.value_noise + noise)
    unsure += blur * xp.sqrt(abs(site.value))
    mismatch = difference - raw_slope - raw_rise / 2
    plain = finite & (abs(mismatch) > unsure + (abs(raw_slope) + abs(raw_rise)) / 2)
    # Where the loss is not quadratic, the mismatch is of the order of the rise.
    overlong = finite & (abs(mismatch) > unsure + abs(raw_rise) / RESOLVED)
    overlong &= abs(raw_rise) > xp.maximum(RESOLVED**2 * rise_noise, abs(mismatch) / RESOLVED)
    saturates = overlong & (mismatch > 0)
    mismatch = xp.where(plain & (difference != 0), mismatch, 0)
    # Across a level, curved valley, the stored rows see an overlap that the probe does not.
    bend = xp.dot(abs(overlap), abs(overlap) + ~sloped * abs(xp.project(basis.changes, s)))

    scalars = rise, slope, noise, rise_noise, bend, mismatch, overlong, saturates, sloped, finite
    return Measurement(*xp.like((step, change, excess), (s, s, s)), *xp.fused(scalars))
