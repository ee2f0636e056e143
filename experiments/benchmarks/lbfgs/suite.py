"""The main suite of ``lbfgs``: linear classifiers on raw features, and four classics."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse

from adgd_jax import problems
from experiments import datasets

#: Builds a problem with its data stored as asked: ``"auto"`` or ``"dense"``.
Builder = Callable[[str], problems.Problem]

DATA_SETS = (
    *("mushrooms", "w8a", "a1a", "a9a", "australian", "german.numer", "heart_scale", "splice"),
    *("sonar", "svmguide3", "phishing", "colon-cancer"),
)
LOSSES = {"logistic": problems.logistic, "hinge": problems.squared_hinge}


def full() -> dict[str, Builder]:
    """All 29 problems."""
    fits = [(name, loss) for name in DATA_SETS for loss in LOSSES] + [("covtype100k", "logistic")]
    ratings = datasets.movielens()
    return {
        **{f"{name} {loss}": _fit(name, loss) for name, loss in fits},
        "factorization": functools.partial(_factorization, ratings),
        "rosenbrock 2": lambda _: problems.rosenbrock(2),
        "rosenbrock 100": lambda _: problems.rosenbrock(100),
        "quadratic": lambda _: _rotated_quadratic(),
    }


def quick() -> dict[str, Builder]:
    """Two problems that need no download."""
    return {
        "breast_cancer logistic": _fit("breast_cancer", "logistic"),
        "quadratic": lambda _: _rotated_quadratic(),
    }


_load = functools.cache(datasets.load)


def _fit(name: str, loss: str) -> Builder:
    data = _load(name)
    l2 = 1 / len(data.labels)
    return lambda storage: LOSSES[loss](data.features, data.labels, l2, storage=storage)  # type: ignore[arg-type]


def _factorization(ratings: scipy.sparse.csr_array, storage: str) -> problems.Problem:
    return problems.matrix_factorization(ratings, 10, storage=storage)  # type: ignore[arg-type]


def _rotated_quadratic(size: int = 100) -> problems.Problem:
    """Eigenvalues from 1e-4 to 1, random eigenvectors and a standard normal minimiser."""
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    hessian = rotation * np.logspace(-4, 0, size) @ rotation.T
    hessian = (hessian + hessian.T) / 2
    return problems.quadratic(hessian, -hessian @ rng.normal(size=size))
