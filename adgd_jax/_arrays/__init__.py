"""One vocabulary of vector operations, in JAX and in NumPy.

The default method and the loop are written once, against a namespace ``xp``. On NumPy's they solve
a small problem without compiling anything. On JAX's they can be jitted, vmapped and sharded.

A *vector* is a flat NumPy array, a JAX array of any shape, or a `Vector` of JAX arrays. *Rows* are
a vector with one more axis, in front. Reductions run over all entries, and give a scalar.
"""

from typing import Any, TypeAlias

import numpy as np

from adgd_jax._arrays import _jax, _numpy
from adgd_jax._arrays._jit import jit_without_copies
from adgd_jax._arrays._vector import Vector, as_tree, as_vector

# A vector or rows in either namespace, and a 0-d array in either.
Vec: TypeAlias = Any
Scalar: TypeAlias = Any

_NUMPY_TYPES = np.ndarray, np.generic


def namespace(array: Vec | Scalar) -> Any:
    """The module whose functions act on ``array``."""
    return _numpy if isinstance(array, _NUMPY_TYPES) else _jax


__all__ = ["Scalar", "Vec", "Vector", "as_tree", "as_vector", "jit_without_copies", "namespace"]
