"""The stop's verdict at a regular minimum, from the Jacobian that the method holds anyway.

The criterion is that of `solver.stopping`: the slope along every direction is within its rounding.
With a Jacobian of full rank, the directions and the rounding are known without probes. Whatever
does not pass here is left to the probes: flat directions, noisy residuals, and every failure.

JᵀJ cannot tell a saddle from a minimum. But descent leaves a saddle unless a symmetry holds it
there. So one late step is perturbed at random, and only a point that is reached after that passes.
"""

from typing import NamedTuple

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.fitting import factorisations, flat
from adgd_jax.fitting.trust_region import Box
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.loop.iterate import Iterate
from adgd_jax.solver.loop.state import Outcome
from adgd_jax.solver.result import Status

# A number is within its rounding up to this many times the estimate of that.
_ALLOWANCE = 2
# The Jacobian has full rank if rounding it changes the Gauss-Newton step by at most this share.
_RESOLVED = 0.01
# The perturbation is at most these shares of the residuals and of the parameters.
_OF_RESIDUALS, _OF_PARAMS = 0.1, 0.01
# It joins a step that is up to this many times longer, which then still descends.
_LEAD = 30


class Reading(NamedTuple):
    """What the Jacobian shows of a point.

    Attributes:
        distance: The length of the Gauss-Newton step, with each column's norm as its scale.
        passes: Whether the point is stationary to rounding, with a Jacobian of full rank.
        is_exact: Whether the residuals are rounding themselves, so that it is no saddle.
        is_near: Whether it is time for the perturbation.
        perturbation: A random step, long enough to stand out from rounding in every direction.
    """

    distance: Scalar
    passes: Scalar
    is_exact: Scalar
    is_near: Scalar
    perturbation: Vec


def residual_rounding(point: Iterate) -> Vec:
    """The most that moving the params by a rounding does to each of the model's residuals."""
    x = flat.ravel(point.params)
    return point.value_eps * namespace(x).times(abs(point.extra.model.factor), abs(x))


def read(point: Iterate, rows: Vec, box: Box | None, last: Scalar) -> Reading:
    """The reading at ``point``, where ``rows`` whiten the Jacobian, after a ``last`` distance."""
    here, x = point.extra, flat.ravel(point.params)
    xp, eps, norms = namespace(x), point.value_eps, here.norms
    grad, rounding = flat.ravel(point.grad), residual_rounding(point)
    grad_noise = xp.times(abs(here.model.factor).T, rounding) + eps * norms * here.length
    slopes = xp.times(rows, grad)
    newton = xp.times(rows.T, slopes)
    slope, distance = xp.norm(slopes), xp.norm(norms * newton)
    size, scaled_rows = xp.norm(norms * x), rows * norms[None]
    reaches = factorisations.column_norms(scaled_rows.T)
    condition = xp.largest(reaches)
    noise = xp.norm(rounding) + eps * condition * here.length

    free, sloped = x == x, abs(grad) > _ALLOWANCE * grad_noise
    is_held_firmly = xp.asarray(True)
    if box is not None:
        free, is_held_firmly = box.free, xp.every(box.free | sloped | (box.lower == box.upper))
    has_full_rank = (xp.total(reaches > 0) == xp.total(free)) & (eps * condition <= _RESOLVED)
    # Rounding may excuse a relative error of ε^⅓, as in the stop. On a plateau it would be more.
    errors = abs(newton) + eps * here.length * factorisations.column_norms(rows)
    is_precise = xp.every(errors <= eps ** (1 / 3) * abs(x))
    is_regular = has_full_rank & is_held_firmly & is_precise
    # The estimates are bounds, so steps go on while they still gain digits.
    settled = (distance <= _ALLOWANCE * eps * size) | (2 * distance >= last)
    is_level = ~xp.some(sloped & free) & (slope <= _ALLOWANCE * noise) & settled
    passes = is_regular & (is_level | xp.every(abs(newton) <= _tree.rounding(eps) / 4 * abs(x)))

    length = xp.minimum(noise / eps ** (1 / 3), _OF_RESIDUALS * here.length)
    lengths = xp.minimum(length / len(rows) ** 0.5, xp.divide(_OF_PARAMS * size, reaches))
    perturbation = xp.times(rows.T, lengths * xp.random_like(lengths, 0))
    is_near = is_regular & (passes | (slope <= _LEAD * xp.norm(lengths)))
    return Reading(distance, passes, here.length <= xp.norm(rounding), is_near, perturbation)


def at_zero_cost(outcome: Outcome, x0: Vec) -> Outcome:
    """``outcome``, with what the residuals show of a cost of zero.

    If they are zero, no point is better, however flat this one is. If only their squares have
    underflowed, it is no success.
    """
    point, x = outcome.point, flat.ravel(outcome.point.params)
    xp, here = namespace(x), point.extra
    size = xp.largest(here.norms * xp.maximum(abs(x), abs(flat.ravel(x0))))
    is_lost = (point.value < xp.tinies(point.value)) & (here.length > point.value_eps**0.5 * size)
    is_lost &= outcome.status == Status.CONVERGED.value
    is_exact = (here.length == 0) & (size > 0) & (outcome.status == Status.STALLED.value)
    status = xp.where(is_exact, Status.CONVERGED.value, outcome.status)
    cause = xp.where(is_exact, Cause.FLAT.value, outcome.cause)
    return outcome._replace(
        status=xp.where(is_lost, Status.STALLED.value, status),
        cause=xp.where(is_lost, Cause.PRECISION.value, cause),
    )
