"""`curve_fit`: SciPy's call, with error bars that can be trusted."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, Numeric

from adgd_jax import _checks
from adgd_jax._arrays import namespace
from adgd_jax.fitting import errors, flat, jacobian, least_squares, observations, parameters, solve
from adgd_jax.fitting.errors import Uncertainty
from adgd_jax.fitting.uncertainty import Point
from adgd_jax.solver.inputs import call, precision
from adgd_jax.solver.loop import causes
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.result import Callback, Result, Status, describe

# SciPy's arguments that tune its methods. Here there is nothing to tune.
_TUNING = frozenset(
    {"method", "ftol", "xtol", "gtol", "x_scale", "diag", "factor", "epsfcn", "diff_step"}
    | {"tr_solver", "tr_options", "verbose", "workers"}
)
# An error gives the values of this many parameters.
_MOST_NAMED = 8


class _TooFewPointsError(TypeError, ValueError):
    """Code written for SciPy's `curve_fit` catches a TypeError for this."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CurveFit(Uncertainty):
    """The outcome of `curve_fit`. It unpacks as SciPy's ``popt, pcov``, and prints as a table.

    It is a pytree, and has all that an `Uncertainty` has. Outside ``jit`` its arrays are NumPy's.

    Attributes:
        chi_square: The sum of the squares of the residuals, each over its ``sigma``.
        degrees_of_freedom: The points, less the directions that they determine.
        result: The `Result` of the solve.
        names: Those of the parameters, in the order of the covariance.
    """

    chi_square: jax.Array
    degrees_of_freedom: jax.Array
    result: Result
    # W with WᵀW for the covariance, which holds even where that is singular.
    _rows: jax.Array
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @property
    def success(self) -> jax.Array:
        """Whether the solve converged. A call that is not traced raises if it did not."""
        return self.result.success

    @property
    def reduced_chi_square(self) -> jax.Array:
        """``chi_square`` for each degree of freedom; NaN if there is none."""
        with np.errstate(all="ignore"):
            count = self.degrees_of_freedom.astype(self.chi_square.dtype)
            return namespace(count).divide(self.chi_square, count, np.nan)

    def predict(self, f: Callable[..., Any], xdata: Any) -> tuple[jax.Array, jax.Array]:
        """The fitted model ``f`` at ``xdata``, and its standard error there, to first order."""
        return precision.run(lambda: self._predict(f, xdata), self.params, {})

    def _predict(self, f: Callable[..., Any], xdata: Any) -> tuple[jax.Array, jax.Array]:
        x = observations.as_floats(xdata)
        shape = jax.eval_shape(lambda p: jnp.asarray(parameters.call(f, x, p)), self.params).shape
        curve = jacobian.trace(lambda p: parameters.call(f, x, p), self.params, "f")
        with np.errstate(all="ignore"):
            values, columns = Point(curve, self.params, None).linearised(None)
            xp = namespace(values)
            variance = (xp.matmul(self._rows, columns) ** 2).sum(axis=0)
        return values.reshape(shape), xp.sqrt(variance).reshape(shape)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.params, self.covariance))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: int | slice) -> Any:
        return tuple(self)[index]

    def __repr__(self) -> str:
        if not errors.is_single(self):
            return f"CurveFit(params={self.params!r}, result={self.result!r}, ...)"
        lines = errors.table(self, list(self.names))
        if count := int(self.degrees_of_freedom):
            degrees = f"{count:,} degree{'s' * (count > 1)} of freedom"
            lines.append(
                f"Reduced chi-square: {float(self.reduced_chi_square):.4g}, with {degrees}"
            )
        return "\n".join(lines if self.success else [*lines, _failure(self)])


