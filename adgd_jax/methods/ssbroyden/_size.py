"""Refuses a dense matrix that is too large, before anything is allocated."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

import jax
from chex import ArrayTree

from adgd_jax import _checks, _tree
from adgd_jax._arrays import flat

# Where Linux states a container's limit, in versions 2 and 1 of its control groups.
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_ADVICE = "Use adgd_jax.osgm_lbfgs(), whose memory is linear"


def check(params: ArrayTree, max_size: Any) -> None:
    """Checks that the params are within ``max_size``, and that a solve fits the machine."""
    if _checks.is_traced(max_size):
        raise TypeError(
            "max_size is checked before anything runs, so it cannot be traced or swept. With "
            "optax.inject_hyperparams, pass static_args='max_size'."
        )
    size = flat.size(params)
    column = jax.tree.leaves(jax.eval_shape(_tree.to_real, params))
    matrix = size * sum(x.size * x.dtype.itemsize for x in column)
    cost = (
        f"ssbroyden keeps a dense matrix, which for {size:,} parameters would take "
        f"{_gibibytes(matrix)} of memory"
    )
    if 2 * matrix > (memory := host_memory()):
        raise ValueError(
            f"{cost}. A solve holds it twice, and this machine has {_gibibytes(memory)}. {_ADVICE}."
        )
    if size > max_size:
        raise ValueError(
            f"{cost}; the limit is {int(max_size):,} parameters. {_ADVICE}, or pass "
            f"max_size={size}."
        )


def host_memory() -> float:
    """The bytes that arrays on the CPU can have; infinite where that is not known or not needed.

    An accelerator refuses an array that it cannot hold. A CPU grants it, and the process is killed.
    """
    if jax.default_backend() != "cpu":
        return math.inf
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):  # It is absent, or says "max".
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0) * jax.process_count()


def _gibibytes(count: float) -> str:
    amount = count / 2**30
    return f"{amount:,.0f} GiB" if amount >= 100 else f"{amount:.3g} GiB"
