"""A pickle names the module of each class. These are the modules that have moved since."""

import functools
import importlib
import sys
import types
from typing import Any

_MOVED = {
    # 0.1.0
    "methods._osgm_step": "methods.osgm._step",
    "methods._lbfgs_memory": "methods.osgm_lbfgs._memory",
    # 0.2.0
    "scipy_interface": "solver.scipy_method",
    "scipy_interface._inverse_hessian": "solver.scipy_method._inverse_hessian",
}


def register() -> None:
    """Makes each former name importable. Its successor is loaded at first use."""
    for former, present in _MOVED.items():
        module = types.ModuleType(f"adgd_jax.{former}")
        vars(module)["__getattr__"] = functools.partial(_forward, f"adgd_jax.{present}")
        sys.modules[module.__name__] = module


def _forward(module: str, name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(importlib.import_module(module), name)
