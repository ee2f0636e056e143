"""Objectives to minimise, each with a start, its data and whatever constants are known.

Every factory returns a `Problem`, which a solver takes as
``minimize(problem.fun, problem.x0, args=problem.args)``.

- **Matrices** are NumPy or JAX arrays, or SciPy's sparse ones in any format. Duplicate entries add
  up. No bias column is added, and nothing is scaled.
- **Storage.** With ``storage="auto"``, sparse input stays sparse below 15% of nonzero entries. In a
  `sweep` or another wide ``vmap``, ask for ``"dense"`` from about 5%. A new pattern of nonzeros
  compiles again. On sparse storage, the faster Hessian-vector product is ``jvp`` of ``grad``.
- **Precision** is JAX's default. A float32 matrix stays float32.
- **Tracing.** Coefficients, labels, targets and dense matrices may be traced. Only their shapes are
  then checked.
- **Bad input** raises a ``ValueError`` that names the argument; complex or text data a
  ``TypeError``.
- **Several devices.** Shard the rows of dense features and labels before building the problem, and
  they stay sharded. An explicit mesh needs ``jax.set_mesh``. Sparse storage is not sharded.
"""

from adgd_jax.problems._analytic import cubic, quadratic, rosenbrock, worst_case_quadratic
from adgd_jax.problems._classification import logistic, smoothed_hinge, squared_hinge
from adgd_jax.problems._factorization import matrix_factorization
from adgd_jax.problems._least_squares import least_squares, random_least_squares
from adgd_jax.problems._problem import Problem

__all__ = [
    "Problem",
    "cubic",
    "least_squares",
    "logistic",
    "matrix_factorization",
    "quadratic",
    "random_least_squares",
    "rosenbrock",
    "smoothed_hinge",
    "squared_hinge",
    "worst_case_quadratic",
]
