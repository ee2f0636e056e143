"""A sweep's grid: its checks, and its expansion to one row for each run."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from chex import ArrayTree

from adgd_jax import _checks

_ADVICE = "Fix it with functools.partial, and run one sweep for each of its values."


def expand(factory: Callable[..., Any], grid: Mapping[str, Any]) -> dict[str, Any]:
    """The Cartesian product of ``grid``, first name slowest, checked against ``factory``."""
    if not callable(factory):
        raise TypeError("factory must be a function that makes a method: pass adgd, not adgd().")
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError("grid must map at least one of the factory's arguments to its values.")
    _check_names(factory, grid)
    axes = {name: _axis(name, values) for name, values in grid.items()}
    if not _checks.is_traced(axes):
        # Once traced, the values are past the factory's own range checks.
        first = {name: _numbers(axis)[:1] for name, axis in axes.items()}
        if all(first.values()):
            for name, axis in axes.items():
                for value in _numbers(axis):
                    factory(**{other: xs[0] for other, xs in first.items()} | {name: value})
    rows = np.indices([len(axis) for axis in axes.values()]).reshape(len(axes), -1)
    return {name: axis[row] for (name, axis), row in zip(axes.items(), rows, strict=True)}


def build(
    factory: Callable[..., optax.GradientTransformation], row: dict[str, jax.Array], x0: ArrayTree
) -> optax.GradientTransformation:
    """The method for one run, whose hyperparameters are tracers."""
    try:
        method = factory(**row)
        jax.eval_shape(method.init, x0)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise ValueError(
            f"The factory needs the concrete value of one of {', '.join(row)}, so that one cannot "
            f"be traced. {_ADVICE}"
        ) from error
    return method


def _numbers(axis: np.ndarray) -> list[Any]:
    """The values of an axis but for NaN, which is a failed run and not a mistake."""
    return axis[~np.isnan(axis)].tolist()


def _check_names(factory: Callable[..., Any], grid: Mapping[str, Any]) -> None:
    parameters = inspect.signature(factory).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return
    for name in grid:
        if name not in parameters:
            label = getattr(getattr(factory, "func", factory), "__name__", "The factory")
            raise ValueError(f"{label} has no argument {name!r}; it takes {', '.join(parameters)}.")


def _axis(name: str, values: Any) -> Any:
    """The values for one name, as a vector."""
    if isinstance(values, str) or np.iterable(values):
        values = [values] if isinstance(values, str) else list(values)
    else:
        raise ValueError(f"grid[{name!r}] must be a sequence of values, got {values!r}.")
    if not values:
        raise ValueError(f"grid[{name!r}] is empty: give it at least one value.")
    for value in values:
        numeric = isinstance(value, int | float | np.number | np.ndarray | jax.Array)
        if not numeric or np.ndim(value) or jnp.result_type(value) == jnp.bool_:
            raise ValueError(
                f"grid[{name!r}] holds {value!r}, which cannot be traced: a sweep varies only "
                f"numbers. {_ADVICE}"
            )
    return jnp.array(values) if _checks.is_traced(values) else np.array(values)
