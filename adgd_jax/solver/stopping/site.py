"""The point that a check examines, in real coordinates, and how far its probes reach."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.methods._shared import _points
from adgd_jax.methods._shared._points import Point
from adgd_jax.prox import _separable
from adgd_jax.prox._separable import Terms
from adgd_jax.solver.loop.iterate import Iterate
from adgd_jax.solver.stopping.watch import Path

# Up to this many unknowns, a round measures every direction. Beyond, it measures at most this many,
# those of conjugate gradients.
MOST_DIRECTIONS = 24
# Up to this many, there is room for them all, which are measured if those leave a doubt. Beyond,
# only the last direction is kept.
MOST_ROWS = 128

T = TypeVar("T")


def is_complete(params: Vec, coupled: Vec | None, most: int = MOST_DIRECTIONS) -> bool:
    """Whether every round measures every direction; or with `MOST_ROWS`, whether one can."""
    xp = namespace(params)
    return coupled is None and xp.size(xp.to_real(params)) <= most


class Site:
    """A point and its surroundings.

    Args:
        centre: The point.
        origin: The params at the start of the run.
        path: How the run got there.
        terms: The bounds and L1 strengths, if any. Probes stay on the face where f + h is smooth.
        coupled: The entries that any other operator acts on. They are held, and judged together.
        precondition: The method's estimate of the inverse Hessian, if it has one.

    Attributes:
        has_rows: Whether there is room for every direction.
        complete: Whether a round measures them all.
        gain: ε^−⅓: the factor by which a probe should stand out from the noise. Its reciprocal is
            the largest relative error that noise may excuse.
        jitter: The relative move of x that shows the gradient's noise: a rounding; or ε^¾ if the
            round is not complete, since Newton's method then cannot reach the last digits.
        shortest: The relative length of the first probe.
        invisible: A change of the loss that is far below its rounding. Over so short a step the
            gradient may move in stairs, if x is much smaller than the data.
    """

    def __init__(
        self,
        centre: Iterate,
        origin: Vec,
        path: Path,
        terms: Terms | None,
        coupled: Vec | None,
        precondition: Callable[[Vec], Vec] | None,
    ) -> None:
        self.xp = xp = namespace(centre.params)
        self.centre, self.path, self.terms, self.coupled = centre, path, terms, coupled
        self.origin, self._precondition = xp.to_real(origin), precondition
        self.face = None if terms is None else _separable.face(terms, centre.params, centre.grad)
        self.x, self.value, self.grad = self.here = self.real(centre)
        self.has_rows = is_complete(centre.params, coupled, MOST_ROWS)
        always = is_complete(centre.params, coupled)
        self.complete = np.bool_(always) if always == self.has_rows else path.doubted
        self.eps = eps = xp.epsilon(centre.params)
        self.gain = eps ** (-1 / 3)
        self.jitter = self.either(lambda: 1.25 * eps, lambda: max(_tree.rounding(eps) / 4, eps))
        self.shortest = self.gain * self.jitter
        self.invisible = self.eps**1.5 * abs(self.value)

    def either(self, complete: Callable[[], T], partial: Callable[[], T]) -> T:
        """The result of the one that suits the round. Both run only if that is traced."""
        if isinstance(self.complete, np.bool_):
            return complete() if self.complete else partial()
        return jax.tree.map(functools.partial(self.xp.where, self.complete), complete(), partial())

    def real(self, point: Iterate) -> Point:
        """``point`` with the value and the gradient of f + h."""
        smooth = _points.on_face(Point(point.params, point.loss, point.grad), self.terms, self.face)
        x, grad = self.xp.to_real((smooth.params, smooth.grad))
        return Point(x, point.value, self.xp.like(grad, x))

    def displaced(self, offset: Vec) -> Vec:
        """The params at x + ``offset``, within the face. The way to the origin is exact."""
        x = self.xp.where(offset == self.origin - self.x, self.origin, self.x + offset)
        return self.xp.from_real(self.clip(x), self.centre.params)

    def clip(self, x: Vec) -> Vec:
        """The nearest point of the face."""
        return x if self.face is None else self.xp.clip(x, *self.face[:2])

    @property
    def room(self) -> tuple[Vec, Vec]:
        """How far each entry is from the lower and the upper edge of the face."""
        assert self.face is not None
        return self.x - self.face.lower, self.face.upper - self.x

    def reach(self, direction: Vec) -> Scalar:
        """The length at which ``direction`` has just met a bound, and stops being conjugate.

        Among many entries some bound is always near, and steps are clipped instead.
        """
        if self.face is None or not self.has_rows:
            return math.inf
        xp = self.xp
        room = xp.where(direction < 0, *self.room)
        reach = xp.divide(1, xp.largest(xp.divide(abs(direction), room)), math.inf)
        return xp.where(self.complete, reach * (1 + 4 * self.eps), math.inf)

    def free(self, x: Vec) -> Vec:
        """Which entries of ``x`` a probe may move."""
        if self.face is not None:
            return (x > self.face.lower) & (x < self.face.upper)
        return x == x if self.coupled is None else ~self.coupled

    @functools.cached_property
    def precision(self) -> Vec:
        """Each entry's ε, over that of the coarsest."""
        return self.xp.real_epsilons(self.centre.params) / self.eps

    @functools.cached_property
    def scales(self) -> Vec:
        """What an error in each entry is relative to: |x|, or for a zero a share of its extent."""
        scales = abs(self.x) + self.path.extent / self.gain
        return self.xp.where(scales > 0, scales, 1)

    @functools.cached_property
    def sizes(self) -> Vec:
        """What a probe is relative to: `scales`, but not far beyond |x|, whatever the start was."""
        sizes = self.xp.where(
            self.x == 0, self.scales, self.xp.minimum(self.scales, self.gain * abs(self.x))
        )
        # A run that began at an answer of zero knows no scale at all.
        sizes = self.xp.where((self.path.anchor == 0) & ~self.path.gained, 1, sizes)
        return sizes * self.precision ** (2 / 3)

    def length(self, vector: Vec, sizes: Vec) -> Scalar:
        """|vector|/sizes: the largest entry; or of many, the mean, since some size is then tiny."""
        xp, ratios = self.xp, abs(vector) / sizes
        return self.either(lambda: xp.largest(ratios), lambda: xp.total(ratios) / xp.size(ratios))

    def unit(self, vector: Vec) -> Vec:
        """``vector`` at a relative length of 1."""
        return self.xp.like(self.xp.divide(vector, self.length(vector, self.sizes)), self.x)

    def longest(self, direction: Vec) -> Scalar:
        """The length at which a probe spans twice the extent. A run that never gained has none."""
        xp, extent = self.xp, self.path.extent
        extent = xp.where((extent > 0) & self.path.gained, extent, xp.maximum(extent, 1))
        return xp.divide(2, self.length(direction, extent))

    def precondition(self, vector: Vec) -> Vec:
        """An estimate of H⁻¹ · ``vector``."""
        if self._precondition is None:
            return self.sizes * (self.sizes * vector)
        params = self.xp.widen(self.centre.params)
        return self.xp.to_real(self._precondition(self.xp.from_real(vector, params)))
