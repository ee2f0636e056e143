"""`Profile`: intervals from the profile likelihood, which print as a table."""

import dataclasses

import jax
import numpy as np
from chex import ArrayTree

from adgd_jax.fitting import errors
from adgd_jax.fitting.ends import End

_NOTES = {End.BOUND: "meets a bound", End.OPEN: "never closes", End.FAILED: "was not found"}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile:
    """The outcome of `profile`: a pytree of arrays, which prints as a table.

    Attributes:
        params: The estimate.
        lower: Shaped as ``params``: the lower end of each interval.
        upper: The upper end.
        lower_end: Shaped as ``params``: an `End`, which says how that end was found.
        upper_end: Likewise.
        standard_errors: The symmetric errors, for comparison.
        better_params: A point with a lower loss, if one was found; else ``params``.
        points: For each entry of the params, a row of the values at which it was held, with NaN
            in the places that are left.
        rises: How far the negative log-likelihood was above its minimum at each.
        threshold: How far it is at an end.
        level: The confidence level.
        names: Those of the entries, in the order of those rows.
    """

    params: ArrayTree
    lower: ArrayTree
    upper: ArrayTree
    lower_end: ArrayTree
    upper_end: ArrayTree
    standard_errors: ArrayTree
    better_params: ArrayTree
    points: jax.Array
    rises: jax.Array
    threshold: jax.Array
    level: float = dataclasses.field(metadata={"static": True})
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    def __repr__(self) -> str:
        if not errors.is_matrix(self.points):
            return f"Profile(lower={self.lower!r}, upper={self.upper!r}, ...)"
        trees = self.params, self.lower, self.upper, self.lower_end, self.upper_end
        columns = list(map(errors.entries, trees))
        if End.LOWER in columns[3]:
            point = errors.listed(self.names, self.better_params)
            return f"No intervals: the loss is lower at {point}. Fit again from better_params."
        rows: list[tuple[str, ...]] = [("", "value", "minus", "plus", "lower", "upper", "")]
        for name, value, low, high, *kinds in zip(self.names, *columns, strict=True):
            sides = zip(("lower", "upper"), kinds, strict=True)
            note = "; ".join(f"{side} end {_NOTES[kind]}" for side, kind in sides if kind)
            size = np.fmin(value - low or np.inf, high - value)
            value_text, *ends = (errors.shown(x, size) for x in (value, low, high))
            steps = f"{low - value:+.3g}", f"{high - value:+.3g}"
            rows.append((name, value_text, *steps, *ends, note))
        return "\n".join([*errors.aligned(rows), f"Profile intervals at {100 * self.level:g}%"])
