"""The methods: one file, or one folder, for each family."""

import sys

from adgd_jax.methods.osgm import _step
from adgd_jax.methods.osgm_lbfgs import _memory

# A pickle names the module of each state's class. These are the names that 0.1.0 wrote.
sys.modules[f"{__name__}._osgm_step"] = _step
sys.modules[f"{__name__}._lbfgs_memory"] = _memory
