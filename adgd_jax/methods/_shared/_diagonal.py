"""The diagonal that `osgm_lbfgs` starts its recursion from: how it is learned, and how far used."""

import math

import jax

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec, namespace

# log D stays within this share of the dtype's range, which leaves room to multiply by it.
_RANGE = 0.4
# Entries of one unit differ by chance too, so only what lies beyond this in log D counts.
_CHANCE = 2.0
# So many entries that do not start at zero are enough to show how far the units spread.
_SAMPLE = 16
# An entry hardly counts in a sum if it adds less than this share of the mean term.
_SLIGHT = 0.1


def zeros(params: Vec) -> Vec:
    """A real zero, of at least float32, for each entry of ``params``."""
    xp = namespace(params)
    return xp.zeros_like(jax.tree.map(lambda x: x.real, xp.widen(xp.zeros_like(params))))


def from_units(params: Vec, grad: Vec) -> Vec:
    """A first log D, from the units that the start shows.

    An entry in a small unit has a large value and a small gradient. Either can also be chance, so
    this takes the lesser of the two signs, and nothing where they disagree. An entry that starts
    at zero has only its gradient to go by, if that is above rounding.

    A network's biases start at zero, where symmetry can all but cancel their gradients. That looks
    like a tiny unit, and would send them far into saturation. So where enough other entries show
    their units, none at zero gets a larger D than they do.
    """
    xp = namespace(params)
    x, g = abs(xp.widen(params)), abs(xp.widen(grad))
    one = xp.zeros_like(x) + 1
    both = xp.where((x > 0) & (g > 0), one, 0)
    only_g = xp.where((x == 0) & (g > xp.epsilon(grad) * xp.largest(g)), one, 0)
    log_x, log_g = (xp.log(xp.where(z > 0, z, 1)) for z in (x, g))
    count, sum_x, sum_g, others, sum_others = xp.dots(
        (both, both), (both, log_x), (both, log_g), (only_g, only_g), (only_g, log_g)
    )
    by_value = 2 * (log_x - xp.divide(sum_x, count))
    by_gradient = 2 * (xp.divide(sum_g, count, xp.divide(sum_others, others)) - log_g)
    agreed = xp.clip(by_value, xp.minimum(by_gradient, 0), xp.maximum(by_gradient, 0))
    guess = both * agreed + only_g * by_gradient
    guess = guess * (1 - _CHANCE**2 / xp.maximum(guess**2, _CHANCE**2))
    top = xp.where(count >= _SAMPLE, xp.largest(both * guess), math.inf)
    return xp.like(xp.minimum(guess, top), x)


def squared_norms(diagonal: Vec, s: Vec, y: Vec) -> tuple[Scalar, Scalar]:
    """⟨s, D⁻¹s⟩ and ⟨y, Dy⟩, with 1 in place of zero."""
    xp = namespace(diagonal)
    # XLA would turn a division by exp(u) into a second exponential, which it cannot vectorise here.
    diagonal = xp.barrier(diagonal)
    over, under = xp.dots((s, s / diagonal), (y, y * diagonal))
    return xp.where(over == 0, 1, over), xp.where(under == 0, 1, under)


def misfit(log_diagonal: Vec, s: Vec, y: Vec) -> tuple[Scalar, Vec]:
    """The surrogate log⟨s, D⁻¹s⟩ + log⟨y, Dy⟩, and its gradient in log D.

    It is convex in log D and blind to the scale of D, and it is least where Dy is parallel to s.
    The gradient is zero if a sum overflows, and wherever it is only rounding, on which AdaGrad
    would take a full step.
    """
    xp = namespace(log_diagonal)
    diagonal = xp.barrier(xp.exp(log_diagonal))
    over, under = squared_norms(diagonal, s, y)
    up, down = xp.squared(y) * diagonal / under, xp.squared(s) / diagonal / over
    is_signal = abs(up - down) > _tree.rounding(xp.epsilon(up)) * (up + down)
    gradient = xp.where(is_signal & xp.isfinite(over + under), up - down, 0)
    return xp.log(over) + xp.log(under), xp.like(gradient, log_diagonal)


def without_slight(gradient: Vec) -> Vec:
    """The gradient of `misfit`, with zeros for the entries that hardly count in the pair.

    AdaGrad moves these as fast as any. But on a fine grid, a region that news of an obstacle has
    yet to reach moves as one body and shows no curvature. Its D would grow without limit, and hold
    up all other entries once the news arrives.
    """
    xp = namespace(gradient)
    return xp.where(abs(gradient) > _SLIGHT / xp.size(gradient), gradient, 0)


def trusted(log_diagonal: Vec) -> Vec:
    """D, from the part of a learned log D that stands out from the learner's noise.

    Any D but the identity breaks up the clusters of eigenvalues that L-BFGS thrives on, so a D that
    is mostly noise does harm. AdaGrad at rate 1 leaves noise of about 1 in each entry. This is the
    James-Stein estimate for such noise, which is exactly zero until the entries spread more widely,
    with Efron and Morris's limit: no entry shrinks by more than the largest of n noise terms.
    """
    xp = namespace(log_diagonal)
    size = max(xp.size(log_diagonal), 1)
    total, squares = xp.totals(log_diagonal, log_diagonal * log_diagonal)
    mean = total / size
    noise_share = 1 / xp.maximum(squares / size - mean**2, 1)
    limit = math.sqrt(2 * math.log(size))
    largest = _RANGE * xp.log_range(log_diagonal)
    centred = log_diagonal - mean
    shrunk = centred - noise_share * xp.clip(centred, -limit, limit)
    return xp.like(xp.exp(xp.clip(shrunk, -largest, largest)), log_diagonal)
