"""A logistic regression on raw features: `minimize` at its defaults, beside SciPy's L-BFGS-B.

The data are scikit-learn's breast cancer set, whose 30 columns differ in scale by five orders of
magnitude. The fit runs free, and then with no weight below zero, so that a larger measurement never
lowers the predicted risk. Both solvers get the same compiled loss and gradient, in float64.

Then it fits many resamples of four standardised features, as one vmapped batch and in a loop.
"""

import argparse
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
import scipy.optimize
import scipy.stats
from sklearn.datasets import load_breast_cancer

import adgd_jax
from experiments.harness import _cli, _figures, _records, _timing
from experiments.harness._style import STYLES
from experiments.harness._table import Rows, format_table

L2 = 1e-4
# With no tolerance, L-BFGS-B goes on until its line search fails or it has made 15,000 calls.
_NO_TOLERANCE = {"ftol": 0.0, "gtol": 0.0}
# The figure ends at this gap, a little above the rounding of the loss.
_LEAST_GAP = 1e-14

Data = tuple[np.ndarray, np.ndarray]


class Fit(NamedTuple):
    """A solver's own verdict, its cost and its loss; then its loss against its calls so far."""

    success: bool
    calls: int
    value: float
    curve: tuple[np.ndarray, np.ndarray]


def loss(params: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
    """The mean negative log-likelihood, and a ridge penalty on all but the intercept."""
    weights, intercept = params[:-1], params[-1]
    losses = optax.sigmoid_binary_cross_entropy(features @ weights + intercept, labels)
    return losses.mean() + L2 / 2 * weights @ weights


def with_minimize(x0: np.ndarray, data: Data, bounds: scipy.optimize.Bounds | None) -> Fit:
    """Fits with this library."""
    result = adgd_jax.minimize(loss, x0, args=data, bounds=bounds, history=True)
    assert result.history is not None
    history, end = jax.device_get(result.history), int(result.steps) + 1
    curve = history.value_evals[:end], history.value[:end]
    return Fit(bool(result.success), int(result.value_evals), float(result.value), curve)


def scipy_solver(**options: float) -> Callable[..., Fit]:
    """A function like `with_minimize` for L-BFGS-B. Its first call compiles the gradient."""
    value_and_grad = jax.jit(jax.value_and_grad(loss))

    def solve(x0: np.ndarray, data: Data, bounds: scipy.optimize.Bounds | None) -> Fit:
        on_device, values = jax.device_put(data), []

        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, grad = value_and_grad(x, *on_device)
            values.append(float(value))
            return values[-1], np.asarray(grad)

        result = scipy.optimize.minimize(
            evaluate, x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        curve = 1 + np.arange(len(values)), np.minimum.accumulate(values)
        return Fit(result.success, len(values), result.fun, curve)

    return solve


def compare(
    title: str, data: Data, bounds: scipy.optimize.Bounds | None
) -> tuple[Rows, _figures.Panel]:
    """A row and a curve for each solver."""
    x0 = np.zeros(data[0].shape[1] + 1)
    solvers = {
        "minimize": with_minimize,
        "scipy": scipy_solver(),
        "scipy_no_tolerance": scipy_solver(**_NO_TOLERANCE),
    }
    rows, fits = [], {}
    for name, solver in solvers.items():
        call = functools.partial(solver, x0, data, bounds)
        fits[name], first = _timing.timed(call)
        warm = _timing.seconds(call)
        rows.append(
            {
                "fit": title,
                "solver": STYLES[name].label,
                "reports success": "yes" if fits[name].success else "no",
                "calls": fits[name].calls,
                "loss": fits[name].value,
                "first, ms": round(1e3 * first),
                "warm, ms": round(1e3 * warm),
            }
        )
    least = min(fit.value for fit in fits.values())
    curves = {
        name: (fit.curve[0], np.maximum(fit.curve[1] - least, _LEAST_GAP))
        for name, fit in fits.items()
    }
    ylabel = "Loss above the least found"
    return rows, _figures.Panel(title, "Calls", ylabel, curves, (_LEAST_GAP, 2.0), "log")


def bootstrap(data: Data, count: int) -> Rows:
    """A row for one vmapped batch of ``count`` resampled fits, and one for a loop over SciPy."""
    features, labels = scipy.stats.zscore(data[0][:, [0, 1, 3, 4]]), data[1]
    picks = np.random.default_rng(0).integers(len(labels), size=(count, 100))
    samples, x0, peer = (features[picks], labels[picks]), np.zeros(5), scipy_solver()

    @jax.jit
    @jax.vmap
    def together(*sample: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = adgd_jax.minimize(loss, x0, args=sample)
        return result.success, result.value

    def in_turn(*samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fits = [peer(x0, sample, None) for sample in zip(*samples, strict=True)]
        return np.array([fit.success for fit in fits]), np.array([fit.value for fit in fits])

    rows = []
    ways: dict[str, Callable[..., tuple[Any, Any]]] = {
        "jit(vmap(minimize))": together,
        "A loop over L-BFGS-B": in_turn,
    }
    for name, solve in ways.items():
        call = functools.partial(solve, *samples)
        (success, values), first = _timing.timed(call)
        warm = _timing.timed(call)[1]
        row = {"solver": name, "successes": int(success.sum()), "mean loss": float(values.mean())}
        rows.append(row | {"first, ms": round(1e3 * first), "warm, ms": round(1e3 * warm)})
    return rows


def run(options: argparse.Namespace) -> None:
    """Prints the table, and saves it with the figure."""
    features, benign = load_breast_cancer(return_X_y=True)
    if options.quick:
        features = features[:, :5]
    data, size = (features, 1.0 - benign), features.shape[1]
    nonnegative = scipy.optimize.Bounds(np.append(np.zeros(size), -np.inf), np.inf)
    print(f"Logistic regression on {len(features)} tumours, with {size} unscaled features.\n")
    rows: Rows = []
    panels = []
    for title, bounds in {"Free": None, "Weights ≥ 0": nonnegative}.items():
        new_rows, panel = compare(title, data, bounds)
        rows = [*rows, *new_rows]
        panels.append(panel)
    print(format_table(rows, ".9f"))
    _records.write_csv(options.output / "demo.csv", rows)
    _figures.save(_figures.draw(panels), options.output / "demo.png")
    count = 20 if options.quick else 2000
    print(f"\n{count:,} fits to resamples of 100 tumours, with four features.\n")
    print(format_table(batch := bootstrap(data, count), ".9f"))
    _records.write_csv(options.output / "batch.csv", batch)
    print(
        "\nA call is one value and gradient, or one Hessian. The first time includes compiling."
        f"\nThe figure is {options.output / 'demo.png'}"
    )


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the demo from the command line."""
    _cli.Parser("demo", __doc__).run(run, argv)


if __name__ == "__main__":
    main()
