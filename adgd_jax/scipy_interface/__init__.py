"""The former home of `scipy_method`, which stored results refer to."""

from adgd_jax.solver.scipy_method import scipy_method

__all__ = ["scipy_method"]
