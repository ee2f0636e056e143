"""A model of three axes, for a Hessian that is too large to form.

They are the entries that the loss all but ignores, the direction of least curvature, and
Newton's step. The last two come from conjugate gradients. From a random vector that is Lanczos's
method: it meets any negative curvature before it can converge, and otherwise its solution lies
along the shallowest directions.
"""

from typing import Any, NamedTuple

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.methods.newton import _eigen, _model
from adgd_jax.methods.newton._model import Model
from adgd_jax.solver.loop.iterate import Iterate
from adgd_jax.solver.loop.surface import Products, Surface

AXES = 3
# Ruiz's equilibration: the passes from the first guess, and the random products of each.
_PASSES, _PROBES = 3, 4
# A random vector has about 1/√n of its length along any direction. Its residual must fall below
# this share of that.
_UNSEEN = 0.01


class _Iteration(NamedTuple):
    solution: Vec
    residual: Vec
    direction: Vec
    inner: Scalar
    shift: Scalar
    count: Scalar
    evals: Scalar
    goes_on: Scalar


def measure(
    surface: Surface,
    origin: Iterate,
    old: Model,
    extent: Vec,
    noise: Scalar,
    budget: Scalar,
) -> tuple[Model, Scalar]:
    """The model at ``origin``, and its evaluations. Each solve takes up to ``budget`` products."""
    xp, here, precision = namespace(extent), surface.point(origin), surface.precision(origin)
    free, sizes = here.free, _model.typical_sizes(here, precision, extent)
    zero, one = xp.asarray(0, "int32"), old.curvatures[:1] * 0 + 1

    def times(vector: Vec, scale: Vec) -> Products:
        length = xp.norm(scale * vector)
        axis = xp.like(xp.divide(scale * vector, length), scale)
        frame = Model(scale, axis[None], one, one, scale, free, *old[-2:])
        rows, *rest = surface.curvature(origin, frame, extent, noise)
        product = xp.where(free & xp.isfinite(rows[0]), length * rows[0], 0)
        return Products(xp.like(product, scale), *rest)

    def equilibrate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, evals, _, scale, _, squares = carry
        product, error, made = times(xp.where(free, xp.random_like(scale, count), 0) / scale, scale)
        squares, ends = squares + (product / scale) ** 2, count % _PROBES == _PROBES - 1
        rescaled = xp.where(squares > 0, scale * (2 * squares / _PROBES) ** 0.25, scale)
        scale, rest = xp.select(ends, (rescaled, 0 * squares), (scale, squares))
        return xp.like((count + 1, evals + made, error, scale, squares > 0, rest), carry)

    is_first = xp.some(old.scale == 0)
    scale = xp.like(xp.select(is_first, _model.first_scale(here, extent), old.scale), extent)
    start, last = (zero, zero, old.error, scale, free, 0 * scale), xp.where(is_first, _PASSES, 1)
    _, evals, error, scale, matters, _ = xp.while_loop(
        lambda c: c[0] < last * _PROBES, equilibrate, start
    )
    model = old._replace(scale=scale, roots=scale * matters, free=free, error=error)
    rounding = model.roots * precision.params * abs(here.params)
    is_faint = (model.roots * xp.maximum(sizes, extent)) ** 2 <= _model.noise_from(
        rounding**2, here, precision
    )
    solved = free & matters

    def inverse(vector: Vec) -> Vec:
        return xp.where(solved, vector / scale / scale, 0)

    def solve(right: Vec, enough: Scalar, wants_least: Scalar) -> tuple[Vec, Scalar]:
        def begin(right: Vec, shift: Scalar, count: Scalar, evals: Scalar) -> _Iteration:
            first = inverse(right)
            inner = xp.dot(right, first)
            return _Iteration(
                0 * right, right, first, inner, shift, count, evals, (enough < 1) & (inner > 0)
            )

        def iterate(now: _Iteration) -> _Iteration:
            product, _, made = times(now.direction, scale)
            metric = scale * (scale * now.direction)
            product, counts = product + now.shift * metric, (now.count + 1, now.evals + made)
            curvature, size = xp.dots((now.direction, product), (now.direction, metric))
            length = now.inner / curvature
            residual = now.residual - length * product
            improved = inverse(residual)
            inner = xp.dot(residual, improved)
            solution = now.solution + xp.where(now.shift == shift, length, 0) * now.direction
            direction = improved + inner / now.inner * now.direction
            goes_on = (xp.norm(residual / scale) > enough) & (inner > 0)
            new = _Iteration(solution, residual, direction, inner, now.shift, *counts, goes_on)
            # The first negative curvature is barely so. A larger shift finds one that is more.
            again = begin(metric / xp.sqrt(size), 4 * (now.shift - curvature / size), *counts)
            kept = xp.select(wants_least | (now.count == 0), now.direction, now.solution)
            again = again._replace(solution=kept, goes_on=wants_least & (size > 0))
            return xp.like(xp.select(curvature > 0, new, again), now)

        # The shift lets it converge beside a flat direction, which may hide a negative one.
        shift = xp.where(wants_least, error, error**2)
        start = begin(right, shift, zero, zero)
        end = xp.while_loop(lambda now: now.goes_on & (now.count < budget), iterate, start)
        return end.solution, end.evals

    slopes = xp.where(solved, here.grad, 0)
    slope = xp.norm(slopes / scale)
    unseen = _UNSEEN / xp.sqrt(xp.like(xp.size(scale), slope))

    def add_axis(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        index, evals, axes, matrix = carry
        wants_least = index == 1
        random = xp.where(solved, scale * xp.random_like(scale, _PASSES * _PROBES), 0)
        right = xp.select(wants_least, random, -slopes)
        right = xp.like(xp.divide(right, xp.norm(right / scale)), scale)
        # The shallower the loss can be, the smaller a residual hides a gain above rounding.
        hidden = xp.sqrt(abs(matrix[1, 1])) * xp.divide(xp.norm(rounding), slope)
        enough = xp.where(wants_least, unseen, xp.maximum(hidden, _UNSEEN**2))
        found, made = solve(right, xp.where(index > 0, enough, 1), wants_least)
        outwards = xp.where(free & is_faint, xp.where(here.params < 0, -sizes, sizes), 0)
        axis = _orthonormal(scale * xp.select(index == 0, outwards, found), axes)
        axes = xp.write(axes, index, axis)
        product, _, last = times(axis / scale, scale)
        matrix = xp.write(matrix, index, xp.project(axes, product / scale))
        return index + 1, evals + made + last, axes, matrix

    empty = zero, evals, xp.zeros_like(old.axes), xp.dense.zeros((AXES, AXES), one.dtype)
    _, evals, axes, lower = xp.while_loop(lambda carry: carry[0] < AXES, add_axis, empty)
    eye = xp.dense.eye(AXES, dtype=one.dtype)
    curvatures, turn = _eigen.diagonalise(lower + (1 - eye) * lower.T, eye)
    turned = xp.zeros_like(axes)
    for index in range(AXES):
        turned = xp.write(turned, index, xp.combine(turn[index], axes))
    gross = xp.project(turned**2, (model.roots / scale) ** 2)
    fields = {"curvatures": curvatures, "gross": gross, "is_rough": zero > 0}
    return xp.like(model._replace(axes=turned, **fields), old), evals


def _orthonormal(vector: Vec, rows: Vec) -> Vec:
    """``vector`` without its parts along the ``rows``, of length 1; or zero if nothing is left."""
    xp = namespace(vector)
    unit = xp.divide(vector, xp.norm(vector))
    rest = unit - xp.combine(xp.project(rows, unit), rows)
    length = xp.norm(rest)
    return xp.where(length > xp.epsilon(rest) ** 0.25, rest / length, 0)
