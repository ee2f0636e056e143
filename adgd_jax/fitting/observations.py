"""The data of `curve_fit`, checked and made into arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adgd_jax import _checks
from adgd_jax._arrays import Vec, namespace
from adgd_jax.solver.inputs import arguments

# Data are refused if rounding them moves a point by more than this share of their range.
_LARGEST_BLUR = 1e-3
_MISSING = (
    'Data must be finite: remove such points, or pass nan_policy="omit" for those with a NaN.'
)


class Observations(NamedTuple):
    """The data.

    Attributes:
        x: What the model gets.
        y: What it should give.
        sigma: ``None``; standard deviations in the shape of y; or, with one more axis, the lower
            Cholesky factor of a covariance.
    """

    x: Any
    y: Vec
    sigma: Vec | None

    def whiten(self, differences: jax.Array) -> jax.Array:
        """``differences`` in units of sigma. They have y's shape, and perhaps one more axis."""
        if self.sigma is None:
            return differences
        if self.sigma.ndim > self.y.ndim:
            factor = jnp.asarray(self.sigma, differences.dtype)
            return jax.scipy.linalg.solve_triangular(factor, differences, lower=True)
        return differences / jnp.expand_dims(self.sigma, range(self.y.ndim, differences.ndim))

    def residuals(self, predicted: Any) -> jax.Array:
        """The weighted differences between the model and the data."""
        predicted = jnp.asarray(predicted)
        if predicted.ndim and predicted.shape != self.y.shape:
            raise ValueError(
                f"The model returns shape {predicted.shape}, but ydata has shape {self.y.shape}. "
                "Reshape one of them, as with ydata.ravel()."
            )
        return self.whiten(predicted - self.y)


def read(xdata: Any, ydata: Any, sigma: Any, omits_nan: bool, checks_x: bool) -> Observations:
    """The data of a call. What is traced cannot be checked, and then fails as ``NON_FINITE``."""
    x, y = as_floats(xdata), _numbers("ydata", ydata)
    if not y.size:
        raise ValueError("ydata is empty.")
    if sigma is not None:
        sigma = _numbers("sigma", sigma)
        if sigma.size == 1:
            sigma = namespace(sigma).dense.broadcast_to(sigma.reshape(()), y.shape)
        elif sigma.shape != y.shape and (y.ndim, sigma.shape) != (1, y.shape * 2):
            raise ValueError(
                f"sigma must be a number, have ydata's shape {y.shape}, or be the covariance "
                f"matrix of a flat ydata; got shape {sigma.shape}."
            )
    if omits_nan:
        x, y, sigma = _without_nan(x, y, sigma)
    for leaf in jax.tree.leaves(x) if checks_x else ():
        _refuse("xdata", leaf, _is_not_finite, _MISSING)
    _refuse("ydata", y, _is_not_finite, _MISSING)
    return Observations(x, y, None if sigma is None else _checked_sigma(sigma, y))


def check_size(data: Observations, dtype: Any) -> None:
    """Refuses data whose squares, in units of sigma, are beyond the range of ``dtype``."""
    if _checks.is_traced((data.y, data.sigma)):
        return
    sigma = 1.0 if data.sigma is None else np.asarray(data.sigma, float)
    sigma = np.diagonal(sigma) if np.ndim(sigma) > data.y.ndim else sigma
    size, limits = np.max(np.abs(data.y) / sigma), jnp.finfo(jnp.promote_types(dtype, "float32"))
    if 0 < size < float(limits.tiny) ** 0.5 or size > float(limits.max) ** 0.5:
        raise ValueError(
            f"ydata over sigma is of size {size:.0e}, and {limits.dtype} cannot hold its square. "
            "Pass a sigma of about the size of ydata, or rescale it."
        )


