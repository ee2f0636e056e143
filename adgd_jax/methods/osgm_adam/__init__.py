"""AdamW for minibatches, with a rate for each leaf that is learned online."""

from adgd_jax.methods.osgm_adam._average import averaged_params
from adgd_jax.methods.osgm_adam._method import osgm_adam
from adgd_jax.methods.osgm_adam._state import (
    AveragedOSGMAdamState,
    Learner,
    OSGMAdamState,
    learned_rates,
)

__all__ = [
    "AveragedOSGMAdamState",
    "Learner",
    "OSGMAdamState",
    "averaged_params",
    "learned_rates",
    "osgm_adam",
]
