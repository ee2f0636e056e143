"""The typical sizes of a problem, which make the penalties and their rules free of its units."""

from typing import NamedTuple

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.solver.constraints.setting import Position, Setting, finite
from adgd_jax.solver.derivatives import equilibration

# A gradient may vanish at the start, so a constraint's size is at least this share of its gap.
_GAP_SHARE = 0.1
# For a large Jacobian: the passes of Ruiz's method, and the random products for each estimate. With
# fewer, one row in thousands seems far too small, and its penalty spoils the conditioning.
_PASSES, _PROBES = 4, 32


class Scales(NamedTuple):
    """The sizes that the start shows.

    Attributes:
        loss: A typical change of the loss.
        rows: That of each constraint.
        params: That of each parameter.
        distance: The distance to the furthest violated limit, in those units; at least 1.
    """

    loss: Scalar
    rows: Vec
    params: Vec
    distance: Scalar

    def sizes(self, position: Position) -> Vec:
        """The sizes of the parameters, which may have grown since the start."""
        return namespace(self.params).maximum(self.params, abs(position.params))


def measure(setting: Setting, start: Position) -> Scales:
    """The scales at the start."""
    (x, sample, *_), terms, limits = start, setting.problem.terms, setting.limits
    xp, sizes = namespace(x), (_small_sizes if setting.is_small else _large_sizes)(setting, start)
    if terms is not None:
        width = terms.upper - terms.lower
        sizes = xp.where((sizes > 0) & (sizes < width), sizes, width)
    sizes = xp.where((sizes > 0) & xp.isfinite(sizes), sizes, 1)

    loss = loss_change(setting, start, sizes)
    loss = xp.where(loss > 0, loss, xp.where(sample.loss == 0, 1, abs(sample.loss)))
    norms = setting.row_norms(x, sample, sizes, _PROBES)
    rows = xp.maximum(norms, _GAP_SHARE * limits.gap(sample.values))
    distance = xp.largest(xp.divide(abs(limits.excess(sample.values)), norms), 1)
    return Scales(loss, xp.where(rows > 0, rows, 1), sizes, distance)


def _small_sizes(setting: Setting, start: Position) -> Vec:
    """For each parameter, the least move that changes some function as much as all of x does."""
    x, sample, *_ = start
    xp, slopes = namespace(x), abs(finite(sample.grad))
    scale = xp.dot(slopes, abs(x))
    scale = xp.where(scale > 0, scale, abs(sample.loss))
    rows = start.magnitudes + setting.limits.gap(sample.values)
    shares = abs(finite(sample.jacobian)) * xp.divide(1, rows)[:, None]
    sizes = xp.divide(1, xp.maximum(shares.max(0), slopes * xp.divide(1, scale)))
    return xp.where(x == 0, sizes, xp.sqrt(abs(x)) * xp.sqrt(xp.maximum(sizes, abs(x))))


def _large_sizes(setting: Setting, start: Position) -> Vec:
    """Sizes that equilibrate J, and are together as large as x or as the gap to the limits."""
    x, sample, *_ = start
    xp, n, ones = namespace(x), len(x), namespace(x).zeros_like(x) + 1

    def multiply(z: Vec) -> Vec:  # By the symmetric matrix [[0, Jᵀ], [J, 0]].
        return xp.dense.concatenate(setting.products(x, sample, z[:n], z[n:])[::-1])

    rows = xp.divide(1, setting.row_norms(x, sample, ones, _PROBES), 1)
    both = equilibration.equilibrate(multiply, xp.dense.concatenate([ones, rows]), _PASSES, _PROBES)
    is_constrained = multiply(both * xp.random_like(both, 0))[:n] != 0
    sizes = xp.where(is_constrained, both[:n], 0)
    gap = xp.norm(both[n:] * setting.limits.gap(sample.values)) / len(rows) ** 0.5
    length = xp.norm(xp.divide(x, sizes)) / xp.norm(xp.sign(sizes))
    return xp.where(is_constrained, xp.where(length > 0, length, gap) * sizes, abs(x))


def loss_change(setting: Setting, position: Position, sizes: Vec) -> Scalar:
    """How far the objective can move, to first order, if the parameters move by ``sizes``."""
    slopes, terms = abs(position.sample.grad), setting.problem.terms
    if terms is not None and terms.l1 is not None:
        slopes = slopes + terms.l1 + terms.l2 * abs(position.params)
    return namespace(sizes).dot(finite(slopes), sizes)


def is_no_less_feasible(setting: Setting, scales: Scales, new: Position, old: Position) -> Scalar:
    """Whether ``new`` violates the constraints at most twice as much as ``old``, or hardly."""
    xp = namespace(new.params)
    after, before = (setting.limits.excess(at.sample.values) for at in (new, old))
    hardly_any = xp.epsilon(after) ** 0.25 * new.magnitudes + setting.tolerance(new)
    is_comparable = xp.norm(after / scales.rows) <= 2 * xp.norm(before / scales.rows)
    return is_comparable | xp.every(abs(after) <= hardly_any)
