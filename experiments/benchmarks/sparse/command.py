"""Times a value and gradient on sparse data: against SciPy, and against dense storage.

All times are warm, the least of interleaved repeats, and include the call from Python.
"""

import argparse
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse

from adgd_jax import problems
from experiments import datasets
from experiments.harness import _cli
from experiments.harness._progress import progress
from experiments.harness._report import Report
from experiments.harness._timing import Call, least_times

L2 = 1e-4
BATCH = 64
DTYPES = ("float64", "float32")
DENSITIES = (0.02, 0.05, 0.1, 0.15, 0.2, 0.4)


def logistic_loss(margins: np.ndarray) -> tuple[float, np.ndarray]:
    """The sum of the losses and their slopes, from one exponential: faster than `logaddexp`."""
    decay = np.exp(-np.abs(margins))
    total = np.log1p(decay).sum() - np.minimum(margins, 0).sum()
    return total, np.where(margins > 0, decay, 1) / (-1 - decay)


def squared_hinge_loss(margins: np.ndarray) -> tuple[float, np.ndarray]:
    """The sum of the losses and their slopes."""
    slopes = np.minimum(margins - 1, 0)
    return np.einsum("i,i", slopes, slopes) / 2, slopes  # `@` would wait for BLAS's threads.


LOSSES = {"logistic": logistic_loss, "squared_hinge": squared_hinge_loss}


def scipy_calls(loss: str, features: Any, labels: np.ndarray, x: np.ndarray) -> list[Call]:
    """SciPy's value and gradient, with signs folded into A, and each of A and Aᵀ as CSR or CSC."""
    signs = np.where(labels == labels.max(), 1, -1)
    signed = scipy.sparse.csr_array(features.multiply(signs[:, None]), dtype=x.dtype)
    signed.indices, signed.indptr = signed.indices.astype(np.int32), signed.indptr.astype(np.int32)

    def evaluate(matrix: Any, transpose: Any) -> tuple[float, np.ndarray]:
        total, slopes = LOSSES[loss](matrix @ x)
        ridge = L2 / 2 * np.einsum("i,i", x, x)
        return total / len(signs) + ridge, transpose @ slopes / len(signs) + L2 * x

    forms = signed, signed.tocsc()
    return [functools.partial(evaluate, first, second.T) for first in forms for second in forms]


def compiled_call(problem: problems.Problem, x: np.ndarray) -> Call:
    """Our value and gradient at x, or at each of its rows, compiled ahead of time."""
    evaluate = jax.value_and_grad(problem.fun)
    if x.ndim == 2:
        evaluate = jax.vmap(evaluate, in_axes=(0, *[None] * len(problem.args)))
    inputs = jax.device_put(x), *problem.args
    return functools.partial(jax.jit(evaluate).lower(*inputs).compile(), *inputs)


def point(shape: int | tuple[int, ...], dtype: str) -> np.ndarray:
    """Parameters at which the margins take both signs."""
    return np.random.default_rng(0).normal(scale=0.3, size=shape).astype(dtype)


def against_scipy(data: datasets.Dataset, turns: int) -> list[dict[str, Any]]:
    """Our time over that of SciPy's fastest form, having checked that they agree."""
    rows = []
    for loss, dtype in progress(list(itertools.product(LOSSES, DTYPES)), data.name, " ".join):
        features = scipy.sparse.csr_array(data.features, dtype=dtype)
        x = point(features.shape[1], dtype)
        call = compiled_call(
            getattr(problems, loss)(features, data.labels, L2, storage="sparse"), x
        )
        peers = scipy_calls(loss, features, data.labels, x)
        for actual, expected in zip(call(), peers[0](), strict=True):
            np.testing.assert_allclose(actual, expected, atol=1e-3 * np.abs(expected).max())
        ours, *theirs = least_times([call, *peers], turns, repeats=3)
        times = {"ours, ms": 1e3 * ours, "SciPy, ms": 1e3 * min(theirs)}
        rows.append({"loss": loss, "dtype": dtype, **times, "ratio": ours / min(theirs)})
    return rows


def against_dense(density: float, shape: tuple[int, int], turns: int) -> dict[str, Any]:
    """The time of sparse storage over that of dense, which the storage rule rests on."""
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=shape[0])
    features = scipy.sparse.csr_array(rng.normal(size=shape) * (rng.random(shape) < density))
    points = {dtype: point(shape[1], dtype) for dtype in DTYPES}
    points[f"float32, vmap of {BATCH}"] = point((BATCH, shape[1]), "float32")
    row: dict[str, Any] = {"nonzero": f"{density:.0%}"}
    for name, x in points.items():
        build = functools.partial(problems.logistic, features.astype(x.dtype), labels, L2)
        calls = [compiled_call(build(storage=storage), x) for storage in ("sparse", "dense")]
        sparse, dense = least_times(calls, turns if x.ndim == 1 else 1 + turns // 20, repeats=3)
        row[name] = sparse / dense
    return row


def measure(options: argparse.Namespace) -> None:
    """Prints and saves both tables."""
    names = options.data or (["digits"] if options.quick else ["w8a", "a9a"])
    turns, shape = (2, (500, 50)) if options.quick else (60, (10_000, 200))
    report = Report()
    for data in map(datasets.load, names):
        report.table("scipy", data.name, data.note, against_scipy(data, turns), ".2f")
    densities = DENSITIES[:1] if options.quick else DENSITIES
    rows = [against_dense(density, shape, turns) for density in progress(densities, "storage")]
    note = f"logistic loss, generated {shape[0]:,} x {shape[1]} matrices"
    report.table("storage", "Sparse over dense storage", note, rows, ".2f")
    report.save(options.output)


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the benchmark."""
    parser = _cli.Parser("benchmarks sparse", __doc__)
    parser.add_argument("data", nargs="*", help="names or LIBSVM files (default: w8a a9a)")
    parser.run(measure, argv)
