"""Optimisers for JAX that need no step size."""

from adgd_jax import plot, problems, prox
from adgd_jax.methods.adgd import adgd, averaged_params, scale_by_adgd
from adgd_jax.methods.adgd_accel import adgd_accel
from adgd_jax.methods.adproxgd import adproxgd, adproxgd_accel
from adgd_jax.methods.adsgd import adsgd
from adgd_jax.methods.armijo import armijo, armijo_accel
from adgd_jax.methods.barzilai_borwein import barzilai_borwein
from adgd_jax.methods.nesterov import nesterov, nesterov_linesearch
from adgd_jax.methods.osgm import learned_preconditioner, osgm
from adgd_jax.methods.osgm_adam import osgm_adam
from adgd_jax.methods.osgm_lbfgs import osgm_lbfgs
from adgd_jax.methods.ssbroyden import ssbroyden
from adgd_jax.scipy_interface import scipy_method
from adgd_jax.solver.minimize import minimize
from adgd_jax.solver.result import History, Result, Status
from adgd_jax.solver.sweep import SweepResult, sweep

__version__ = "0.2.0"

__all__ = [
    "History",
    "Result",
    "Status",
    "SweepResult",
    "adgd",
    "adgd_accel",
    "adproxgd",
    "adproxgd_accel",
    "adsgd",
    "armijo",
    "armijo_accel",
    "averaged_params",
    "barzilai_borwein",
    "learned_preconditioner",
    "minimize",
    "nesterov",
    "nesterov_linesearch",
    "osgm",
    "osgm_adam",
    "osgm_lbfgs",
    "plot",
    "problems",
    "prox",
    "scale_by_adgd",
    "scipy_method",
    "ssbroyden",
    "sweep",
]
