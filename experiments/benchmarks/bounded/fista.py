"""The first-order proximal methods against JAXopt's backtracking FISTA.

Every method stops when the same stationarity residual has fallen by 1e-6. Each evaluation of the
loss, with or without its gradient, is a call, counted outside the method.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import adgd_jax
from adgd_jax import prox
from experiments import datasets
from experiments.benchmarks.bounded.suite import dense, squares
from experiments.harness._progress import progress
from experiments.harness._report import Report

FISTA = "FISTA"
METHODS = {"adproxgd_accel": adgd_jax.adproxgd_accel, "adproxgd": adgd_jax.adproxgd}
# FISTA gets the better of these factors, by which its search shrinks and regrows the step.
FISTA_FACTORS = (0.5, 0.8)


class Case(NamedTuple):
    """A loss of a linear model, its data and its operator."""

    loss: Callable[..., jax.Array]
    features: np.ndarray
    targets: np.ndarray
    operator: prox.Operator


def logistic(x: jax.Array, features: jax.Array, signs: jax.Array) -> jax.Array:
    """The mean logistic loss."""
    return jnp.mean(jax.nn.softplus(-signs * (features @ x)))


def standardised(data: datasets.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Features of mean 0 and variance 1, and centred targets."""
    return scipy.stats.zscore(dense(data)), data.labels - data.labels.mean()


def cases(regression: datasets.Dataset, classes: datasets.Dataset, quick: bool) -> dict[str, Case]:
    """The problems, by name."""
    operators = {
        "lasso": prox.l1(0.1),
        "elastic net": prox.elastic_net(0.1),
        "box": prox.box(-1.0, 1.0),
        "non-negative": prox.nonnegative(),
    }
    forms = {
        "standardised": standardised(regression),
        "raw": (dense(regression), regression.labels),
    }
    if quick:
        forms, operators = {"standardised": forms["standardised"]}, {"lasso": operators["lasso"]}
    found = {
        f"{name}, {form} {regression.name}": Case(squares, *data, operator)
        for form, data in forms.items()
        for name, operator in operators.items()
    }
    signs = np.where(classes.labels == classes.labels.max(), 1.0, -1.0)
    for strength in (1e-2,) if quick else (1e-2, 1e-3):
        name = f"L1 logistic {strength:g}, {classes.name}"
        found[name] = Case(logistic, dense(classes), signs, prox.l1(strength))
    return found


def count_calls(case: Case, budget: int) -> dict[str, int]:
    """The calls that each method makes; ``budget`` if it does not finish within that."""
    calls: list[None] = []
    x0, data = jnp.zeros(case.features.shape[1]), (case.features, case.targets)

    def counted(x: jax.Array, *data: jax.Array) -> jax.Array:
        jax.debug.callback(lambda: calls.append(None))
        return case.loss(x, *data)

    def residual(x: jax.Array) -> jax.Array:
        return adgd_jax.minimize(case.loss, x, args=data, prox=case.operator, max_steps=0).residual

    def spent(solved: jax.Array) -> int:
        jax.block_until_ready(solved)
        jax.effects_barrier()
        total = min(len(calls), budget) if solved else budget
        calls.clear()
        return total

    tol = 1e-6 * residual(x0)
    options: dict[str, Any] = {"args": data, "tol": tol, "max_steps": budget}
    counts = {
        name: spent(adgd_jax.minimize(counted, x0, factory(case.operator), **options).success)
        for name, factory in METHODS.items()
    }

    def fista(factor: float) -> jax.Array:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            import jaxopt
        solver = jaxopt.ProximalGradient(
            counted, lambda x, _, t: case.operator.apply(x, t), decrease_factor=factor, maxls=100
        )
        # An iteration makes at least two calls.
        x, _ = jax.lax.while_loop(
            lambda run: (residual(run.params) > tol) & (run.state.iter_num < budget // 2),
            lambda run: solver.update(*run, None, *data),
            jaxopt.OptStep(x0, solver.init_state(x0, None, *data)),
        )
        return residual(x) <= tol

    return counts | {FISTA: min(spent(fista(factor)) for factor in FISTA_FACTORS)}


def measure(report: Report, quick: bool) -> None:
    """Reports the calls, and their ratios."""
    names = ("diabetes", "breast_cancer") if quick else ("housing", "a1a")
    regression, classes = map(datasets.load, names)
    problems, budget = cases(regression, classes, quick), 30_000
    counts = {
        name: count_calls(problems[name], budget) for name in progress(list(problems), "prox")
    }
    rows = [{"case": name, **row} for name, row in counts.items()]
    note = f"{regression.note}; {classes.note}; an unsolved run counts as {budget:,}"
    report.table("fista", "Oracle calls", note, rows)
    means = {
        name: scipy.stats.gmean([row[name] / row[FISTA] for row in counts.values()])
        for name in METHODS
    }
    report.table("fista_ratios", "Calls over FISTA's", "geometric mean", [means], ".2f")
