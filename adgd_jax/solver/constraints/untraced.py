"""Constraints that are plain Python functions, for `scipy_method`."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy  # Which loads scipy.sparse at its first use.

from adgd_jax.solver.constraints import given
from adgd_jax.solver.constraints.functions import LARGEST_DENSE, Limits, Penalty, Products, Sample
from adgd_jax.solver.loop.iterate import Evaluation

# The margin on the estimate of a difference's rounding.
_ROUNDING_MARGIN = 2


class Untraced:
    """The constraints of a call, with central differences for any that has no ``jac``.

    Args:
        constraints: As the user gave them.
        args: The further arguments of the loss.
        x0: The start, within the bounds.
        box: The bounds, which the differences respect.

    Attributes:
        limits: Their limits.
        ends: Where the rows of each constraint end.
        is_single: Whether any function returns float32.
        has_differences: Whether any has no ``jac``.
    """

    def __init__(
        self,
        constraints: Any,
        args: tuple[Any, ...],
        x0: np.ndarray,
        box: tuple[np.ndarray, np.ndarray] | None,
    ) -> None:
        entries = given.read(constraints)
        self._entries = [e._replace(args=args) if e.args is None else e for e in entries]
        self._box: tuple[np.ndarray, np.ndarray] = box or (x0 - np.inf, x0 + np.inf)
        self._least_size = np.where(x0 == 0, 1, np.minimum(abs(x0), 1))
        values = [_values(entry, x0) for entry in self._entries]
        ends = [given.limits(e, v, float) for e, v in zip(self._entries, values, strict=True)]
        self.limits = Limits(*(np.concatenate(side, axis=1)[0] for side in zip(*ends, strict=True)))
        self.ends = np.cumsum([len(part) for part in values])
        self.is_single = any(part.dtype == np.float32 for part in values)
        self.has_differences = any(e.matrix is None and e.jac is None for e in entries)

    def __call__(self, x: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, Any, Any]:
        """c, J and a bound on the error of J. A large sparse J stays sparse."""
        x = self.within_bounds(x)
        values, jacobians, errors = zip(
            *(self._linearised(e, x, dtype) for e in self._entries), strict=True
        )
        is_large = x.size + self.ends[-1] > LARGEST_DENSE

        def stacked(parts: tuple[Any, ...]) -> Any:
            if is_large and any(map(scipy.sparse.issparse, parts)):
                return scipy.sparse.vstack(list(map(scipy.sparse.csr_array, parts)), "csr", dtype)
            dense = [part.toarray() if scipy.sparse.issparse(part) else part for part in parts]
            return np.concatenate(dense).astype(dtype)

        return np.concatenate(values).astype(dtype), stacked(jacobians), stacked(errors)

    def within_bounds(self, x: np.ndarray) -> np.ndarray:
        """``x`` in float64. In float32, a bound may have been rounded outwards."""
        return np.clip(x.astype(float), *self._box)

    def _linearised(
        self, entry: given.Entry, x: np.ndarray, dtype: np.dtype
    ) -> tuple[np.ndarray, Any, Any]:
        values = _values(entry, x).astype(float)
        shape = len(values), x.size
        if entry.matrix is None and entry.jac is None:
            return values, *self._differences(entry, x, values, dtype)
        jacobian = entry.matrix if entry.jac is None else entry.jac(x.copy(), *entry.args or ())
        if not scipy.sparse.issparse(jacobian):
            jacobian = np.array(jacobian, float)
            jacobian = (
                jacobian.reshape(shape)
                if jacobian.ndim < 2 and jacobian.size == np.prod(shape)
                else jacobian
            )
        if jacobian.shape != shape:
            raise ValueError(f"The jac of {entry.name} has shape {jacobian.shape}, not {shape}.")
        is_sparse = scipy.sparse.issparse(jacobian)
        return values, jacobian, scipy.sparse.csr_array(shape) if is_sparse else np.zeros(shape)

    def _differences(
        self, entry: given.Entry, x: np.ndarray, values: np.ndarray, dtype: np.dtype
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of parabolas through three values, which beside a bound lie on one side."""
        eps, below, above = float(np.finfo(dtype).eps), x - self._box[0], self._box[1] - x
        h = eps ** (1 / 3) * np.maximum(abs(x), self._least_size)
        one_sided = np.minimum(below, above) < h
        h = np.where(one_sided, np.minimum(h, np.maximum(below, above) / 2), h)
        h = np.where(above > below, h, -h)
        near, far = (
            np.clip((x + d).astype(dtype), *self._box) for d in (h, np.where(one_sided, 2 * h, -h))
        )
        jacobian, errors = np.zeros((2, len(values), x.size))
        for j in np.flatnonzero((near != x) & (near != far) & (far != x)):
            a, b, is_j = near[j] - x[j], far[j] - x[j], np.arange(x.size) == j
            first, second = (_values(entry, np.where(is_j, z, x)) - values for z in (near, far))
            jacobian[:, j] = (first / a * b - second / b * a) / (b - a)
            errors[:, j] = ((first != 0) | (second != 0)) * _ROUNDING_MARGIN * eps / abs(a)
        return jacobian, errors * (abs(values) + abs(jacobian) @ abs(x))[:, None]


def as_products(sample: Callable[[np.ndarray], Sample], dtype: np.dtype) -> Products:
    """Functions whose Jacobian is large, and may be sparse. A product costs no new evaluation."""

    # A subproblem ends at its best point, which is seldom more than a few evaluations old.
    @functools.lru_cache(maxsize=4)
    def at(x: bytes) -> Sample:
        return sample(np.frombuffer(x, dtype))

    def pull(x: np.ndarray, weight: Any, y: np.ndarray) -> np.ndarray:
        known = at(x.tobytes())
        return weight * known.grad + known.jacobian.T @ y

    def evaluate(x: np.ndarray, penalty: Penalty) -> Evaluation:
        known = at(x.tobytes())
        term, y, _ = penalty.at(known.values)
        errors = known.errors and known.errors[0] + known.errors[1].T @ abs(y)
        return Evaluation(known.loss + term, pull(x, 1, y), grad_error=errors, extra=known)

    return Products(evaluate, pull, lambda x, v: at(x.tobytes()).jacobian @ v)


def _values(entry: given.Entry, x: np.ndarray) -> np.ndarray:
    if entry.matrix is not None:
        given.check_columns(entry, x.size)
        return np.ravel(entry.matrix @ x)
    values = np.array(entry.fun(x.copy(), *entry.args or ()))
    if values.dtype.kind not in "fiu":
        raise TypeError(f"{entry.name} must return real numbers, got {values.dtype}.")
    return values.ravel()
