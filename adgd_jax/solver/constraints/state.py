"""What a result keeps of its constraints, and how it prints them."""

from typing import NamedTuple

import jax
import numpy as np
from chex import ArrayTree

from adgd_jax.solver.loop import causes

# A summary names this many constraints at most.
_MOST_NAMES = 6


class ConstrainedState(NamedTuple):
    """The ``opt_state`` of a constrained solve.

    Attributes:
        multipliers: Shaped like the values of the constraints.
        violated: Likewise: whether each is violated by more than its tolerance.
        violation: The largest violation.
    """

    multipliers: ArrayTree
    violated: ArrayTree
    violation: jax.Array

    def summary(self) -> list[str]:
        """The lines that a result's summary gains."""
        active = jax.tree.map(lambda y: np.asarray(y) != 0, self.multipliers)
        names = causes.names(active, "constraints")
        listed = ", ".join(names[:_MOST_NAMES]) + ", …" * (len(names) > _MOST_NAMES)
        return [f"  violation {float(self.violation):.2e}", f"  active    {listed or 'none'}"]

    def violated_names(self) -> list[str]:
        """The constraints that are not met."""
        return causes.names(self.violated, "constraints")
