"""The registered methods, by name, in the groups that these tests need."""

import functools

import optax
import pytest

import adgd_jax
from tests import registry

# Wrappers and other libraries cannot tell a method's variants apart, so each factory runs once.
FAMILIES = [name for name in registry.METHODS if name in adgd_jax.__all__]
GRADIENT_ONLY = [name for name in FAMILIES if name in registry.GRADIENT_ONLY]
NEED_VALUE_FN = [name for name in FAMILIES if name not in registry.GRADIENT_ONLY]
# Checkpoints can, and they also see the options that add to a state.
VARIANTS = registry.METHODS | {
    "adgd_average": functools.partial(adgd_jax.adgd, average=True),
    "osgm_adam_average": functools.partial(adgd_jax.osgm_adam, average=True),
    "adsgd_momentum": functools.partial(adgd_jax.adsgd, alpha=0.5, momentum=0.9, nesterov=True),
}


def build(name):
    return VARIANTS[name]()


def injected(name):
    """The method, with every numeric argument that it has moved into its state."""
    factory = functools.partial(VARIANTS[name])
    static_args = ["memory_size"] if name == "osgm_lbfgs" else []
    wrapped = optax.inject_hyperparams(factory.func, static_args)
    return wrapped(*factory.args, **factory.keywords)


def by_name(names):
    """Runs a test once for each method, whose name it gets as ``name``."""
    cases = [pytest.param(name, marks=registry.marks(name)) for name in names]
    return pytest.mark.parametrize("name", cases)
