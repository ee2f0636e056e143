"""`Constraint`, and SciPy's three spellings of it."""

import dataclasses
import sys
import warnings
from collections.abc import Callable, Sized
from typing import Any, NamedTuple

import jax
import numpy as np
from chex import ArrayTree

from adgd_jax import _checks
from adgd_jax._arrays import flat
from adgd_jax.solver.constraints.penalty import Limits
from adgd_jax.solver.inputs import bounds

_KINDS = (
    "an adgd_jax.Constraint(fun, lower, upper), or SciPy's LinearConstraint, NonlinearConstraint "
    "or dict"
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraint:
    """The condition ``lower <= fun(params, *args) <= upper``, for `minimize`.

    Attributes:
        fun: A smooth function with the arguments of the loss. It returns a real number, an array
            or a pytree of them.
        lower: A number, or an array or tree that broadcasts against that value. ``None`` or −∞ is
            no limit. It may be traced.
        upper: Likewise. Where it equals ``lower``, the constraint is an equality.

    Examples:
        >>> import jax.numpy as jnp, adgd_jax
        >>> disc = adgd_jax.Constraint(lambda x: x @ x, upper=2.0)
        >>> result = adgd_jax.minimize(jnp.sum, jnp.zeros(2), constraints=disc)
        >>> print(result.params.round(3), result.multipliers.round(3))
        [-1. -1.] 0.5
    """

    fun: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    lower: ArrayTree | None = None
    upper: ArrayTree | None = None


class Entry(NamedTuple):
    """A constraint in any spelling.

    Attributes:
        name: What errors call it.
        lower: Its lower limit, as given.
        upper: Its upper limit.
        fun: Its function, unless it is linear.
        args: The further arguments of that; ``None`` for those of the loss.
        jac: SciPy's ``jac``, if that is a function.
        matrix: The matrix of a linear one.
    """

    name: str
    lower: Any
    upper: Any
    fun: Any = None
    args: tuple[Any, ...] | None = ()
    jac: Any = None
    matrix: Any = None


def is_empty(constraints: Any) -> bool:
    """Whether no constraint is given."""
    return constraints is None or (isinstance(constraints, Sized) and not len(constraints))


def is_list(constraints: Any) -> bool:
    """Whether they come as a sequence, and not as one alone."""
    return isinstance(constraints, list | tuple)


def read(constraints: Any) -> list[Entry]:
    """One constraint or a list of them, checked."""
    if not is_list(constraints):
        return [_entry(constraints, "constraints")]
    return [_entry(one, f"constraints[{i}]") for i, one in enumerate(constraints)]


def _entry(given: Any, name: str) -> Entry:
    optimize = sys.modules.get("scipy.optimize")
    if isinstance(given, Constraint):
        if given.lower is None and given.upper is None:
            raise ValueError(f"{name} has no limit. Give lower, upper or both, as in lower=0.")
        entry = Entry(name, given.lower, given.upper, given.fun, None)
    elif isinstance(given, dict):
        kind = given.get("type")
        if not isinstance(kind, str) or kind.lower() not in ("eq", "ineq"):
            raise ValueError(f"{name}['type'] must be 'eq' or 'ineq', got {kind!r}.")
        upper = 0.0 if kind.lower() == "eq" else None
        entry = Entry(name, 0.0, upper, given.get("fun"), tuple(given.get("args", ())))
        entry = entry._replace(jac=given.get("jac"))
    elif optimize and isinstance(given, optimize.NonlinearConstraint):
        entry = Entry(name, given.lb, given.ub, given.fun, jac=given.jac)
    elif optimize and isinstance(given, optimize.LinearConstraint):
        entry = Entry(name, given.lb, given.ub, matrix=given.A)
    else:
        hint = " Write Constraint(fun, lower=0) for fun ≥ 0." * callable(given)
        raise TypeError(f"{name} must be {_KINDS}; got a {type(given).__name__}.{hint}")
    if entry.matrix is None and not callable(entry.fun):
        raise TypeError(f"The fun of {name} must be a function, got {entry.fun!r}.")
    if np.any(getattr(given, "keep_feasible", False)):
        message = f"keep_feasible of {name} is ignored: only bounds hold at every evaluation."
        warnings.warn(message, stacklevel=2)
    return entry._replace(jac=entry.jac if callable(entry.jac) else None)


def check_columns(entry: Entry, size: int) -> None:
    """Checks that a linear constraint has a column for each parameter."""
    if entry.matrix.shape[1] != size:
        raise ValueError(
            f"The matrix of {entry.name} has shape {entry.matrix.shape}, but there are {size} "
            "parameters."
        )


def limits(entries: list[Entry], values: list[ArrayTree]) -> Limits:
    """The limits as flat vectors, for constraints with such values; in NumPy unless traced."""
    pairs = zip(entries, values, strict=True)
    ends = [bounds.parse((e.lower, e.upper), value, True, e.name) for e, value in pairs]
    module = jax.numpy if _checks.is_traced(ends) else np

    def spread(side: tuple[ArrayTree, ...]) -> Any:
        whole = jax.tree.map(lambda x, like: module.broadcast_to(x, like.shape), [*side], values)
        return flat.ravel(whole, module)

    return Limits(*map(spread, zip(*ends, strict=True)))
