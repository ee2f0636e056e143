"""The objective as Newton's method sees it: points in real coordinates, and their curvature.

The coordinates are one flat array if the Hessian is dense. Otherwise they keep the leaves of the
params, and their sharding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec, flat, namespace
from adgd_jax.methods.newton import _method, _model
from adgd_jax.methods.newton._model import Model, Point, Precision
from adgd_jax.prox._separable import Terms
from adgd_jax.solver.loop.iterate import Iterate, describe
from adgd_jax.solver.loop.state import Oracle, Problem

# The most unknowns for a dense Hessian: from exact products, and from an evaluation for each.
_MOST_EXACT, _MOST_DIFFERENCED = 512, 64


def is_dense(x: Vec, is_exact: bool = True) -> bool:
    """Whether to measure the whole Hessian at vectors like ``x``."""
    size, most = flat.size(x), _MOST_EXACT if is_exact else _MOST_DIFFERENCED
    return not jax.export.is_symbolic_dim(size) and size <= most


def to_real(vector: Vec, dense: bool) -> Vec:
    """A vector in real coordinates."""
    xp = namespace(vector)
    return xp.ravel(vector) if dense else xp.to_real(vector)


def from_real(real: Vec, like: Vec, dense: bool) -> Vec:
    """The inverse of `to_real`."""
    xp = namespace(like)
    return xp.unravel(real, like) if dense else xp.from_real(real, like)


def exact_products(gradient: Callable[[Vec], Vec], x: Vec, rows: Vec) -> Vec:
    """The derivative of ``gradient`` at the vector ``x`` along ``rows``, in real coordinates."""
    dense = is_dense(x)

    def in_reals(real: Vec) -> Vec:
        return to_real(gradient(from_real(real, x, dense)), dense)

    return _method.products(in_reals, to_real(x, dense), rows)


def blank_rows(x: Vec) -> Vec:
    """The type of the rows that `exact_products` gets: all axes at once, or one."""
    if not is_dense(x):
        return jax.eval_shape(lambda x: to_real(x, False)[None], x)
    dtype = _tree.scalar_dtype(x)
    return jax.ShapeDtypeStruct((flat.size(x),) * 2, dtype)


class Products(NamedTuple):
    """The Hessian's products with some rows, their relative error, and the evaluations made."""

    rows: Vec
    error: Scalar
    evals: Scalar