def as_floats(xdata: Any) -> Any:
    """``xdata`` with float64 arrays for its lists, NumPy arrays and pandas objects, as in SciPy.

    They stay float64 until the model hands them to JAX, so that it may first subtract an offset.
    """

    def of_part(part: Any) -> Any:
        part = np.asarray(part) if isinstance(part, range) else part
        if isinstance(part, jax.Array) or not (
            arguments.is_numbers(part) or hasattr(part, "shape")
        ):
            return part
        if hasattr(part, "columns"):  # A table keeps its labels, and any columns of text.
            kinds = part.dtypes.items()
            floats = part.astype({name: float for name, kind in kinds if kind.kind in "iub"})
            return arguments.data((floats,))[0]
        return _numbers("xdata", part).view(arguments.Data)

    x = jax.tree.map(of_part, xdata, is_leaf=arguments.is_numbers)
    rows = isinstance(x, list | tuple) and all(isinstance(row, arguments.Data) for row in x)
    return np.stack(x).view(arguments.Data) if rows and len(set(map(np.shape, x))) == 1 else x


def _numbers(name: str, value: Any) -> Vec:
    if _checks.is_traced(value):
        return jnp.asarray(value) + 0.0
    if np.ma.is_masked(value):
        value = np.ma.filled(value.astype(float), np.nan)
    array = arguments.to_array(value)
    if array.dtype.kind in "mM":
        raise TypeError(f"{name} holds dates or times: convert them to numbers, from some origin.")
    try:
        if array.dtype.kind not in "SU":
            return array.astype(complex if array.dtype.kind == "c" else float)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must hold numbers, got dtype {array.dtype}.")


def _is_not_finite(array: np.ndarray) -> np.ndarray:
    return ~np.isfinite(array)


def _refuse(name: str, array: Any, is_bad: Callable[[np.ndarray], Any], advice: str) -> None:
    if _checks.is_traced(array) or (array := np.asarray(array)).dtype.kind not in "fc":
        return
    if len(places := np.argwhere(is_bad(np.atleast_1d(array)))):
        value, more = np.atleast_1d(array)[*places[0]], len(places) - 1
        others = f", and {more} more entries are like it" if more else ""
        shown = "NaN" if value != value else f"{value:g}"
        raise ValueError(f"{name}{places[0].tolist()} is {shown}{others}. {advice}")


def _checked_sigma(sigma: Vec, y: Vec) -> Vec:
    is_traced = _checks.is_traced(sigma)
    if sigma.ndim == y.ndim:  # As in SciPy, an infinite one gives its point no weight.
        _refuse("sigma", sigma, np.isnan, "Each must be a number.")
        _refuse("sigma", sigma, lambda x: x <= 0, "A standard deviation must be positive.")
        return jnp.where(sigma > 0, sigma, jnp.nan) if is_traced else sigma
    _refuse("sigma", sigma, _is_not_finite, "Each must be finite.")
    if is_traced:
        return jnp.linalg.cholesky(sigma)
    try:
        if np.allclose(sigma, sigma.T, atol=_LARGEST_BLUR * abs(sigma).max()):
            return np.linalg.cholesky(sigma)
    except np.linalg.LinAlgError:
        pass
    raise ValueError("sigma, as a covariance matrix, must be symmetric and positive definite.")


def _without_nan(x: Any, y: Vec, sigma: Vec | None) -> tuple[Any, Vec, Vec | None]:
    if _checks.is_traced((x, y, sigma)):
        raise ValueError('nan_policy="omit" changes the shapes, so it cannot take traced data.')
    if y.ndim != 1 or np.shape(x)[-1:] != y.shape or hasattr(x, "columns"):
        raise ValueError(
            'nan_policy="omit" needs a flat ydata, and an array xdata with as long a last axis.'
        )
    kept = ~(np.isnan(y) | np.isnan(np.asarray(x)).reshape(-1, len(y)).any(axis=0))
    if sigma is not None:
        sigma = sigma[np.ix_(*[kept] * sigma.ndim)]
    return x[..., kept], y[kept], sigma
