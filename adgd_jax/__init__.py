"""Optimisers for JAX with no step size, scale or tolerance to tune.

- `minimize` minimises a smooth loss, with any bounds, penalty or constraints.
- `curve_fit`, `least_squares`, `uncertainty` and `profile` fit a model to data, with error bars.
- `multistart` solves from many starts, and `sweep` over a grid of hyperparameters.
- `osgm_adam` trains a network on minibatches, in place of ``optax.adamw``.
- `scipy_method` is a ``method`` of ``scipy.optimize.minimize``, for NumPy code.
"""

from adgd_jax import plot, preconditioners, problems, prox
from adgd_jax._migrations import modules as _former_modules
from adgd_jax.fitting.curve_fit import CurveFit, curve_fit
from adgd_jax.fitting.ends import End
from adgd_jax.fitting.errors import Derived, Uncertainty
from adgd_jax.fitting.intervals import Profile
from adgd_jax.fitting.least_squares import least_squares
from adgd_jax.fitting.profile import profile
from adgd_jax.fitting.uncertainty import uncertainty
from adgd_jax.methods.adgd import adgd, scale_by_adgd
from adgd_jax.methods.adgd_accel import adgd_accel
from adgd_jax.methods.adproxgd import adproxgd, adproxgd_accel
from adgd_jax.methods.adsgd import adsgd
from adgd_jax.methods.armijo import armijo, armijo_accel
from adgd_jax.methods.barzilai_borwein import barzilai_borwein
from adgd_jax.methods.chain import chain
from adgd_jax.methods.nesterov import nesterov, nesterov_linesearch
from adgd_jax.methods.newton import newton
from adgd_jax.methods.osgm import Trial, learned_preconditioner, osgm
from adgd_jax.methods.osgm_adam import averaged_params, learned_rates, osgm_adam
from adgd_jax.methods.osgm_lbfgs import osgm_lbfgs
from adgd_jax.methods.ssbroyden import ssbroyden
from adgd_jax.solver.constraints.given import Constraint
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.minimize import minimize
from adgd_jax.solver.multistart import MultistartResult, multistart
from adgd_jax.solver.result import History, Result, Status
from adgd_jax.solver.scipy_method import scipy_method
from adgd_jax.solver.sweep import SweepResult, sweep

_former_modules.register()

__version__ = "0.4.0"

__all__ = [
    "Cause",
    "Constraint",
    "CurveFit",
    "Derived",
    "End",
    "History",
    "MultistartResult",
    "Profile",
    "Result",
    "Status",
    "SweepResult",
    "Trial",
    "Uncertainty",
    "adgd",
    "adgd_accel",
    "adproxgd",
    "adproxgd_accel",
    "adsgd",
    "armijo",
    "armijo_accel",
    "averaged_params",
    "barzilai_borwein",
    "chain",
    "curve_fit",
    "learned_preconditioner",
    "learned_rates",
    "least_squares",
    "minimize",
    "multistart",
    "nesterov",
    "nesterov_linesearch",
    "newton",
    "osgm",
    "osgm_adam",
    "osgm_lbfgs",
    "plot",
    "preconditioners",
    "problems",
    "profile",
    "prox",
    "scale_by_adgd",
    "scipy_method",
    "ssbroyden",
    "sweep",
    "uncertainty",
]
