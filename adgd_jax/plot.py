"""Figures of solves, sweeps and fits. They need matplotlib, which the extra ``plot`` installs.

Each function draws on the axes it is given, or on the current ones, and returns them. Further
keywords, such as ``label`` and ``color``, go to matplotlib's ``plot``.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy  # Which loads scipy.interpolate at its first use.

from adgd_jax import _checks
from adgd_jax.fitting import errors, observations
from adgd_jax.fitting.curve_fit import CurveFit
from adgd_jax.fitting.intervals import Profile
from adgd_jax.solver.result import Result
from adgd_jax.solver.sweep import SweepResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "fit", "profile", "sensitivity", "step_sizes"]

_LABELS = {
    "steps": "Steps",
    "value_evals": "Evaluations",
    "grad_evals": "Gradients",
    "value": "Objective",
    "residual": "Residual",
}
_COSTS = ("steps", "value_evals", "grad_evals")
# A fitted curve is drawn through this many points, and its band spans this many standard errors.
_CURVE_POINTS, _BAND = 400, 1.96
# Profiles are drawn this many to a row, and out to this many standard errors.
_PANELS_IN_A_ROW, _FARTHEST_DRAWN = 4, 50


def convergence(
    result: Result,
    ax: "Axes | None" = None,
    *,
    x: str = "steps",
    y: str | None = None,
    optimal_value: float | None = None,
    **style: Any,
) -> "Axes":
    """Draws a solve's progress, or that of each solve in a batch.

    Args:
        result: A result made with ``history=True``.
        ax: The axes.
        x: ``"steps"``, ``"value_evals"`` or ``"grad_evals"``.
        y: ``"residual"`` or ``"value"``. By default the value if ``optimal_value`` is given.
        optimal_value: The least value, to draw the gap to it. A gap below rounding is drawn at
            that level.
        **style: For matplotlib.
    """
    y = y or ("residual" if optimal_value is None else "value")
    _checks.one_of("x", x, _COSTS)
    _checks.one_of("y", y, ("residual", "value"))
    ax, label, curves = _axes(ax), _LABELS[y], _curves(result, x, y)
    if y == "value" and optimal_value is not None:
        rounding = np.finfo(curves[0][1].dtype).eps * abs(optimal_value)
        curves = [(xs, np.maximum(ys - optimal_value, rounding)) for xs, ys in curves]
        label = "$f - f^*$"
    return _draw(ax, curves, _LABELS[x], label, style)


def step_sizes(result: Result, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """Draws the step size of each step.

    Args:
        result: A result made with ``history=True``, by a method with a scalar step size.
        ax: The axes.
        **style: For matplotlib.
    """
    curves = _curves(result, "steps", "step_size")
    if np.any(result.steps) and all(np.all(np.isnan(ys)) for _, ys in curves):
        raise ValueError("This result's method has no scalar step size to draw.")
    return _draw(_axes(ax), curves, "Steps", "Step size", style)


def sensitivity(
    runs: SweepResult,
    ax: "Axes | None" = None,
    *,
    x: str | None = None,
    y: str = "value_evals",
    **style: Any,
) -> "Axes":
    """Draws a sweep's outcome against one hyperparameter, with a line for each setting of the rest.

    A cross marks a run that did not converge.

    Args:
        runs: What `sweep` returned.
        ax: The axes.
        x: The hyperparameter; by default the grid's first.
        y: ``"value_evals"``, ``"grad_evals"``, ``"steps"``, ``"value"`` or ``"residual"``.
        **style: For matplotlib.
    """
    x = x or next(iter(runs.hyperparams))
    _checks.one_of("x", x, runs.hyperparams)
    _checks.one_of("y", y, _LABELS)
    ax = _axes(ax)
    xs, ys = np.asarray(runs.hyperparams[x]), np.asarray(getattr(runs.results, y), float)
    others = {name: values for name, values in runs.hyperparams.items() if name != x}
    settings = np.array(
        [", ".join(f"{n} = {v[row]:.4g}" for n, v in others.items()) for row in range(len(xs))]
    )
    for setting in dict.fromkeys(settings.tolist()):
        rows = np.flatnonzero(settings == setting)
        rows = rows[np.argsort(xs[rows])]
        label = ", ".join(filter(None, [style.get("label"), setting])) or None
        converged = np.asarray(runs.results.success)[rows]
        options: dict[str, Any] = {
            "marker": "o",
            "markevery": converged.tolist(),
            **style,
            "label": label,
        }
        (line,) = ax.plot(xs[rows], ys[rows], **options)
        ax.scatter(xs[rows[~converged]], ys[rows[~converged]], marker="x", color=line.get_color())
    if np.nanmin(xs) > 0 and np.nanmax(xs) >= 10 * np.nanmin(xs):
        ax.set_xscale("log")
    return _finish(ax, ys, x, _LABELS[y])


def fit(
    fitted: CurveFit,
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    sigma: Any = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Draws the data and the fitted curve with its 95% band, and the residuals in a panel below.

    Args:
        fitted: What `curve_fit` returned.
        f: Its model, of one variable.
        xdata: Its points.
        ydata: Its data.
        sigma: Its ``sigma``, for error bars. The residuals are then in their units.
        ax: The axes. A second fit on the same axes shares the panel.
        **style: For matplotlib.
    """
    if not (isinstance(fitted, CurveFit) and errors.is_matrix(fitted.covariance)):
        raise TypeError("fitted must be what one call of curve_fit returned.")
    shapes = np.shape(xdata), np.shape(ydata)
    if len(shapes[0]) != 1 or shapes[0] != shapes[1] or np.iscomplexobj(ydata):
        raise ValueError(
            "plot.fit draws a real function of one variable, from flat data of one length; "
            f"got shapes {shapes[0]} and {shapes[1]}."
        )
    x, y, spread, _ = observations.read(xdata, ydata, sigma, True, True)
    x, ax = np.asarray(x), _axes(ax)
    spread = spread if spread is None or spread.ndim == 1 else np.linalg.norm(spread, axis=1)
    grid, places = np.unique(
        [*x, *np.linspace(x.min(), x.max(), _CURVE_POINTS)], return_inverse=True
    )
    curve, error = (np.broadcast_to(part, grid.shape) for part in fitted.predict(f, grid))

    (line,) = ax.plot(grid, curve, **style)
    color = line.get_color()
    ax.fill_between(
        grid, curve - _BAND * error, curve + _BAND * error, color=color, alpha=0.25, lw=0
    )
    ax.errorbar(x, y, spread, fmt=".", color=color)
    if ax.get_legend_handles_labels()[1]:
        ax.legend()

    shared = ax.get_shared_x_axes().get_siblings(ax)
    panel: Any = next((other for other in shared if other.get_gid() == f"residuals{id(ax)}"), None)
    if panel is None:
        from mpl_toolkits.axes_grid1 import make_axes_locatable

        panel = make_axes_locatable(ax).append_axes("bottom", "30%", pad=0.1, sharex=ax)
        panel.set_gid(f"residuals{id(ax)}")
        panel.axhline(0, color="gray", linewidth=0.8)
        ax.tick_params(labelbottom=False)
    residuals = y - curve[places[: len(x)]]
    panel.plot(x, residuals if spread is None else residuals / spread, ".", color=color)
    panel.set_ylabel("Residual" if spread is None else "Residual / σ")
    return ax


