"""Gradient methods with online scaling."""

from adgd_jax.methods.osgm._method import learned_preconditioner, osgm

__all__ = ["learned_preconditioner", "osgm"]
