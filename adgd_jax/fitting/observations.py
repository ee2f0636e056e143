"""The data of `curve_fit`, checked and made into arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adgd_jax import _checks
from adgd_jax._arrays import Vec, namespace
from adgd_jax.fitting import counts
from adgd_jax.solver.inputs import arguments

# A covariance is symmetric if it differs from its transpose by at most this share.
_ASYMMETRY = 1e-3
# A reading may lie this share of a step off its grid, by the rounding of its own digits.
_OFF_GRID = 0.01
_MISSING = (
    'Data must be finite: remove such points, or pass nan_policy="omit" for those with a NaN.'
)


class Observations(NamedTuple):
    """The data.

    Attributes:
        x: What the model gets.
        y: What it should give.
        sigma: ``None``; standard deviations in the shape of y; or, with one more axis, the lower
            Cholesky factor of a covariance. A point with an infinite one does not count.
        are_counts: Whether y follows a Poisson distribution.
    """

    x: Any
    y: Vec
    sigma: Vec | None
    are_counts: bool = False

    @property
    def counted(self) -> Vec:
        """Whether each point counts, flat."""
        if self.sigma is None or self.sigma.ndim > self.y.ndim:
            return np.ones(self.y.size, bool)
        return (self.sigma != np.inf).ravel()

    @property
    def levels(self) -> Vec:
        """y in units of sigma, flat. For a complex y it is the modulus."""
        return self._in_sigmas(abs(self.y) if np.iscomplexobj(self.y) else self.y)

    @property
    def resolutions(self) -> Vec:
        """The step to which y was rounded, in units of sigma, flat; or zeros if none shows.

        It shows if most values are repeats, and all lie a whole number of steps apart.
        """
        xp = namespace(self.y)
        gaps = xp.dense.diff(xp.dense.sort(self.y.real.ravel()))
        step = xp.where(gaps > 0, gaps, np.inf).min(initial=np.inf)
        is_whole = xp.every(abs(gaps / step - xp.dense.round(gaps / step)) < _OFF_GRID)
        shows = is_whole & (2 * xp.total(gaps == 0) > len(gaps)) & (step < np.inf)
        return self._in_sigmas(xp.dense.full(self.y.shape, xp.where(shows, step, 0)))

    def _in_sigmas(self, y: Vec) -> Vec:
        if self.sigma is None:
            return y.ravel()
        return (y / (self.sigma.diagonal() if self.sigma.ndim > y.ndim else self.sigma)).ravel()

    def residuals(self, predicted: Any) -> jax.Array:
        """The differences between the model and the data, in units of their noise."""
        predicted = self.checked(predicted)
        if self.sigma is not None and self.sigma.ndim > self.y.ndim:
            differences = predicted - self.y
            factor = jnp.asarray(self.sigma, differences.dtype)
            return jax.scipy.linalg.solve_triangular(factor, differences, lower=True)
        if self.are_counts:
            return counts.deviance_residuals(predicted, self.y)
        return predicted - self.y if self.sigma is None else (predicted - self.y) / self.sigma

    def checked(self, predicted: Any) -> jax.Array:
        """What the model gave, in the shape of y. It is zero at the points that do not count."""
        predicted = jnp.asarray(predicted)
        if predicted.size > 1 and predicted.shape != self.y.shape:
            raise ValueError(
                f"The model returns shape {predicted.shape}, but ydata has shape {self.y.shape}. "
                "Reshape one of them, as with ydata.ravel()."
            )
        if predicted.size == 1:
            predicted = jnp.broadcast_to(predicted.reshape(()), self.y.shape)
        if self.sigma is not None and (_checks.is_traced(self.counted) or not self.counted.all()):
            return jnp.where(self.counted.reshape(self.y.shape), predicted, 0)
        return predicted


def read(xdata: Any, ydata: Any, sigma: Any, omits_nan: bool, checks_x: bool) -> Observations:
    """The data of a call. What is traced cannot be checked, and then fails as ``NON_FINITE``."""
    x, y = for_model(xdata), _numbers("ydata", ydata)
    if not y.size:
        raise ValueError("ydata is empty.")
    if np.ma.is_masked(ydata) and not np.ma.count(ydata):
        raise ValueError("Every point of ydata is masked.")
    if sigma is not None:
        sigma = _numbers("sigma", sigma, masked=np.inf)
        if sigma.size == 1 and (sigma.ndim, y.shape) != (2, (1,)):
            sigma = namespace(sigma).dense.broadcast_to(sigma.reshape(()), y.shape)
        elif sigma.shape != y.shape and (y.ndim, sigma.shape) != (1, y.shape * 2):
            raise ValueError(
                f"sigma must be a number, have ydata's shape {y.shape}, or be the covariance "
                f"matrix of a flat ydata; got shape {sigma.shape}."
            )
    if omits_nan or np.ma.is_masked(ydata) or np.ma.is_masked(xdata):
        x, y, sigma = _without_nan(x, y, sigma)
    for part in (x if isinstance(x, list | tuple) else [x]) if checks_x else ():
        if hasattr(part, "shape") and not hasattr(part, "columns"):
            _refuse("xdata", part, _is_not_finite, _MISSING)
    _refuse("ydata", y, _is_not_finite, _MISSING)
    return Observations(x, y, None if sigma is None else _checked_sigma(sigma, y))


def as_counts(data: Observations) -> Observations:
    """``data``, for a Poisson likelihood."""
    if np.iscomplexobj(data.y):
        raise TypeError('With loss="poisson", ydata must be real.')
    _refuse("ydata", data.y, lambda y: y < 0, 'With loss="poisson", ydata are counts.')
    return data._replace(are_counts=True)


def check_size(data: Observations, dtype: Any) -> None:
    """Refuses data whose squares, in units of sigma, are beyond the range of ``dtype``."""
    if _checks.is_traced((data.y, data.sigma)):
        return
    size, limits = np.max(abs(data.levels)), jnp.finfo(jnp.promote_types(dtype, "float32"))
    if 0 < size < float(limits.tiny) ** 0.5 or size > float(limits.max) ** 0.5:
        raise ValueError(
            f"ydata over sigma is of size {size:.0e}, and {limits.dtype} cannot hold its square. "
            "Pass a sigma of about the size of ydata, or rescale it."
        )


def for_model(xdata: Any) -> Any:
    """``xdata`` as in SciPy: lists and NumPy's arrays become floats, and all else stays as it is.

    They stay float64 until the model hands them to JAX, so that it may first subtract an offset.
    """
    if isinstance(xdata, range | np.ndarray) or arguments.is_numbers(xdata):
        return _numbers("xdata", xdata).view(arguments.Data)
    if type(xdata) not in (list, tuple):
        return arguments.data((xdata,))[0]
    rows = type(xdata)(for_model(np.asarray(x) if hasattr(x, "to_frame") else x) for x in xdata)
    are_alike = {type(x) for x in rows} == {arguments.Data} and len(set(map(np.shape, rows))) == 1
    return np.stack(rows).view(arguments.Data) if are_alike else rows


def _numbers(name: str, value: Any, masked: float = np.nan) -> Vec:
    if _checks.is_traced(value):
        return jnp.asarray(value) + 0.0
    if np.ma.is_masked(value):
        value = np.ma.filled(value.astype(float), masked)
    array = arguments.to_array(value)
    if array.dtype.kind in "mM":
        raise TypeError(f"{name} {arguments.DATES}")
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
        if np.allclose(sigma, sigma.T, atol=_ASYMMETRY * abs(sigma).max()):
            return np.linalg.cholesky(sigma)
    except np.linalg.LinAlgError:
        pass
    raise ValueError("sigma, as a covariance matrix, must be symmetric and positive definite.")


def _without_nan(x: Any, y: Vec, sigma: Vec | None) -> tuple[Any, Vec, Vec | None]:
    """The points are dropped if x is an array of them. Otherwise they get an infinite sigma."""
    is_array = isinstance(x, np.ndarray | jax.Array) and not hasattr(x, "columns")
    if is_array and x.shape[-y.ndim :] == y.shape and not _checks.is_traced((x, y, sigma)):
        gaps = np.isnan(np.asarray(x)).reshape(-1, *y.shape).any(axis=0)
        if y.ndim == 1 or gaps.any():
            kept = ~(np.isnan(y) | gaps)
            if sigma is not None:
                sigma = sigma[kept] if sigma.ndim == y.ndim else sigma[np.ix_(kept, kept)]
            return x[..., kept], y[kept], sigma
    if sigma is not None and sigma.ndim > y.ndim:
        raise ValueError("With a covariance as sigma, only a plain array's points can be omitted.")
    module = jnp if _checks.is_traced((y, sigma)) else np
    gaps = module.isnan(y)
    return x, module.where(gaps, 0, y), module.where(gaps, np.inf, 1 if sigma is None else sigma)
