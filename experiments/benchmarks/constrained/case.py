"""A constrained problem, a change of its units, and a test of the KKT conditions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

# The relative error that the KKT test allows.
_KKT_TOLERANCE = 1e-6


class Units(NamedTuple):
    """The factors on the loss, on each constraint and on each parameter."""

    loss: Any
    rows: np.ndarray
    params: np.ndarray


@dataclasses.dataclass(frozen=True)
class Case:
    """Minimise ``loss(x)`` subject to ``lower <= values(x) <= upper`` and the bounds.

    Attributes:
        bounds: The arrays of the lower and of the upper bounds.
        best: The published optimal value, if there is one.
    """

    name: str
    loss: Callable[[jax.Array], jax.Array]
    values: Callable[[jax.Array], jax.Array]
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    best: float | None = None

    def units(self, seed: int | None = None) -> Units:
        """The problem's own units; or with a seed, random ones over ±3 decades."""
        shapes = (), self.lower.shape, self.x0.shape
        rng = np.random.default_rng([seed or 0, *self.name.encode()])
        decades = 0 if seed is None else 3
        return Units(*(10 ** rng.uniform(-decades, decades, shape) for shape in shapes))

    def loss_in(self, z: jax.Array, units: Units) -> jax.Array:
        """The loss in other units."""
        return units.loss * self.loss(z / units.params)

    def values_in(self, z: jax.Array, units: Units) -> jax.Array:
        """The constraints in other units."""
        return units.rows * self.values(z / units.params)

    @functools.cached_property
    def jitted(self) -> tuple[Callable[..., Any], ...]:
        """The loss with its gradient, the constraints, and their Jacobian, for the peers."""
        both, jacobian = jax.value_and_grad(self.loss), jax.jacrev(self.values)
        return jax.jit(both), jax.jit(self.values), jax.jit(jacobian)

    def violation(self, x: np.ndarray) -> float:
        """The largest violation of a constraint or a bound."""
        values, (low, high) = np.asarray(self.jitted[1](x)), self.bounds
        sides = self.lower - values, values - self.upper, low - x, x - high
        return float(np.max(np.concatenate(sides), initial=0))

    def is_kkt(self, x: np.ndarray) -> bool:
        """Whether ``x`` is a KKT point to six digits, with multipliers fitted by NNLS.

        A constraint is active or met if moving x by 1e-6 of its size would reach its limit. Each
        entry of the Lagrangian's gradient must be within 1e-6 of its terms, or within what that
        move changes it by. So the test depends on no unit and on no solver's multipliers.
        """
        grad, values, jacobian = self._derivatives(x)
        if not all(np.isfinite(part).all() for part in (x, grad, values, jacobian)):
            return False
        move = _KKT_TOLERANCE * np.maximum(abs(x), np.where(self.x0 == 0, 1, abs(self.x0)))
        values, jacobian = np.r_[values, x], np.r_[jacobian, np.eye(x.size)]
        lower, upper = np.r_[self.lower, self.bounds[0]], np.r_[self.upper, self.bounds[1]]
        slack = abs(jacobian) @ move
        if np.any((values < lower - slack) | (values > upper + slack)):
            return False
        normals = np.r_[-jacobian[values <= lower + slack], jacobian[values >= upper - slack]]
        normals = np.r_[normals, np.zeros((1, x.size))]
        steps = np.diag(np.where(x + move > self.bounds[1], -move, move))
        noise = sum(abs(self._derivatives(x + step)[0] - grad) for step in steps)
        allowed = noise + _KKT_TOLERANCE * np.max(abs(grad) * move) / move + 1e-300
        columns = (normals * move).T
        columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        weights = np.min(allowed * move) / (allowed * move)
        y = scipy.optimize.nnls(weights[:, None] * columns, -weights * grad * move, maxiter=10_000)[
            0
        ]
        left = abs(grad * move + columns @ y)
        return bool(np.all(left <= 10 * (allowed * move + _KKT_TOLERANCE * abs(grad) @ move)))

    def _derivatives(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        both, values, jacobian = self.jitted
        return tuple(map(np.asarray, (both(x)[1], values(x), jacobian(x))))
