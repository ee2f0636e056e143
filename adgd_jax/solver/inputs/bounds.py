"""``bounds=``: its spellings, read into a lower and an upper bound for each parameter."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from adgd_jax import _checks
from adgd_jax._arrays import flat
from adgd_jax.solver.inputs import models, ranges

_SPELLINGS = (
    "Give a tuple (lower, upper), each a number, an array or a tree like x0; a list with a pair "
    "(low, high) for each parameter; a dict of such pairs by name; or a scipy.optimize.Bounds. "
    "None is no bound."
)


class _MismatchError(ValueError):
    """The bounds do not fit the parameters in the spelling that was tried."""


def parse(
    bounds: Any, params: ArrayTree, as_sides: bool = False, name: str = "x0"
) -> tuple[ArrayTree, ArrayTree]:
    """The trees ``lower`` and ``upper``, whose leaves broadcast to those of ``params``.

    With ``as_sides`` any two entries are (lower, upper), as in SciPy's ``curve_fit``. Errors call
    ``params`` by ``name``.
    """
    if isinstance(bounds, Iterator):
        bounds = list(bounds)
    if any(
        np.asarray(x).dtype.kind in "SU"
        for x in jax.tree.leaves(bounds)
        if isinstance(x, str | np.ndarray)
    ):
        raise TypeError(f"bounds must be numbers, not strings: got {bounds!r}.")
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize is slow to import.
        bounds, as_sides = (bounds.lb, bounds.ub), True
    elif isinstance(bounds, Mapping):
        if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in bounds.values()):
            raise ValueError(f"bounds by name must be pairs (low, high), got {bounds!r}.")
        sides = [{key: pair[end] for key, pair in bounds.items()} for end in (0, 1)]
        bounds, as_sides = sides, True
    if as_sides and isinstance(params, dict) and isinstance(bounds, tuple | list):
        bounds = [_with_all_keys(side, params) for side in bounds]
    readings = _readings(bounds, params, as_sides, name)
    lower, upper = _choose(bounds, readings) if len(readings) > 1 else readings.popitem()[1]
    structure = jax.tree.structure(params)
    for (path, leaf), low, high in zip(
        jax.tree.leaves_with_path(params), lower, upper, strict=True
    ):
        if not _checks.is_traced((low, high)):
            _check_order(name + jax.tree_util.keystr(path), np.shape(leaf), low, high)
    return jax.tree.unflatten(structure, lower), jax.tree.unflatten(structure, upper)


def _with_all_keys(side: Any, params: dict[Any, Any]) -> Any:
    if not isinstance(side, Mapping):
        return side
    if unknown := [key for key in side if key not in params]:
        raise ValueError(f"bounds name {unknown}, which are not keys of x0.")
    return {key: side.get(key) for key in params}


def _readings(bounds: Any, params: ArrayTree, as_sides: bool, name: str) -> dict[str, Any]:
    if not (isinstance(bounds, tuple | list) or np.ndim(bounds)):
        raise TypeError(f"bounds cannot be {bounds!r}. {_SPELLINGS}")
    readings, reasons = {}, []
    for kind in ["sides"] if as_sides else ["sides", "pairs"]:
        try:
            readings[kind] = (
                _as_sides(bounds, params, name) if kind == "sides" else _as_pairs(bounds, params)
            )
        except _MismatchError as error:
            reasons.append(str(error))
    if not readings:
        advice = "" if as_sides else _SPELLINGS
        raise ValueError(f"bounds do not fit {name}. {' '.join([*reasons, advice])}".strip())
    return readings


def _choose(bounds: Any, readings: dict[str, Any]) -> tuple[list[Any], list[Any]]:
    """With two parameters both spellings are 2 × 2, and only tuple or list tells them apart."""
    tuples = [isinstance(entry, tuple) for entry in bounds]
    if isinstance(bounds, list) and all(tuples):
        return readings["pairs"]
    if isinstance(bounds, tuple) and not any(tuples):
        return readings["sides"]
    (a, b), (c, d) = (
        [x.tolist() if isinstance(x, np.generic | np.ndarray) else x for x in row] for row in bounds
    )
    if b is not None and not _checks.is_traced((b, c)) and b == c:  # Both mean the same.
        return readings["pairs"]
    raise ValueError(
        f"bounds can be read in two ways. For {a} ≤ x[0] ≤ {b} and {c} ≤ x[1] ≤ {d}, write a list "
        f"of pairs: bounds=[({a}, {b}), ({c}, {d})]. For {a} ≤ x[0] ≤ {c} and {b} ≤ x[1] ≤ {d}, "
        f"write a tuple (lower, upper): bounds=([{a}, {b}], [{c}, {d}])."
    )


def _as_sides(bounds: Any, params: ArrayTree, name: str) -> tuple[list[Any], list[Any]]:
    if len(bounds) != 2:
        raise _MismatchError(f"As (lower, upper), they have {len(bounds)} entries and not 2.")
    return _side(bounds[0], params, -np.inf, name), _side(bounds[1], params, np.inf, name)


def _as_pairs(bounds: Any, params: ArrayTree) -> tuple[list[Any], list[Any]]:
    size = flat.size(params)
    if len(bounds) != size:
        raise _MismatchError(f"As pairs, there are {len(bounds)} for {size} parameters.")
    if _is_array(bounds) and bounds.shape == (size, 2):
        lower, upper = bounds[:, 0], bounds[:, 1]
    else:
        pairs = [(None, None) if pair is None else pair for pair in bounds]
        if not all(map(_is_pair, pairs)):
            raise _MismatchError("As pairs, each entry must be two numbers (low, high).")
        lower, upper = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    lower, upper, leaves = _array(lower, -np.inf), _array(upper, np.inf), jax.tree.leaves(params)
    return flat.split(lower, leaves), flat.split(upper, leaves)


def _side(bound: Any, params: ArrayTree, missing: float, name: str) -> list[Any]:
    """One side's bound for each leaf of ``params``, which is called ``name``."""
    leaves = jax.tree.leaves(params)
    if not leaves:
        return []
    bound = models.like_params(bound, params)
    is_leaf = jax.tree_util.all_leaves([params])
    if bound is not None and not is_leaf and not jax.tree_util.all_leaves([bound]):
        keys, children = zip(*_children(params), strict=True)
        parts = dict(_children(bound))
        if set(parts) == set(keys):
            return [
                leaf
                for key, child in zip(keys, children, strict=True)
                for leaf in _side(parts[key], child, missing, f"{name}{key}")
            ]
    try:
        array = _array(bound, missing)
    except ranges.OutOfRangeError:
        raise
    except (TypeError, ValueError) as error:
        raise _MismatchError(f"As (lower, upper), {bound!r} does not match {name}.") from error
    array = array.reshape(()) if array.shape == (1,) else array
    if all(_broadcasts(array.shape, np.shape(leaf)) for leaf in leaves):
        return [array] * len(leaves)
    if array.shape == (flat.size(leaves),):
        return flat.split(array, leaves)
    raise _MismatchError(
        f"As (lower, upper), a bound of shape {array.shape} does not fit {name} of shape "
        f"{jax.tree.map(np.shape, params)}."
    )


