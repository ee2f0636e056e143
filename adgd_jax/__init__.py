"""Optimisers for JAX that need no step size."""

from adgd_jax.methods.adgd import adgd, averaged_params, scale_by_adgd
from adgd_jax.methods.adgd_accel import adgd_accel
from adgd_jax.methods.adsgd import adsgd
from adgd_jax.solver.minimize import minimize
from adgd_jax.solver.result import History, Result, Status

__version__ = "0.1.0"

__all__ = [
    "History",
    "Result",
    "Status",
    "adgd",
    "adgd_accel",
    "adsgd",
    "averaged_params",
    "minimize",
    "scale_by_adgd",
]
