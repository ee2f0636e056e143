"""Gradient methods with online scaling."""

from adgd_jax.methods.osgm._method import learned_preconditioner, osgm
from adgd_jax.methods.osgm._surrogates import Trial

__all__ = ["Trial", "learned_preconditioner", "osgm"]
