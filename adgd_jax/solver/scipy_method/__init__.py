"""`scipy_method`: the default method and its stop, for functions that JAX cannot trace."""

from adgd_jax.solver.scipy_method._method import scipy_method

__all__ = ["scipy_method"]