def profile(found: Profile, axes: Any = None, **style: Any) -> "list[Axes]":
    """Draws each parameter's profile beside the parabola of its standard error.

    The curve joins the points that were solved, and the interval is shaded.

    Args:
        found: What `profile` returned.
        axes: Axes for the parameters, in the order of ``found.names``. By default, a new figure.
        **style: For matplotlib.
    """
    if not (isinstance(found, Profile) and errors.is_matrix(found.points)):
        raise TypeError("found must be what one call of profile returned.")
    count, threshold = len(found.names), float(found.threshold)
    if axes is None:
        columns = min(count, _PANELS_IN_A_ROW)
        rows = -(-count // columns)
        figure = _pyplot().figure(figsize=(3 * columns, 2.5 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    if len(axes := list(np.ravel(axes))) < count:
        raise ValueError(f"axes has {len(axes)} panels for {count} parameters.")
    trees = found.params, found.standard_errors, found.lower, found.upper
    panels = axes[:count], found.names, *map(np.asarray, (found.points, found.rises))
    for ax, name, xs, rises, value, error, *ends in zip(
        *panels, *map(errors.entries, trees), strict=True
    ):
        is_known = np.isfinite(rises) & (
            abs(xs - value) <= _FARTHEST_DRAWN * np.fmin(error, np.inf)
        )
        xs, places = np.unique([value, *xs[is_known]], return_index=True)
        roots = np.sign(xs - value) * np.sqrt(2 * np.array([0, *rises[is_known]])[places])
        if len(xs) > 1:  # The root is nearly linear, so it is what to interpolate.
            grid = np.linspace(xs[0], xs[-1], _CURVE_POINTS)
            curve = scipy.interpolate.pchip_interpolate(xs, roots, grid) ** 2 / 2
            (line,) = ax.plot(grid, curve, **{"label": "profile", **style})
            if error > 0:
                ax.plot(grid, ((grid - value) / error) ** 2 / 2, "--", c="gray", label="parabola")
            ax.axvspan(*np.clip(ends, xs[0], xs[-1]), color=line.get_color(), alpha=0.1, lw=0)
        ax.axhline(threshold, color="gray", linewidth=0.8)
        ax.set(xlabel=name, ylim=(0, 1.5 * threshold))
    axes[0].set_ylabel("Rise in −log L")
    if axes[0].get_legend_handles_labels()[1]:
        axes[0].legend()
    return axes[:count]


def _axes(ax: "Axes | None") -> "Axes":
    return _pyplot().gca() if ax is None else ax


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("adgd_jax.plot needs matplotlib: install the extra `plot`.") from error
    return plt


def _curves(result: Result, x: str, y: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """Two fields of the history, cut at the last step, for each solve in ``result``."""
    if result.history is None:
        raise ValueError("This result has no history: call minimize with history=True.")
    length = result.history.value.shape[-1]
    ys = np.asarray(getattr(result.history, y)).reshape(-1, length)
    ys = ys.astype(np.promote_types(ys.dtype, np.float32))
    xs = np.broadcast_to(np.arange(length), ys.shape)
    if x != "steps":
        xs = np.asarray(getattr(result.history, x)).reshape(ys.shape)
    ends = np.ravel(result.steps) + (y != "step_size")
    return [(xs[row, :end], ys[row, :end]) for row, end in enumerate(ends)]


def _draw(
    ax: "Axes",
    curves: list[tuple[np.ndarray, np.ndarray]],
    xlabel: str,
    ylabel: str,
    style: dict[str, Any],
) -> "Axes":
    for row, (xs, ys) in enumerate(curves):
        ax.plot(xs, ys, **(style if row == 0 else style | {"label": None}))
    return _finish(ax, np.concatenate([ys for _, ys in curves]), xlabel, ylabel)


def _finish(ax: "Axes", ys: np.ndarray, xlabel: str, ylabel: str) -> "Axes":
    if np.any(ys > 0) and not np.any(ys < 0):
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax
