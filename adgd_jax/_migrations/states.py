"""The states of earlier releases, where they differ from today's."""

from typing import Any

from adgd_jax._arrays import namespace
from adgd_jax.methods.adproxgd import AdProxGDAccelState
from adgd_jax.methods.osgm_lbfgs import OSGMLBFGSState


def as_array(stored: Any, axis: int) -> Any:
    """A stored leaf. Up to 0.2.0 a list of numbers stayed a list: it is stacked on ``axis``."""
    if not isinstance(stored, list | tuple):
        return stored
    entries = [as_array(entry, axis) for entry in stored]
    return namespace(entries[0]).dense.stack(entries, axis)


def is_of_the_other_default(prox: Any, stored: Any, kind: type) -> bool:
    """Whether the state is of one proximal default, and the method is of the other ``kind``.

    0.1.0's default for bounds and L1 was `adproxgd_accel`, so a program may store the state of
    either and resume with the other. The method then starts afresh from x0.
    """
    return prox is not None and {type(stored), kind} == {AdProxGDAccelState, OSGMLBFGSState}
