"""The caller's constraints, with central differences for any that has no ``jac``."""

from typing import Any

import jax
import numpy as np
import scipy  # Which loads scipy.sparse at its first use.

from adgd_jax.solver.constraints import given
from adgd_jax.solver.constraints.penalty import LARGEST_DENSE, Limits, Penalty, Sample
from adgd_jax.solver.derivatives import differences
from adgd_jax.solver.loop.iterate import Evaluation
from adgd_jax.solver.loop.state import Outcome
from adgd_jax.solver.scipy_method._function import ROUNDING_MARGIN, Function


class Constraints:
    """With the loss ``function``, whose ``args`` a `Constraint` shares: their oracle.

    Attributes:
        ends: Where the rows of each constraint end.
        dtype: That of the solve: float32 if any function has only that precision.
    """

    def __init__(
        self, constraints: Any, args: tuple[Any, ...], function: Function, x0: np.ndarray
    ) -> None:
        entries = given.read(constraints)
        self._entries = [e._replace(args=args) if e.args is None else e for e in entries]
        self._function, self._least_size = function, np.where(x0 == 0, 1, np.minimum(abs(x0), 1))
        values = [_values(entry, x0) for entry in self._entries]
        self.ends = np.cumsum([len(part) for part in values])
        is_single = any(part.dtype == np.float32 for part in values)
        self.dtype = np.dtype(np.float32) if is_single else function.dtype
        with jax.enable_x64(True), np.errstate(over="ignore"):
            self._limits = Limits(*(x.astype(self.dtype) for x in given.limits(entries, values)))
        self._has_differences = any(e.matrix is None and e.jac is None for e in entries)

    def __call__(self, penalty: Penalty, asked: np.ndarray) -> Evaluation:
        """The augmented Lagrangian."""
        x, dtype = self._function.within_bounds(asked), self.dtype
        loss, grad, *_, error, _ = self._function(x)
        with np.errstate(all="ignore"):
            parts = zip(*(self._linearised(entry, x) for entry in self._entries), strict=True)
            values, jacobian, errors = map(self._stacked, parts)
            sample = Sample(dtype.type(loss), values, grad.astype(dtype), jacobian)
            if error is not None or self._has_differences:
                error = np.zeros_like(asked) if error is None else error.astype(dtype)
                sample = sample._replace(errors=(error, errors))
            return penalty.evaluation(sample)

    def first_penalty(self) -> Penalty:
        """What the solve starts from."""
        zeros = np.zeros_like(self._limits.lower)
        return Penalty(self._limits, zeros, zeros + 1)

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        """An array for each constraint."""
        return np.split(rows, self.ends[:-1])

    def fields(self, outcome: Outcome) -> dict[str, Any]:
        """What trust-constr adds to a result."""
        y, _, values, _ = outcome.method
        violation = float(abs(self._limits.excess(values)).max())
        return {"v": self.split(y.astype(float)), "constr_violation": violation}

    def kkt_error(self, outcome: Outcome) -> float:
        """The residual, any violation or any gap of an active constraint, whichever is largest."""
        y, _, values, _ = outcome.method
        gaps = np.where(y == 0, abs(self._limits.excess(values)), self._limits.gap(values))
        return float(np.max([outcome.point.residual, *gaps]))

    def _stacked(self, parts: tuple[Any, ...]) -> Any:
        """The rows of all constraints. A large sparse Jacobian stays sparse."""
        is_large = self._least_size.size + self.ends[-1] > LARGEST_DENSE
        if is_large and any(map(scipy.sparse.issparse, parts)):
            return scipy.sparse.vstack(list(map(scipy.sparse.csr_array, parts)), "csr", self.dtype)
        dense = [part.toarray() if scipy.sparse.issparse(part) else part for part in parts]
        return np.concatenate(dense).astype(self.dtype)

    def _linearised(self, entry: given.Entry, x: np.ndarray) -> tuple[np.ndarray, Any, Any]:
        """c, J, and a bound on the error of J."""
        values = _values(entry, x).astype(float)
        shape, eps = (len(values), x.size), float(np.finfo(self.dtype).eps)
        if entry.matrix is None and entry.jac is None:
            steps = eps ** (1 / 3) * np.maximum(abs(x), self._least_size)
            jacobian, _, changes, steps = differences.central(
                lambda z: _values(entry, z), x, values, steps, self._function.box, self.dtype
            )
            rounding = ROUNDING_MARGIN * eps * (abs(values) + abs(jacobian) @ abs(x))
            return values, jacobian, np.where(changes == 0, 0, rounding[:, None] / steps)
        jacobian = entry.matrix if entry.jac is None else entry.jac(x.copy(), *entry.args or ())
        if not (is_sparse := scipy.sparse.issparse(jacobian)):
            jacobian = np.array(jacobian, float)
            if jacobian.ndim < 2 and jacobian.size == np.prod(shape):
                jacobian = jacobian.reshape(shape)
        if jacobian.shape != shape:
            raise ValueError(f"The jac of {entry.name} has shape {jacobian.shape}, not {shape}.")
        return values, jacobian, scipy.sparse.csr_array(shape) if is_sparse else np.zeros(shape)


def _values(entry: given.Entry, x: np.ndarray) -> np.ndarray:
    if entry.matrix is not None:
        given.check_columns(entry, x.size)
        return np.ravel(entry.matrix @ x)
    values = np.array(entry.fun(x.copy(), *entry.args or ()))
    if values.dtype.kind not in "fiu":
        raise TypeError(f"{entry.name} must return real numbers, got {values.dtype}.")
    return values.ravel()
