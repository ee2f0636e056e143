"""Newton's method in a trust region, which also finishes every default solve."""

from adgd_jax.methods.newton._method import NewtonState, newton

__all__ = ["NewtonState", "newton"]
