"""The best diagonal preconditioner for a fixed Hessian, by semidefinite programming."""

import numpy as np


def optimal_diagonal(hessian: np.ndarray) -> tuple[np.ndarray, float]:
    """Maximises τ over diagonal D subject to τH ⪯ D ⪯ H.

    Returns:
        The diagonal of the step τD⁻¹, and the condition number 1/τ that it leaves. Both come from
        the eigenvalues that D really gives, so the step is safe whatever the solver's accuracy.
    """
    import cvxpy  # Imported late, so that the command can say in one line that it is missing.

    # SCS does not converge on that form if H is ill-conditioned. This one differs by a multiple of
    # D, and every matrix in it has norm near 1: H/L ⪯ D and WᵀDW ⪯ tI, where WWᵀ = μH⁻¹.
    values, vectors = np.linalg.eigh(hessian)
    w = vectors * np.sqrt(values[0] / values)
    d, t = cvxpy.Variable(len(hessian)), cvxpy.Variable()
    constraints = [
        cvxpy.diag(d) >> hessian / values[-1],
        w.T @ cvxpy.diag(d) @ w << t * np.eye(len(hessian)),
    ]
    cvxpy.Problem(cvxpy.Minimize(t), constraints).solve(solver="SCS")
    root = np.asarray(d.value) ** -0.5
    spectrum = np.linalg.eigvalsh(hessian * np.outer(root, root))
    return root**2 / spectrum[-1], float(spectrum[-1] / spectrum[0])
