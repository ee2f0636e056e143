"""What OSGM loses by not being tuned: on its authors' SVM, and against its best swept rate."""

import argparse
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import scipy.sparse
from chex import ArrayTree

import adgd_jax
from experiments import datasets
from experiments.harness import _cli
from experiments.harness._progress import progress
from experiments.harness._report import Report

SVM_TOL, SVM_BUDGET = 1e-4, 5000
SIGMAS = (1e-1, 1e-2, 1e-3, 1e-4)


def summed_hinge(x: jax.Array, signed: jax.Array) -> jax.Array:
    """The squared hinge, summed over the rows, which hold their labels' signs."""
    return jnp.sum(jnp.maximum(1 - signed @ x, 0) ** 2) / 2


@jax.jit
def osgm_gradients(x0: jax.Array, signed: jax.Array) -> jax.Array:
    """The gradients that untuned OSGM with momentum takes to ‖g‖∞ < `SVM_TOL`."""
    method = adgd_jax.osgm(momentum=True)

    def step(carry: ArrayTree) -> Any:
        x, state, value, grad = carry
        updates, state = method.update(
            grad, state, x, value=value, value_fn=summed_hinge, signed=signed
        )
        return optax.apply_updates(x, updates), state, state.value, state.grad

    def unfinished(carry: ArrayTree) -> jax.Array:
        return (jnp.max(jnp.abs(carry[3])) >= SVM_TOL) & (carry[1].grad_evals + 1 < SVM_BUDGET)

    start = x0, method.init(x0), *jax.value_and_grad(summed_hinge)(x0, signed)
    return jax.lax.while_loop(unfinished, step, start)[1].grad_evals + 1


def scipy_gradients(x0: np.ndarray, signed: np.ndarray) -> int:
    """The same for L-BFGS-B with memory 10, whose own gradient test is this one."""

    def oracle(x: np.ndarray) -> tuple[float, np.ndarray]:
        slack = np.maximum(1 - signed @ x, 0)
        return slack @ slack / 2, -signed.T @ slack

    options = {"gtol": SVM_TOL, "ftol": 0, "maxfun": SVM_BUDGET}
    return scipy.optimize.minimize(oracle, x0, jac=True, method="L-BFGS-B", options=options).nfev


def svm_rows(data: datasets.Dataset, starts: int) -> list[dict[str, Any]]:
    """Gradients on the unpenalised SVM with a bias, from random starts of unit length."""
    features = scipy.sparse.csr_array(data.features).toarray()
    signs = np.where(data.labels == data.labels.max(), 1.0, -1.0)
    signed = signs[:, None] * np.column_stack([features, np.ones(len(signs))])
    draws = [np.random.default_rng(seed).normal(size=signed.shape[1]) for seed in range(starts)]
    solvers: dict[str, Any] = {"osgm(momentum=True)": osgm_gradients, "L-BFGS-B": scipy_gradients}
    rows = []
    for name, solver in solvers.items():
        counts = [
            int(solver(x / np.linalg.norm(x), signed)) for x in progress(draws, name, lambda _: "")
        ]
        summary = {"least": min(counts), "median": int(np.median(counts)), "most": max(counts)}
        rows.append({"method": name, "seed 0": counts[0], **summary})
    return rows


def least_squares_row(sigma: float, size: int, max_steps: int) -> dict[str, Any]:
    """Steps to ‖g‖ ≤ 1e-10 from a random start of unit length, untuned and at the best rate."""
    problem = adgd_jax.problems.random_least_squares(sigma, size)
    x0 = np.random.default_rng(0).normal(size=size)
    x0, smoothness = x0 / np.linalg.norm(x0), problem.smoothness or 1.0
    options: dict[str, Any] = {"args": problem.args, "tol": 1e-10, "max_steps": max_steps}
    untuned = adgd_jax.minimize(problem.fun, x0, adgd_jax.osgm(), **options)
    grid = {"learning_rate": np.logspace(-1, 3, 13) / smoothness}
    setting, tuned = adgd_jax.sweep(problem.fun, x0, adgd_jax.osgm, grid, **options).best()
    steps = [int(result.steps) if result.success else None for result in (untuned, tuned)]
    return {
        "σ": f"{sigma:g}",
        "untuned": steps[0],
        "best swept": steps[1],
        "its rate × L": setting["learning_rate"] * smoothness,
        "ratio": steps[0] / steps[1] if steps[0] and steps[1] else None,
    }


def measure(options: argparse.Namespace) -> None:
    """Prints and saves both tables."""
    report, data = Report(), datasets.load("digits" if options.quick else "a1a")
    starts, size, max_steps = (2, 20, 5000) if options.quick else (16, 100, 300_000)
    title = f"Gradients on the squared hinge on {data.name}, over {starts} starts"
    report.table("svm", title, data.note, svm_rows(data, starts))
    sigmas = SIGMAS[:2] if options.quick else SIGMAS
    rows = [
        least_squares_row(sigma, size, max_steps) for sigma in progress(sigmas, "least squares")
    ]
    report.table("least_squares", "Steps of OSGM-H", f"generated, n = {size}", rows, ".2f")
    report.save(options.output)


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the benchmark."""
    _cli.Parser("benchmarks osgm", __doc__).run(measure, argv)
