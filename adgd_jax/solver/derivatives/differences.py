"""Finite differences along each entry of a flat vector, within its bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from adgd_jax._arrays import Vec, namespace


def forward(function: Callable[[Vec], Vec], x: Vec, value: Vec, steps: Vec, box: Any) -> Vec:
    """The derivative in each entry, as rows. A step goes towards the further side of ``box``.

    ``value`` is ``function(x)``. An entry whose step is zero costs nothing, and gets zeros.
    """
    xp = namespace(x)
    if box is None:
        return _quotients(function, x, value, x + steps)
    steps = xp.where(box[1] - x < x - box[0], -steps, steps)
    return _quotients(function, x, value, xp.where(steps == 0, x, xp.clip(x + steps, *box[:2])))


class Parabolas(NamedTuple):
    """The parabola through three values along each entry. Entries run along the last axis.

    Attributes:
        slopes: Its derivative.
        curvatures: Its second derivative.
        changes: The distances of the two other values from the one at x, summed.
        steps: The step that was taken; 0 where the bounds leave no room.
    """

    slopes: np.ndarray
    curvatures: np.ndarray
    changes: np.ndarray
    steps: np.ndarray


def central(
    function: Callable[[Vec], Vec], x: Vec, value: Vec, steps: Vec, box: Any, dtype: np.dtype
) -> Parabolas:
    """Central differences in NumPy, at points that ``dtype`` holds. Beside a bound, one-sided."""
    below, above = x - box[0], box[1] - x
    one_sided = np.minimum(below, above) < steps
    steps = np.minimum(steps, np.where(one_sided, np.maximum(below, above) / 2, np.inf))
    first = np.where(one_sided & (above > below), steps, -steps)
    offsets = np.array([first, np.where(one_sided, 2, -1) * first])
    near, far = np.clip((x + offsets).astype(dtype), *box)
    has_room = (steps > 0) & (near != x) & (far != x) & (near != far)
    near, far = np.where(has_room, [near, far], x)
    to_near, to_far = (_quotients(function, x, value, moved).T for moved in (near, far))
    halves = (to_far - to_near) / np.where(has_room, far - near, 1)
    changes = abs(to_near * (near - x)) + abs(to_far * (far - x))
    return Parabolas(to_near - halves * (near - x), 2 * halves, changes, has_room * steps)


def _quotients(function: Callable[[Vec], Vec], x: Vec, value: Vec, moved: Vec) -> Vec:
    """Row j is the slope of the secant to the point whose entry j is that of ``moved``."""
    xp = namespace(x)
    positions, steps = xp.dense.arange(len(x)), moved - x

    def add_row(carry: tuple[Vec, Vec]) -> tuple[Vec, Vec]:
        left, rows = carry
        j = left.argmax()
        change = function(xp.where(positions == j, moved, x)) - value
        return left & (positions != j), xp.write(rows, j, (change / steps[j]).astype(rows.dtype))

    start = steps != 0, xp.dense.zeros((len(x), *value.shape), value.dtype)
    return xp.while_loop(lambda carry: xp.some(carry[0]), add_row, start)[1]
