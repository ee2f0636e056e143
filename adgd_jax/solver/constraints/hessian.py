"""SQP's estimate B of the Hessian of the Lagrangian. It stays positive definite."""

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.solver.constraints.penalty import Sample
from adgd_jax.solver.constraints.setting import Position, Setting
from adgd_jax.solver.derivatives import differences

# Powell's damping keeps this share of the curvature along a step.
_DAMPING = 0.2
# The least factor by which one step scales all of B. It has measured only one direction.
_LEAST_FACTOR = 0.5
# The step of a difference, relative to the size of its parameter. On a quadratic it may be long.
_PROBE = 1e-2
# Beyond this many parameters, BFGS may well be done in fewer steps than there are differences.
MOST_MEASURED = 100


def first(sample: Sample, sizes: Vec) -> Vec:
    """The diagonal B whose step, if nothing constrained it, would be about as long as ``sizes``."""
    xp = namespace(sizes)
    scale = xp.largest(abs(sample.grad) * sizes)
    scale = xp.where(scale > 0, scale, xp.where(sample.loss == 0, 1, abs(sample.loss)))
    return xp.dense.diag(scale / sizes / sizes)


def updated(hessian: Vec, s: Vec, here: Sample, there: Sample, multipliers: Vec) -> Vec:
    """The damped BFGS update. It is slow to shrink B, so B is first scaled (Al-Baali, 1998)."""
    xp = namespace(s)
    y = there.lagrangian_gradient(multipliers) - here.lagrangian_gradient(multipliers)
    image = xp.times(hessian, s)
    expected, curvature = xp.dots((s, image), (s, y))
    factor = xp.where(curvature > 0, xp.clip(curvature / expected, _LEAST_FACTOR, 1), 1)
    hessian, image, expected = factor * hessian, factor * image, factor * expected
    share = xp.where(
        curvature < _DAMPING * expected, (1 - _DAMPING) * expected / (expected - curvature), 1
    )
    y = share * y + (1 - share) * image
    added, removed = y / xp.sqrt(xp.dot(s, y)), image / xp.sqrt(expected)
    new = hessian + xp.outer(added, added) - xp.outer(removed, removed)
    is_valid = xp.all_finite(new.ravel()) & xp.every(xp.dense.diagonal(new) > 0)
    return xp.select(is_valid, new, hessian)


def is_quadratic(s: Vec, here: Sample, there: Sample) -> Scalar:
    """Whether the loss is a convex parabola along the step ``s``: the trapezoid rule is exact."""
    xp = namespace(s)
    before, after = xp.dots((here.grad, s), (there.grad, s))
    error = abs(there.loss - here.loss - (before + after) / 2)
    noise = _tree.rounding(xp.epsilon(s)) * (abs(here.loss) + abs(before) + abs(after))
    return (error <= noise) & (noise < _PROBE * (after - before))


def measured(setting: Setting, position: Position, sizes: Vec, known: Vec) -> Vec:
    """B from a difference of gradients for each parameter; or the ``known`` one, if that fails."""
    (x, sample, y, *_), xp = position, namespace(sizes)

    def gradient(x: Vec) -> Vec:
        return setting.sample(x).lagrangian_gradient(y)

    grad = sample.lagrangian_gradient(y)
    rows = differences.forward(gradient, x, grad, _PROBE * sizes, setting.problem.terms)

    # Scaled to a unit diagonal, B has eigenvalues without units. A flat entry keeps its guess.
    diagonal, guess = abs(xp.dense.diagonal(rows)), xp.dense.diagonal(known)
    is_flat = ~(diagonal > xp.epsilon(x) ** 0.5 * guess)
    root = xp.sqrt(xp.where(is_flat, guess, diagonal))
    unit = (rows + rows.T) / 2 / xp.outer(root, root) + xp.dense.diag(is_flat)
    finite = xp.all_finite(unit.ravel())
    values, vectors = xp.dense.linalg.eigh(xp.where(finite, unit, 0))
    # A curvature that the differences cannot resolve must not give a long step.
    values = xp.maximum(abs(values), xp.epsilon(x) ** (1 / 3))
    new = xp.matmul(vectors * values[None], vectors.T) * xp.outer(root, root)
    return xp.select(finite, new, known)
