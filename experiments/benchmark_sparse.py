"""Times a value and gradient on sparse data: against SciPy, and against dense storage.

Run as ``python -m experiments.benchmark_sparse``. All times are warm, the least of interleaved
repeats, and include the call from Python.
"""

import argparse
import functools
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse

from adgd_jax import problems
from experiments import datasets

Call = Callable[[], Any]

L2 = 1e-4
BATCH = 64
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
        return total / len(signs) + L2 / 2 * (x @ x), transpose @ slopes / len(signs) + L2 * x

    forms = signed, signed.tocsc()
    return [functools.partial(evaluate, first, second.T) for first in forms for second in forms]


def compiled_call(problem: problems.Problem, x: np.ndarray) -> Call:
    """Our value and gradient at x, or at each of its rows, compiled ahead of time."""
    evaluate = jax.value_and_grad(problem.fun)
    if x.ndim == 2:
        evaluate = jax.vmap(evaluate, in_axes=(0, *[None] * len(problem.args)))
    inputs = jax.device_put(x), *problem.args
    return functools.partial(jax.jit(evaluate).lower(*inputs).compile(), *inputs)


def race(calls: list[Call], repeats: int) -> list[float]:
    """The least time of each call. Calls take turns, each running a few times to fill the cache."""
    best = [np.inf] * len(calls)
    for _ in range(repeats):
        for index, call in enumerate(calls):
            for _ in range(3):
                start = time.perf_counter()
                jax.block_until_ready(call())
                best[index] = min(best[index], time.perf_counter() - start)
    return best


def point(shape: int | tuple[int, ...], dtype: str) -> np.ndarray:
    """Parameters at which the margins take both signs."""
    return np.random.default_rng(0).normal(scale=0.3, size=shape).astype(dtype)


def against_scipy(names: list[str], repeats: int) -> None:
    """Prints our time over that of SciPy's fastest form, having checked that they agree."""
    print(
        f"{'data':12} {'loss':14} {'dtype':8} {'ours, µs':>9} {'SciPy, µs':>10} ratio  compile, s"
    )
    for data in map(datasets.load, names):
        for loss in LOSSES:
            for dtype in ("float64", "float32"):
                features = scipy.sparse.csr_array(data.features, dtype=dtype)
                x = point(features.shape[1], dtype)
                problem = getattr(problems, loss)(features, data.labels, L2, storage="sparse")
                start = time.perf_counter()
                call = compiled_call(problem, x)
                compile_time = time.perf_counter() - start
                peers = scipy_calls(loss, features, data.labels, x)
                for actual, expected in zip(call(), peers[0](), strict=True):
                    np.testing.assert_allclose(actual, expected, atol=1e-3 * np.abs(expected).max())
                ours, *theirs = race([call, *peers], repeats)
                print(
                    f"{data.name:12} {loss:14} {dtype:8} {ours * 1e6:9.0f} "
                    f"{min(theirs) * 1e6:10.0f} {ours / min(theirs):5.2f} {compile_time:11.2f}"
                )


def against_dense(repeats: int, shape: tuple[int, int] = (10_000, 200)) -> None:
    """Prints the time of sparse storage over that of dense, which the storage rule rests on."""
    print(f"Sparse over dense storage: logistic loss, random {shape[0]:,} x {shape[1]} matrices")
    print(f"{'density':>7} {'float64':>8} {'float32':>8} {f'float32, vmap of {BATCH}':>20}")
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=shape[0])
    points = point(shape[1], "float64"), point(shape[1], "float32")
    for density in DENSITIES:
        features = scipy.sparse.csr_array(rng.normal(size=shape) * (rng.random(shape) < density))
        ratios = []
        for x in (*points, point((BATCH, shape[1]), "float32")):
            build = functools.partial(problems.logistic, features.astype(x.dtype), labels, L2)
            calls = [compiled_call(build(storage=storage), x) for storage in ("sparse", "dense")]
            sparse, dense = race(calls, repeats if x.ndim == 1 else 1 + repeats // 20)
            ratios.append(sparse / dense)
        print(f"{density:7.0%} {ratios[0]:8.2f} {ratios[1]:8.2f} {ratios[2]:20.2f}")


def main() -> None:
    """Runs both comparisons."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "data", nargs="*", default=["w8a", "a9a"], help="names or LIBSVM files (default: w8a a9a)"
    )
    parser.add_argument("--repeats", type=int, default=60, help="turns of each call (default: 60)")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    try:
        against_scipy(options.data, options.repeats)
    except (datasets.DataError, ValueError) as error:
        sys.exit(f"error: {error}")
    print()
    against_dense(options.repeats)


if __name__ == "__main__":
    main()
