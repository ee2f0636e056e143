"""Why a solve ended as it did: the causes, their words, and how a result keeps them."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from adgd_jax._arrays import namespace

# A message names this many parameters at most.
_MOST_NAMES = 8
# The bits that a cause takes.
_MASK = 15


class Cause(enum.IntEnum):
    """What a solve found. ``Result.cause`` is an integer array that compares equal to these.

    Attributes:
        NONE: Nothing to report: a plain minimum, or a solve that was cut short.
        NOISE: The loss is noisy, or has a kink.
        FLAT: The loss does not determine some parameters. A minimum may still be a success.
        RUN_OFF: Parameters run off, as the loss levels out or falls without limit.
        DOMAIN: The loss or its gradient is not finite at the point, or just beyond it.
        GRADIENT: The gradient disagrees with the values.
        PRECISION: The dtype is too coarse for the problem, or for the tolerance.
        SADDLE: The point is a saddle. Only results stored by 0.3.0 have it.
        INFEASIBLE: The constraints cannot all be met near the point, which violates them least.
    """

    NONE = 0
    NOISE = 1
    FLAT = 2
    RUN_OFF = 3
    DOMAIN = 4
    GRADIENT = 5
    PRECISION = 6
    SADDLE = 7
    INFEASIBLE = 8


_WORDS = {
    Cause.NOISE: (
        "The loss has noise or a kink{in_names}. Tighten any solver within it and keep products at "
        "full precision."
    ),
    Cause.FLAT: (
        "The loss is flat around the point{in_names}, with no minimum in sight. Start nearer to "
        "the data."
    ),
    Cause.RUN_OFF: (
        "Parameters keep growing{in_names}, and may diverge. Check that the loss is bounded below; "
        "or start elsewhere, add bounds or add a penalty."
    ),
    Cause.DOMAIN: (
        "The loss or its gradient was NaN or infinite{in_names}, here or at a trial point. Check "
        "the start, the data and any constraint, and that no bounds cross. If the minimum lies on "
        "the edge of the domain, give bounds within which the loss is finite."
    ),
    Cause.GRADIENT: (
        "The gradient disagrees with the values of the loss. Check jac, any custom derivative or "
        "stop_gradient, and the noise from any adaptive solver within the loss."
    ),
    Cause.PRECISION: (
        "Rounding hides any further progress{in_names}. Centre and rescale the features."
    ),
    Cause.SADDLE: "The point is a saddle{in_names}, and no lower one was found. Start elsewhere.",
    Cause.INFEASIBLE: (
        "The constraints cannot all be met{in_names}, and this point violates them least. Check "
        "their limits and the bounds; if they are not convex, start elsewhere."
    ),
}
# Advice on the arguments that `minimize` takes, and a fit does not.
_FOR_MINIMIZE = {
    Cause.NOISE: " Or set a tol above the noise. Pass a nonsmooth term as prox.",
    Cause.RUN_OFF: " Check any step size that you set.",
    Cause.PRECISION: " Loosen any tol.",
}
_MAY_BE_ROUNDING = " Rounding can look the same: centre the features, or try float64."
_BELOW_FLOAT64 = {
    Cause.PRECISION: " Or try float64 in every leaf (if traced, with jax_enable_x64).",
    Cause.NOISE: _MAY_BE_ROUNDING,
    Cause.RUN_OFF: _MAY_BE_ROUNDING,
}


def describe(
    cause: Cause, names: list[str], success: bool, below_float64: bool, is_fit: bool = False
) -> str:
    """A cause in words, with the parameters concerned and what to try."""
    listed = ", ".join(names[:_MOST_NAMES]) + ", …" * (len(names) > _MOST_NAMES)
    if success:
        return f"Converged, but the loss does not determine {listed or 'the parameters'}."
    words = _WORDS[cause].format(in_names=f" (see {listed})" if names else "")
    words += "" if is_fit else _FOR_MINIMIZE.get(cause, "")
    return words + below_float64 * _BELOW_FLOAT64.get(cause, "")


def names(flags: ArrayTree, root: str = "params") -> list[str]:
    """The paths of the true entries, or of a whole leaf if all of its entries are true."""
    found = []
    for path, leaf in jax.tree.leaves_with_path(flags):
        name, leaf = root + jax.tree_util.keystr(path), np.asarray(leaf)
        if leaf.size and leaf.all() and (path or not leaf.ndim):
            found.append(name)
        else:
            indices = np.argwhere(leaf)[: _MOST_NAMES + 1].tolist()
            found += [f"{name}{index}" for index in indices]
    return found


def mark(params: ArrayTree, concerned: ArrayTree, cause: Any) -> ArrayTree:
    """``params``, with ``cause`` in the last bits of the entries that it concerns.

    A result can gain no leaf: Orbax restores a checkpoint only into a tree of the same structure.
    But its state holds the returned point twice when a solve has ended for a cause. So the second
    copy differs from the first in these bits, and is still that point to rounding.
    """

    def of_leaf(x: Any, flags: Any) -> Any:
        bits = _bits(x) ^ (flags * cause).astype(_bits(x).dtype)
        real = bits.view(x.real.dtype)
        return jax.lax.complex(real, x.imag) if jnp.iscomplexobj(x) else real

    return jax.tree.map(of_leaf, params, concerned)


def read(params: ArrayTree, marked: ArrayTree, batch_rank: int) -> tuple[Any, ArrayTree]:
    """The cause and the entries that `mark` was given; no cause if these are two real points."""
    codes = jax.tree.map(lambda a, b: _bits(a) ^ _bits(b), params, marked)
    cause: Any = np.int32(0)
    for code in jax.tree.leaves(codes):
        module = namespace(code).dense
        top = module.max(
            module.minimum(code, _MASK + 1), tuple(range(batch_rank, code.ndim)), initial=0
        )
        cause = module.maximum(cause, top.astype("int32"))
    return cause * (cause <= max(Cause)), jax.tree.map(lambda code: code != 0, codes)


def _bits(x: Any) -> Any:
    return x.real.view(f"uint{8 * x.real.dtype.itemsize}")
