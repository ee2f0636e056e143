"""The forms in which ``x0`` and ``args`` reach the loss.

Each number, list and pandas object has a few forms. An integer is traced, so that a new one needs
no compilation, unless the loss needs its value. A list is a pytree, unless the loss needs an array.
The first form of each is used unless the loss fails with it; then `search` finds others.
"""

import collections
import contextlib
import dataclasses
import enum
import itertools
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from chex import ArrayTree

from adgd_jax.solver import ranges

# Beyond this many combinations of forms, all arguments of one kind get the same form.
_MAX_COMBINATIONS = 64


class Form(enum.Enum):
    """How an argument reaches the loss."""

    GIVEN = enum.auto()  # Traced if it is made of numbers; else as it is.
    STATIC = enum.auto()  # As it is, and so compiled in.
    ARRAY = enum.auto()  # As one traced array.
    COLUMNS = enum.auto()  # As a dict of traced arrays.


# The forms other than the first, by position among the parts of (x0, args).
Plan = dict[int, Form]


@dataclasses.dataclass(frozen=True, eq=False)
class Static:
    """A leaf that is kept from being traced."""

    value: Any


def unwrap(tree: ArrayTree) -> ArrayTree:
    """``tree`` with its value in place of each `Static`."""
    return jax.tree.map(lambda x: x.value if isinstance(x, Static) else x, tree)


def start(x0: ArrayTree) -> ArrayTree:
    """``x0`` with an array for a pandas object, or for a list of numbers with integers in it."""
    if isinstance(x0, jax.Array):
        return x0
    if _is_numbers(x0) and any(isinstance(x, int | np.integer) for x in jax.tree.leaves(x0)):
        return np.array(x0) + 0.0
    leaves, structure = jax.tree.flatten(x0)
    if not any(map(_is_pandas, leaves)):
        return x0
    return jax.tree.unflatten(structure, [_to_array(x) if _is_pandas(x) else x for x in leaves])


def present(x0: ArrayTree, args: tuple[Any, ...], plan: Plan) -> tuple[ArrayTree, tuple[Any, ...]]:
    """``x0`` and ``args`` in the forms of ``plan``, with numbers out of range marked."""
    inputs = x0, args
    if plan:
        parts, structure = _parts(x0, args)
        inputs = jax.tree.unflatten(
            structure, [_convert(x, plan.get(i)) for i, x in enumerate(parts)]
        )
    leaves, structure = jax.tree.flatten(inputs)
    return jax.tree.unflatten(
        structure, [x if isinstance(x, jax.Array) else _guard(x) for x in leaves]
    )


def check_ranges(x0: ArrayTree, args: tuple[Any, ...]) -> None:
    """Checks that what `present` gave holds nothing that was out of range."""
    for name, tree in ("x0", x0), ("args", args):
        for path, leaf in jax.tree.leaves_with_path(tree):
            if isinstance(leaf, ranges.OutOfRange):
                raise ranges.error(name + jax.tree_util.keystr(path), leaf.dtype)


def signature(x0: ArrayTree, args: tuple[Any, ...]) -> tuple[Any, ...]:
    """What two calls must have in common for a plan to apply to both."""
    return tuple(_choices(x0, args))


def search(x0: ArrayTree, args: tuple[Any, ...], works: Callable[[Plan], bool]) -> Plan | None:
    """A plan that ``works`` and makes nothing static without need, if there is one."""
    plan = next(filter(works, _plans(_choices(x0, args))), None)

    def drop(plan: Plan, group: list[int]) -> Plan:
        smaller = {i: form for i, form in plan.items() if i not in group}
        if smaller and works(smaller):
            return smaller
        half = len(group) // 2
        return drop(drop(plan, group[:half]), group[half:]) if half else plan

    return plan and drop(plan, list(plan))


def _plans(choices: list[tuple[str, tuple[Form, ...]]]) -> Iterator[Plan]:
    """The plans to try, except the empty one. Those that make data static come late."""
    groups = sorted({choice for choice in choices if choice[1]}, key=lambda group: group[0])
    alike = (
        [dict(zip(groups, forms, strict=True)).get(choice, Form.GIVEN) for choice in choices]
        for forms in itertools.product(*((Form.GIVEN, *forms) for _, forms in groups))
    )
    options = [(Form.GIVEN, *forms) for _, forms in choices]
    mixed = itertools.product(*options) if math.prod(map(len, options)) <= _MAX_COMBINATIONS else ()
    for forms in dict.fromkeys(map(tuple, itertools.chain(alike, mixed))):
        plan: Plan = {i: form for i, form in enumerate(forms) if form is not Form.GIVEN}
        if plan:
            yield plan


def _parts(x0: ArrayTree, args: tuple[Any, ...]) -> tuple[list[Any], Any]:
    root = x0, args
    return jax.tree.flatten(root, lambda x: x is not root and x is not args and _is_numbers(x))


def _choices(x0: ArrayTree, args: tuple[Any, ...]) -> list[tuple[str, tuple[Form, ...]]]:
    """For each part, its kind and its other forms. The kind that sorts last is varied first."""
    starts = [
        ("start", (Form.ARRAY,) if _is_numbers(x) else ()) for x in jax.tree.leaves(x0, _is_numbers)
    ]
    return starts + [_choice(part) for part in _parts(x0, args)[0][len(starts) :]]


def _choice(part: Any) -> tuple[str, tuple[Form, ...]]:
    if _is_numbers(part):
        is_shape = all(isinstance(x, int | np.integer) for x in jax.tree.leaves(part))
        return "shape" if is_shape else "list", (Form.ARRAY, Form.STATIC)
    if _is_pandas(part):
        return "pandas", (Form.ARRAY,) if part.ndim == 1 else (Form.COLUMNS, Form.ARRAY)
    if isinstance(part, int | np.integer | np.bool_):
        return "whole number", (Form.STATIC,)
    return "data", (Form.STATIC,) if isinstance(part, float | np.number | np.ndarray) else ()


def _convert(part: Any, form: Form | None) -> Any:
    if form is Form.STATIC:
        # An array that does not fit could wrap anywhere in the loss.
        return jax.tree.map(
            lambda x: x if isinstance(_guard(x), ranges.OutOfRange) else Static(x), part
        )
    if form is Form.COLUMNS:
        return collections.OrderedDict((name, _to_array(part[name])) for name in part.columns)
    return _to_array(part) if form is Form.ARRAY else part


def _guard(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray | np.generic):
        return Static(leaf) if leaf.dtype.kind in "OSUTMm" else ranges.narrow(leaf)
    if isinstance(leaf, int | float) and not ranges.fits(leaf):
        # Python computes exactly with such an integer, and JAX refuses it.
        return Static(leaf) if isinstance(leaf, int) else ranges.OutOfRange(np.dtype(np.float32))
    return leaf


def _is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.Index | pandas.DataFrame)


def _is_numbers(value: Any) -> bool:
    """Whether ``value`` is a list or tuple of numbers, or of such lists of one shape."""
    if type(value) not in (list, tuple) or not value:
        return False
    if all(isinstance(x, int | float | complex | np.number | np.bool_) for x in value):
        return True
    return all(map(_is_numbers, value)) and len(set(map(np.shape, value))) == 1


def _to_array(value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.hasobject and _is_pandas(value):
        # Columns of several types, or with missing values.
        with contextlib.suppress(TypeError, ValueError):
            return value.to_numpy(float, na_value=np.nan)
    return array
