"""The ``hess_inv`` of a result. This module loads SciPy, so it is imported only when needed."""

import numpy as np
import scipy.optimize
import scipy.sparse.linalg


class InverseHessian(scipy.sparse.linalg.LinearOperator):
    """The L-BFGS update of a diagonal matrix by the pairs that are the rows of two arrays."""

    def __init__(self, diagonal: np.ndarray, steps: np.ndarray, changes: np.ndarray) -> None:
        super().__init__(np.dtype(float), (diagonal.size, diagonal.size))
        # SciPy's operator starts from the identity, which is that diagonal in other units.
        self._units = np.sqrt(diagonal)
        self._scaled = scipy.optimize.LbfgsInvHessProduct(
            steps / self._units, changes * self._units
        )

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return self._units * self._scaled.matvec(self._units * np.ravel(x))

    def _adjoint(self) -> "InverseHessian":
        return self

    def todense(self) -> np.ndarray:
        """The matrix as an array."""
        return self.matmat(np.eye(self.shape[0]))
