"""`curve_fit`: SciPy's call, with error bars that can be trusted."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, Numeric

from adgd_jax import _checks
from adgd_jax._arrays import flat, namespace
from adgd_jax.fitting import (
    counts,
    errors,
    jacobian,
    least_squares,
    observations,
    parameters,
    robust,
    rounding,
    scale,
    solve,
)
from adgd_jax.fitting.errors import Derived, Uncertainty
from adgd_jax.fitting.observations import Observations
from adgd_jax.fitting.point import Point
from adgd_jax.fitting.problem import Problem
from adgd_jax.prox import _separable
from adgd_jax.solver.inputs import call, precision, tracing
from adgd_jax.solver.loop import causes
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.result import Callback, Result, Status, describe

# SciPy's arguments that tune its methods. Here there is nothing to tune.
_TUNING = frozenset(
    {"method", "ftol", "xtol", "gtol", "x_scale", "diag", "factor", "epsfcn", "diff_step"}
    | {"tr_solver", "tr_options", "verbose", "workers"}
)


class _TooFewPointsError(TypeError, ValueError):
    """Code written for SciPy's `curve_fit` catches a TypeError for this."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CurveFit(Uncertainty):
    """The outcome of `curve_fit`. It unpacks as SciPy's ``popt, pcov``, and prints as a table.

    It is a pytree, and has all that an `Uncertainty` has. Outside ``jit`` its arrays are NumPy's.

    Attributes:
        chi_square: The sum of the squares of the residuals, each over its ``sigma``. For a Poisson
            fit it is the deviance.
        degrees_of_freedom: The points that count, less the directions that they determine.
        result: The `Result` of the solve.
        names: Those of the parameters, in the order of the covariance.
        is_poisson: Whether the data were fitted as counts.
    """

    chi_square: jax.Array
    degrees_of_freedom: jax.Array
    result: Result
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    is_poisson: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def success(self) -> jax.Array:
        """Whether the solve converged. A call that is not traced raises if it did not."""
        return self.result.success

    @property
    def deviance(self) -> jax.Array:
        """``chi_square``, by the name that it has for counts."""
        return self.chi_square

    @property
    def reduced_chi_square(self) -> jax.Array:
        """``chi_square`` for each degree of freedom; NaN if there is none."""
        with np.errstate(all="ignore"):
            count = self.degrees_of_freedom.astype(self.chi_square.dtype)
            return namespace(count).divide(self.chi_square, count, np.nan)

    def predict(self, f: Callable[..., Any], xdata: Any) -> Derived:
        """The fitted model ``f`` at ``xdata``, and its standard error there, to first order."""
        x = observations.for_model(xdata)
        return self.derived(lambda params: jnp.asarray(parameters.call(f, x, params)))

    def __getstate__(self) -> dict[str, Any]:
        """The fields alone. What `profile` needs holds the model, which may not be picklable."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __iter__(self) -> Iterator[Any]:
        return iter((self.params, self.covariance))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: int | slice) -> Any:
        return tuple(self)[index]

    def __repr__(self) -> str:
        if not errors.is_matrix(self.covariance):
            return f"CurveFit(params={self.params!r}, result={self.result!r}, ...)"
        lines = errors.table(self, list(self.names))
        if count := int(self.degrees_of_freedom):
            degrees = f"{count:,} degree{'s' * (count > 1)} of freedom"
            name, value = "Reduced chi-square", self.reduced_chi_square
            name, value = ("Deviance", self.deviance) if self.is_poisson else (name, value)
            lines.append(f"{name}: {float(value):.4g}, with {degrees}")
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
    constraints: Any = (),
    loss: robust.Name = "linear",
    f_scale: Numeric | None = None,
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
        xdata: Anything that ``f`` takes. As in SciPy, lists and NumPy arrays arrive as floats.
        ydata: The data, in the shape that ``f`` returns. Masked points are left out.
        p0: The start: a sequence of numbers, or a dict of numbers and arrays. By default, ones.
        sigma: The standard deviation of ``ydata``, as one number or one for each point; or its
            covariance matrix. A point with an infinite one is left out.
        absolute_sigma: Whether ``sigma`` is known. By default only its ratios count, and its scale
            comes from the residuals, as it always does with a robust ``loss``.
        bounds: ``(lower, upper)`` as in SciPy; or for a dict, ``{name: (low, high)}``. Equal ends
            fix a parameter.
        constraints: As for `minimize`, on the vector or the dict of the parameters.
        loss: As for `least_squares`; or ``"poisson"`` for the maximum likelihood of counts.
        f_scale: Likewise, in units of ``sigma``. By default it comes from the median residual, or
            is 1 if ``loss`` is a function.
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
    least_squares.check_cost(loss, f_scale, ("poisson",))
    if (is_poisson := loss == "poisson") and not (sigma is None and f_scale is None):
        raise ValueError('loss="poisson" takes no sigma or f_scale: the variance is the mean.')
    jac = jacobian.read(jac)

    start = parameters.start(f, p0, bounds)
    parameters.check_constraints(constraints, start)
    if np.isscalar(ydata):  # As in SciPy, it stands for every point.
        at_points = functools.partial(parameters.call, f, observations.for_model(xdata))
        ydata = np.full(tracing.trace(at_points, start, "f", False).shapes.shape, ydata)
    data = observations.read(xdata, ydata, sigma, nan_policy == "omit", check_finite is not False)
    data = observations.as_counts(data) if is_poisson else data
    box = None if bounds is None else _separable.with_bounds(None, *parameters.sides(bounds, start))
    model = functools.partial(parameters.call, _checks.without_jit(f), data.x)
    given_jac = functools.partial(parameters.call, jac, data.x) if callable(jac) else None

    def problem_of(transform: Callable[[Any], jax.Array], **cost: Any) -> Problem:
        function = jacobian.trace(lambda params: transform(model(params)), start, "f")
        chained = _chained(transform, model, given_jac, by_columns) if given_jac else jac
        return Problem(function, call.Given(start, None, ()), box, constraints, jac=chained, **cost)

    problem = problem_of(data.residuals, sparsity=jac_sparsity)
    if not is_poisson:
        problem = problem._replace(loss=loss, scale=1.0 if f_scale is None else f_scale)
    _check_data(problem, data)
    counted, sizes = _for_each_residual(problem, data)
    with np.errstate(all="ignore"):
        if f_scale is None and loss in robust.TUNING:
            problem, result = scale.fit(problem, counted, data, options)
        else:
            result = solve.fit(problem, start, options)
        point = Point(problem, result.params)
        if is_poisson:
            fisher = problem_of(lambda mean: counts.stabilised(data.checked(mean)))
            reading = Point(fisher, result.params).of_residuals(True, counted)
            values = point.of_first_order().values
            reading = reading._replace(values=values)
        else:
            reading = point.of_residuals(bool(absolute_sigma), counted, abs(sizes))
            result = rounding.checked(result, point, reading, data, sizes)
        xp, (spread, values, *_) = point.xp, reading
        variance = xp.where(xp.asarray(result.success), spread.variance, np.nan)
        reading = reading._replace(spread=spread._replace(variance=variance), distance=0)
        count = counted.sum()
        fit = CurveFit(
            **vars(errors.from_spread(point.params, reading.spread, point.held)),
            chi_square=xp.dot(values, values),
            degrees_of_freedom=xp.dense.asarray(count - spread.rank, "int32"),
            result=precision.returned(result),
            names=_names(f, start),
            is_poisson=is_poisson,
        )
    if not _checks.is_traced(result.success) and not result.success:
        raise RuntimeError(f"Optimal parameters not found: {_failure(fit)}")
    vars(fit)["_source"] = point, reading  # For `profile`.
    if not full_output:
        return fit
    return *fit, {"nfev": result.value_evals, "fvec": values}, "Converged.", 1 * result.success


def _check_data(problem: Problem, data: Observations) -> None:
    """Refuses data that the dtype cannot square, and fewer points than free parameters."""
    observations.check_size(data, problem.function.shapes.dtype)
    params, counted = problem.given.params, _for_each_residual(problem, data)[0]
    if problem.is_constrained or _checks.is_traced((problem.box, counted)):
        return
    size, count = flat.size(params), counted.sum()
    if problem.box is not None:
        like = jax.tree.map(lambda x: np.empty(x.shape, x.dtype), params)
        lower, upper = map(jax.tree.leaves, _separable.terms(problem.box, like)[:2])
        size = sum(map(np.count_nonzero, map(np.less, lower, upper)))
    if count < size:
        raise _TooFewPointsError(f"There are fewer points ({count}) than parameters ({size}).")


def _for_each_residual(problem: Problem, data: Observations) -> tuple[Any, Any]:
    """Whether it counts, and its point in units of sigma. A complex one has two residuals."""
    parts = problem.function.shapes.size // data.y.size
    counted, levels = (namespace(x).dense.tile(x, parts) for x in (data.counted, data.levels))
    return counted, levels


def _chained(
    transform: Callable[[Any], jax.Array],
    model: Callable[[ArrayTree], Any],
    jac: Callable[[ArrayTree], Any],
    by_columns: bool,
) -> Callable[[ArrayTree], jax.Array]:
    """The Jacobian of ``transform(model(params))``, from the model's."""

    def of_params(params: ArrayTree) -> jax.Array:
        matrix, predicted = jnp.asarray(jac(params)), jnp.asarray(model(params))
        predicted = jnp.broadcast_to(predicted, jax.eval_shape(transform, predicted).shape)
        matrix = jacobian.as_matrix(matrix.T if by_columns else matrix, predicted.size, params)
        columns = matrix.T.reshape(-1, *predicted.shape).astype(predicted.dtype)
        return jax.vmap(jax.linearize(transform, predicted)[1])(columns).reshape(len(columns), -1).T

    return of_params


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
        return describe(status, cause, [], is_fit=True)
    best, last = jax.device_get((result.state.best_params, result.state.last_params))
    flags = np.array(errors.entries(causes.read(best, last, 0)[1]))
    named = [] if flags.all() else np.array(fit.names)[flags].tolist()
    if cause == Cause.INFEASIBLE:
        named = result.state.opt_state.violated_names()
    words = describe(status, cause, named, fit.covariance.dtype != np.float64, is_fit=True)
    if fit.is_poisson and cause == Cause.DOMAIN:
        words += " The model must be positive wherever there are counts."
    return f"{words} The best point was {errors.listed(fit.names, best)}."
