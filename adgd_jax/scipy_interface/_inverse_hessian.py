"""Pickled results of `scipy_method` name this module."""

from adgd_jax.solver.scipy_method._inverse_hessian import InverseHessian

__all__ = ["InverseHessian"]
