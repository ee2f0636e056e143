"""L-BFGS from a diagonal that is learned online."""

from adgd_jax.methods.osgm_lbfgs._method import osgm_lbfgs
from adgd_jax.methods.osgm_lbfgs._step import OSGMLBFGSState

__all__ = ["OSGMLBFGSState", "osgm_lbfgs"]
