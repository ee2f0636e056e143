"""Dense quasi-Newton methods of the self-scaled Broyden class."""

from adgd_jax.methods.ssbroyden._method import SSBroydenState, ssbroyden

__all__ = ["SSBroydenState", "ssbroyden"]
