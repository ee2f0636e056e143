"""Leaves that differ in precision, such as float64 beside float32.

The check has one ε, the coarsest leaf's, and takes steps and errors relative to each entry's
typical size, which is ordinarily |x|. For a timestamp in float64, float32's ε would then allow an
error of hours, and as much to every entry that is coupled to it.

So the check begins with one more probe, for which a finer leaf's size is reduced until that ε
allows it only the error of its own dtype. The signal there limits every tolerance. But the Newton
test needs steps of like effect on the loss, so that probe also tells how far to raise the sizes.
"""

import jax
import jax.numpy as jnp

from adgd_jax import _tree
from adgd_jax.solver.check._site import Site
from adgd_jax.solver.check._state import Calibration
from adgd_jax.solver.objective import Iterate


def init(site: Site) -> Calibration | None:
    """The calibration before the first probe; ``None`` if all leaves have one precision."""
    is_mixed = any(ratio < 1 for ratio in jax.tree.leaves(site.precision_ratios))
    return Calibration(site.typical, site.full(0)) if is_mixed else None


def calibrate(site: Site, probe: Iterate) -> Calibration:
    """The calibration from the first probe."""
    s, y = jax.tree.map(jnp.abs, site.secant_pair(probe))
    # How much f changes, in the mean, over a move of one entry by its size.
    change = _tree.vdot(s, y) / (site.eps * site.size)

    def raised(x: jax.Array, least: jax.Array, s: jax.Array, y: jax.Array) -> jax.Array:
        size = jnp.sqrt(change) * jnp.sqrt(s) / jnp.sqrt(y)
        size = jnp.where(probe.finite & (size > least), size, least)
        return jnp.minimum(size, jnp.abs(x)).astype(x.dtype)

    signal = jax.tree.map(lambda y: jnp.where(probe.finite, y, 0), y)
    return Calibration(jax.tree.map(raised, site.x, site.typical, s, y), signal)
