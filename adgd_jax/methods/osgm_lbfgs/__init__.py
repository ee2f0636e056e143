"""L-BFGS from a diagonal that is learned online."""

from adgd_jax.methods.osgm_lbfgs._method import OSGMLBFGSState, osgm_lbfgs

__all__ = ["OSGMLBFGSState", "osgm_lbfgs"]
