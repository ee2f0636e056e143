"""A smooth loss with bounds or an L1 penalty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike


class Case(NamedTuple):
    """Minimise ``fun(x, *args)`` over a vector: within bounds, or plus ``l1`` times ‖x‖₁."""

    fun: Callable[..., jax.Array]
    x0: np.ndarray
    lower: ArrayLike = -np.inf
    upper: ArrayLike = np.inf
    args: tuple[Any, ...] = ()
    l1: float = 0.0

    @property
    def start(self) -> np.ndarray:
        """``x0``, projected onto the bounds."""
        return np.clip(np.asarray(self.x0, float), self.lower, self.upper)

    def residual(self, x: np.ndarray, grad: np.ndarray) -> float:
        """The least norm of a subgradient of the whole objective. It is 0 at a solution."""
        least = grad + np.where(x > 0, self.l1, -self.l1)
        most = grad + np.where(x < 0, -self.l1, self.l1)
        least = np.where(x <= self.lower, -np.inf, least)
        most = np.where(x >= self.upper, np.inf, most)
        return float(np.linalg.norm(np.clip(0, least, most)))


#: Cases by name. Each is built when it is needed.
Cases = dict[str, Callable[[], Case]]
