"""Compiles a tiny solve as one CPU kernel.

XLA makes a few hundred kernels of a solve, and on a tiny problem each takes longer to compile and
launch than to run. XLA itself joins a loop of under a kilobyte into one kernel, by marking it with
an attribute. This module sets that attribute on somewhat larger programs, which halves both times.
"""

from collections.abc import Callable
from typing import Any

import jax
from chex import ArrayTree
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

# The attribute is not a public one, so it is set only for the XLA that it was tested with. Later
# ones gain little from it.
_TESTED = jax.__version_info__ < (0, 11)
# From this size on XLA hands a sum or a product to a library, which a joined kernel cannot call.
_LIBRARY_SIZE = 2**12
# Larger arrays of any kind gain more from XLA's threads.
_LARGEST = 2**15
_SUMS = frozenset({"dot_general", "reduce_max", "reduce_min", "reduce_sum"})
# The operations that need no library, no other device and no host.
_PLAIN = _SUMS | frozenset(
    """abs add add_any and argmax broadcast_in_dim clamp concatenate cond convert_element_type copy
    cos cosh custom_jvp_call div dynamic_slice dynamic_update_slice eq erf exp expm1 gather ge get
    gt integer_pow iota is_finite jit le lgamma log log1p logistic lt max min mul ne neg new_ref not
    optimization_barrier or pad pow reduce reduce_and reduce_or rem reshape rev rsqrt select_n
    shift_right_logical sign sin sinh slice split sqrt square squeeze stack stop_gradient sub swap
    tanh transpose while xor""".split()  # noqa: SIM905
)


def run(function: Callable[..., ArrayTree], *args: ArrayTree) -> ArrayTree:
    """``function(*args)``; on a CPU as one kernel, if all its operations are plain and small.

    It must be traced directly under ``jit``: ``vmap`` would make its arrays larger.
    """
    if not _TESTED:
        return function(*args)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    inputs = closed.consts, jax.tree.leaves(args)

    def apart(constants: list[Any], leaves: list[Any]) -> list[Any]:
        with set_xla_metadata(xla_cpu_small_call=None, inlineable=None):
            return jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves)

    def joined(*inputs: list[Any]) -> list[Any]:
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            return jax.jit(apart)(*inputs)

    if _is_plain(closed.jaxpr):
        outputs = jax.lax.platform_dependent(*inputs, cpu=joined, default=apart)
    else:
        outputs = apart(*inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _is_plain(jaxpr: core.Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name not in _PLAIN:
            return False
        for variable in (*equation.invars, *equation.outvars):
            array: Any = variable.aval
            too_large = array.size >= (_LIBRARY_SIZE if name in _SUMS else _LARGEST)
            if too_large or array.sharding.mesh.size > 1:
                return False
        if not all(map(_is_plain, core.jaxprs_in_params(equation.params))):
            return False
    return True
