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
    if is_list(constraints):
        return all(hasattr(one, "A") and is_empty(one) for one in constraints)
    if hasattr(constraints, "A"):
        return not constraints.A.shape[0]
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


def limits(entry: Entry, values: ArrayTree, dtype: Any) -> tuple[list[Any], list[Any]]:
    """The lower and the upper limits, as a flat array for each leaf of ``values``."""
    lower, upper = (
        _spread(limit, none, values, dtype, f"The {side} limit of {entry.name}")
        for side, limit, none in (("lower", entry.lower, -np.inf), ("upper", entry.upper, np.inf))
    )
    for low, high in zip(lower, upper, strict=True):
        if _checks.is_traced((low, high)):
            continue
        for i in np.flatnonzero(~(low <= high) | (low == np.inf) | (high == -np.inf)):
            raise ValueError(f"The limits of {entry.name} leave no value: ({low[i]}, {high[i]}).")
    return lower, upper


def _is_row(node: Any) -> bool:
    return type(node) in (list, tuple) and all(x is None or np.isscalar(x) for x in node)


def _spread(limit: Any, none: float, values: ArrayTree, dtype: Any, name: str) -> list[Any]:
    def of_leaf(end: Any, value: Any) -> Any:
        module = jax.numpy if _checks.is_traced(end) else np
        if not _checks.is_traced(end):
            end = np.array(end, object if isinstance(end, list | tuple | None) else None)
            end = np.where(np.equal(end, np.array(None)), none, end) if end.dtype.hasobject else end
        with np.errstate(over="ignore"):
            return module.broadcast_to(module.asarray(end, dtype), value.shape or 1).ravel()

    def of_part(end: Any, part: ArrayTree) -> list[Any]:
        return [of_leaf(end, value) for value in jax.tree.leaves(part)]

    is_array = isinstance(values, np.ndarray | jax.ShapeDtypeStruct)
    try:
        structure: Any
        ends, structure = jax.tree.flatten(
            limit,
            is_leaf=lambda x: is_array or x is None or (x is not limit and _is_row(x)),
        )
        parts = structure.flatten_up_to(values)
        return [x for end, part in zip(ends, parts, strict=True) for x in of_part(end, part)]
    except (ValueError, TypeError) as error:
        shapes = jax.tree.map(lambda x: x.shape, values)
        raise ValueError(f"{name} does not fit its value, of shape {shapes}: {limit!r}.") from error