def _children(node: ArrayTree) -> list[tuple[Any, ArrayTree]]:
    pairs = jax.tree.leaves_with_path(node, lambda child: child is not node)
    return [(path[0], child) for path, child in pairs]


def _array(bound: Any, missing: float) -> Any:
    """A number, an array or nested lists as an array, with ``missing`` in place of ``None``."""
    if isinstance(bound, jax.Array):
        return bound
    if isinstance(bound, np.ndarray) and bound.dtype.hasobject:
        bound = bound.tolist()
    filled = jax.tree.map(lambda x: missing if x is None else x, bound, is_leaf=lambda x: x is None)
    if _checks.is_traced(filled):
        return jnp.asarray(filled)
    wide = np.asarray(filled, float)
    with np.errstate(over="ignore"):
        array = wide.astype(jax.dtypes.canonicalize_dtype(float))
    # A bound beyond the largest float is none on its own side, but excludes all on the other.
    if np.any(np.isfinite(wide) & (array == -missing)):
        raise ranges.error("bounds", array.dtype)
    return array


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | jax.Array)


def _is_pair(entry: Any) -> bool:
    if _is_array(entry):
        return entry.shape == (2,)
    return (
        isinstance(entry, tuple | list)
        and len(entry) == 2
        and all(x is None or np.isscalar(x) or (_is_array(x) and not x.ndim) for x in entry)
    )


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    sizes = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, full) for size, full in sizes)


def _check_order(name: str, shape: tuple[int, ...], lower: Any, upper: Any) -> None:
    lower, upper = np.asarray(lower), np.asarray(upper)
    ordered = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if ordered.all():
        return
    index = np.unravel_index(np.argmin(ordered), ordered.shape)
    if ordered.shape == shape and shape:
        name += f"[{', '.join(map(str, index))}]"
    low, high = (np.broadcast_to(side, ordered.shape)[index] for side in (lower, upper))
    cause = "Write None, not NaN, for no bound." if np.isnan([low, high]).any() else ""
    raise ValueError(
        f"The bounds of {name} leave no value: the lower bound is {low:g} and the upper bound is "
        f"{high:g}. {cause or 'The lower must not be above the upper.'}"
    )