@precision.as_given("p0", "xdata", "ydata")
def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = None,
    loss: str = "linear",
    f_scale: Numeric = 1.0,
    jac: Any = None,
    jac_sparsity: Any = None,
    max_steps: int | jax.Array = 10_000,
    history: bool = False,
    callback: Callback | None = None,
    nan_policy: str | None = None,
    check_finite: bool | None = None,
    full_output: bool = False,
    **scipy_options: Any,
) -> Any:
    """Fits ``f(xdata, *params)`` to ``ydata`` by `least_squares`, and gives the standard errors.

    Code that was written for ``scipy.optimize.curve_fit`` runs as it is, if its model computes with
    ``jax.numpy``. It composes with ``jit``, ``vmap`` and ``grad``.

    Args:
        f: The model. It is called as ``f(xdata, *p0)``, or as ``f(xdata, **p0)`` for a dict.
        xdata: Anything that ``f`` takes. Lists, NumPy arrays and pandas columns arrive as floats.
        ydata: The data, in the shape that ``f`` returns.
        p0: The start: a sequence of numbers, or a dict of numbers and arrays. By default, ones.
        sigma: The standard deviation of ``ydata``, as one number or one for each point; or its
            covariance matrix.
        absolute_sigma: Whether ``sigma`` is known. By default only its ratios count, and its scale
            comes from the residuals, as it always does with a robust ``loss``.
        bounds: ``(lower, upper)`` as in SciPy; or for a dict, ``{name: (low, high)}``. Equal ends
            fix a parameter.
        loss: As for `least_squares`.
        f_scale: Likewise, in units of ``sigma``.
        jac: As for `least_squares`. A function is called as ``f`` is.
        jac_sparsity: As for `least_squares`.
        max_steps: The most steps to try.
        history: Whether ``result`` records each step.
        callback: As for `minimize`.
        nan_policy: ``"omit"`` drops the points that have a NaN. By default they raise an error.
        check_finite: If ``False``, ``xdata`` may hold numbers that are not finite.
        full_output: Whether to return SciPy's five values instead, with ``nfev`` and ``fvec``.
        **scipy_options: ``maxfev`` and ``max_nfev`` stand for ``max_steps``, and ``col_deriv``
            is SciPy's. Its ``method``, tolerances and scales are accepted, and have no effect.

    Returns:
        A `CurveFit`.

    Raises:
        RuntimeError: If the fit failed. When traced it gives a false ``success`` and NaN errors.

    Examples:
        >>> import adgd_jax
        >>> def line(x, slope, offset):
        ...     return slope * x + offset
        >>> adgd_jax.curve_fit(line, [-1, 0, 1, 2], [0, 3, 4, 7])
                value  std. error
        slope     2.2       0.283
        offset    2.4       0.346
        Reduced chi-square: 0.4, with 2 degrees of freedom
    """
    for name in "maxfev", "max_nfev":
        max_steps = scipy_options.pop(name, None) or max_steps
    by_columns = scipy_options.pop("col_deriv", False)
    if unknown := sorted(scipy_options.keys() - _TUNING):
        raise TypeError(f"curve_fit() got an unexpected keyword argument {unknown[0]!r}")
    if not callable(f):
        raise TypeError(f"f must be a function f(x, *params), got a {type(f).__name__}.")
    _checks.one_of("nan_policy", nan_policy or "raise", ("raise", "omit"))
    options = call.options(None, max_steps, history, False, callback)
    least_squares.check_cost(loss, f_scale)
    jac = jacobian.read(jac)

    data = observations.read(xdata, ydata, sigma, nan_policy == "omit", check_finite is not False)
    start = parameters.start(f, p0, bounds)
    sides = None if bounds is None else parameters.sides(bounds, start)
    box = call.Given(start, None, ()).with_bounds(None, sides)
    model = _checks.without_jit(f)
    residuals = jacobian.trace(
        lambda p: data.residuals(parameters.call(model, data.x, p)), start, "f"
    )
    observations.check_size(data, residuals.shapes.dtype)
    count = residuals.shapes.size
    if count < (size := _free_count(start, Point(residuals, start, box))):
        raise _TooFewPointsError(f"There are fewer points ({count}) than parameters ({size}).")
    if callable(jac):
        jac = _weighted(jac, data, by_columns)

    result = solve.fit(residuals, jac, start, box, loss, f_scale, options, jac_sparsity)
    point = Point(residuals, result.params, box)
    params = point.space.arrays(result.params) if point.space.on_host else result.params
    with np.errstate(all="ignore"):
        spread, values = point.of_residuals(jac, bool(absolute_sigma), loss, f_scale)
        xp = namespace(values)
        variance = xp.where(xp.asarray(result.success), spread.variance, np.nan)
        fit = CurveFit(
            **vars(errors.from_spread(params, spread._replace(variance=variance), point.held)),
            chi_square=xp.dot(values, values),
            degrees_of_freedom=count - spread.rank.astype("int32"),
            result=result,
            _rows=spread.rows * xp.sqrt(variance),
            names=_names(f, start),
        )
    if not _checks.is_traced(result.success) and not result.success:
        raise RuntimeError(f"Optimal parameters not found: {_failure(fit)}")
    if not full_output:
        return fit
    return *fit, {"nfev": result.value_evals, "fvec": values}, "Converged.", 1 * result.success


def _free_count(start: ArrayTree, point: Point) -> int:
    """How many parameters no equal bounds fix."""
    if point.terms is None or _checks.is_traced(point.terms):
        return flat.size(start)
    return int(np.sum(flat.ravel(point.terms.lower) < flat.ravel(point.terms.upper)))


def _weighted(
    jac: Callable[..., Any], data: observations.Observations, by_columns: bool
) -> Callable[..., Any]:
    def of_residuals(params: ArrayTree) -> jax.Array:
        matrix = jnp.asarray(parameters.call(jac, data.x, params))
        matrix = matrix.T if by_columns else matrix
        if matrix.shape != (data.y.size, flat.size(params)):
            return matrix  # Whoever takes it says what is wrong.
        return data.whiten(matrix.reshape(*data.y.shape, -1)).reshape(matrix.shape)

    return of_residuals


def _names(f: Callable[..., Any], params: ArrayTree) -> tuple[str, ...]:
    if isinstance(params, dict):
        return tuple(errors.names(params))
    declared = parameters.signature(f)
    return tuple(declared[i] if i < len(declared) else f"p{i}" for i in range(flat.size(params)))


def _failure(fit: CurveFit) -> str:
    """Why the solve failed, with the parameters under their own names."""
    result = fit.result
    status, cause = Status(int(result.status)), Cause(int(result.cause))
    if status == Status.MAX_STEPS:
        return "The steps ran out. Raise max_steps, or start nearer to the data."
    best, last = jax.device_get((result.state.best_params, result.state.last_params))
    flags = np.concatenate([x.ravel() for x in jax.tree.leaves(causes.read(best, last, 0)[1])])
    named = [] if flags.all() else np.array(fit.names)[flags].tolist()
    words = describe(status, cause, named, fit.covariance.dtype != np.float64)
    values = np.concatenate([x.ravel() for x in jax.tree.leaves(best)]).tolist()
    pairs = [f"{name} = {value:.6g}" for name, value in zip(fit.names, values, strict=True)]
    shown = ", ".join(pairs[:_MOST_NAMED]) + ", …" * (len(pairs) > _MOST_NAMED)
    return f"{words} The best point was {shown}."
