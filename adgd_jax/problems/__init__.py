"""Objectives to minimise, each with a start, its data and whatever constants are known.

Every factory returns a `Problem`, which a solver takes as
``minimize(problem.fun, problem.x0, args=problem.args)``.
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