class Surface(NamedTuple):
    """The problem and its oracle. For a compiled loop it is a pytree."""

    problem: Problem
    oracle: Oracle

    def real(self, vector: Vec) -> Vec:
        """A vector in real coordinates; ``None`` stays ``None``."""
        return vector if vector is None else to_real(vector, self.problem.is_dense)

    def flags(self, real: Vec, like: Vec) -> Vec:
        """Flags in real coordinates as flags on the leaves of the real vector ``like``."""
        if not self.problem.is_dense:
            return real
        return namespace(like).unravel(real * 1.0, like) > 0

    def precision(self, iterate: Iterate) -> Precision:
        """How precise the numbers of an iterate are."""
        x, eps = iterate.params, iterate.value_eps
        # A gradient that reports an error comes from central differences, or from a prox's.
        is_rough = iterate.grad_error is not None or self.oracle.prox is not None
        grad = eps ** (2 / 3) if is_rough else eps
        if self.problem.is_dense and len(jax.tree.leaves(x)) > 1:
            return _method.precision_of(x, eps)._replace(grad=grad)
        xp = namespace(x)
        return Precision(xp.epsilon(x) if self.problem.is_dense else xp.real_epsilons(x), eps, grad)

    def point(self, iterate: Iterate, origin: Iterate | None = None) -> Point:
        """An iterate as a point on the face of ``origin``, by default on its own."""
        xp, terms = namespace(iterate.params), self.problem.terms
        x = self.real(iterate.params)
        value, error = xp.asarray(iterate.value, xp.scalar_dtype(x)), self.real(iterate.grad_error)
        if self.oracle.prox is not None:  # The subgradient is a difference of larger terms.
            cancelled = xp.norm(self.real(iterate.grad) - self.real(iterate.slope))
            error = self.real(self.problem.coupled) * _tree.rounding(iterate.value_eps) * cancelled
            return Point(x, value, self.real(iterate.slope), grad_error=error / xp.size(x) ** 0.5)
        point = Point(x, value, self.real(iterate.grad), grad_error=error)
        if terms is None:
            return point
        start = (
            point if origin is None else Point(*map(self.real, (origin.params, None, origin.grad)))
        )
        return _model.on_face(point, start, Terms(*map(self.real, terms)))

    def evaluate(self, x: Vec) -> Iterate:
        """The iterate at a vector."""
        return describe(x, self.oracle.evaluate(x), self.problem.terms)

    def reach(self, origin: Iterate, real: Vec) -> Vec:
        """The vector at ``real``. Under a coupled operator it keeps to the face of ``origin``.

        That face is where the prox sends ``real`` + tv, for the subgradient v of h at ``origin``.
        """
        x = from_real(real, origin.params, self.problem.is_dense)
        if self.oracle.prox is None:
            return x
        xp, normal = namespace(x), origin.slope - origin.grad
        t = xp.epsilon(x) ** 0.25 * xp.divide(xp.norm(origin.params), xp.norm(normal))
        return self.oracle.prox(xp.like(x + t * normal, x), t)

    def curvature(self, origin: Iterate, frame: Model, extent: Vec, noise: Scalar) -> Products:
        """The Hessian of the objective times the axes of ``frame``. Values have this ``noise``."""
        xp, here, precision = namespace(extent), self.point(origin), self.precision(origin)
        rows = frame.axes / frame.scale[None]

        def by_differences(before: Products) -> Products:
            lengths = _model.probe_lengths(frame, here, precision, extent, noise)
            found, evals = self._differences(origin, rows, lengths)
            return xp.like(
                Products(found, xp.like(precision.grad**0.5, error), before.evals + evals), before
            )

        error = xp.asarray(_model.exact_error(precision), xp.scalar_dtype(extent))
        if self.oracle.curvature is None:
            return by_differences(Products(rows, error, xp.asarray(0, "int32")))
        found, terms = self.oracle.curvature(origin.params, rows), self.problem.terms
        if terms is not None:
            found = found if terms.l2 is None else found + self.real(terms.l2)[None] * rows
            found = xp.where(frame.free[None], found, 0)
        exact = Products(found, error, xp.asarray(1, "int32"))
        return xp.branch(~xp.all_finite(found), by_differences, exact)

    def _differences(self, origin: Iterate, rows: Vec, lengths: Vec) -> tuple[Vec, Scalar]:
        xp, here = namespace(lengths), self.point(origin)
        least_share = self.precision(origin).grad ** 0.5

        def gradient(x: Vec) -> Vec:
            return self.point(self.evaluate(self.reach(origin, x)), origin).grad

        def one_row(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            index, share, evals, found = carry
            length = share * xp.read(lengths, index)
            step = length * xp.read(rows, index)
            # Next to a bound, both ends of the step move into the box.
            start = here.clip(here.clip(here.params + step) - step)
            base, is_shifted = here.grad, xp.asarray(False)
            if here.lower is not None:
                is_shifted = xp.some(here.clip(here.params + step) != here.params + step)
                base = xp.branch(is_shifted, lambda _: gradient(start), base)
            end = here.clip(xp.select(is_shifted, start, here.params) + step)
            change = xp.branch(length > 0, lambda _: gradient(end), base) - base
            evals = evals + (length > 0) + is_shifted
            # A step that leaves the loss's domain is taken again, shorter.
            again = ~xp.all_finite(change) & xp.all_finite(base) & (share > least_share)
            found = xp.write(found, index, xp.divide(change, length))
            return index + ~again, xp.like(xp.where(again, share / 16, 1), share), evals, found

        zero = xp.asarray(0, "int32")
        start = zero, xp.asarray(1, lengths.dtype), zero, xp.zeros_like(rows)
        *_, evals, found = xp.while_loop(lambda carry: carry[0] < len(lengths), one_row, start)
        return found, evals
