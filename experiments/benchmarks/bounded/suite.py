"""The 37 problems: fits to raw features under three operators, and four larger problems."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import sklearn.datasets

from adgd_jax import problems
from experiments import datasets
from experiments.benchmarks.bounded import classic
from experiments.benchmarks.bounded.case import Case, Cases

DATA_SETS = (
    *("mushrooms", "a1a", "australian", "german.numer", "heart_scale", "splice", "sonar"),
    *("svmguide3", "phishing", "colon-cancer", "housing"),
)
OPERATORS = ("non-negative", "box", "L1")
_REGRESSIONS = ("housing", "diabetes")
_STRENGTH, _OTHER_STRENGTHS = 0.002, {"colon-cancer": 0.02, "housing": 0.1}
_BOX = 0.2

_load = functools.lru_cache(maxsize=1)(datasets.load)


def full() -> Cases:
    """All 37."""
    return {
        **{
            f"{name} {operator}": functools.partial(fit, name, operator)
            for name in DATA_SETS
            for operator in OPERATORS
        },
        "factorization": _factorization,
        "obstacle": functools.partial(classic.obstacle, 40),
        "rosenbrock": _rosenbrock,
        "deconvolution": _deconvolution,
    }


def quick() -> Cases:
    """One problem that needs no download."""
    return {"diabetes L1": functools.partial(fit, "diabetes", "L1")}


def dense(data: datasets.Dataset) -> np.ndarray:
    """The features as an array."""
    return scipy.sparse.csr_array(data.features).toarray()


def squares(x: jax.Array, features: jax.Array, targets: jax.Array) -> jax.Array:
    """Half the mean squared error."""
    return jnp.mean((features @ x - targets) ** 2) / 2


def fit(name: str, operator: str) -> Case:
    """Least squares, or logistic regression with the penalty ‖w‖²/2n except under L1."""
    data = _load(name)
    x0 = np.zeros(data.features.shape[1])
    if name in _REGRESSIONS:
        case = Case(squares, x0, args=(dense(data), data.labels))
    else:
        l2 = 0.0 if operator == "L1" else 1 / len(data.labels)
        problem = problems.logistic(data.features, data.labels, l2, storage="dense")
        case = Case(problem.fun, x0, args=problem.args)
    return {
        "non-negative": case._replace(lower=0.0),
        "box": case._replace(lower=-_BOX, upper=_BOX),
        "L1": case._replace(l1=_OTHER_STRENGTHS.get(name, _STRENGTH)),
    }[operator]


def _factorization(rank: int = 6) -> Case:
    """Non-negative factors of 300 images of digits."""
    images = sklearn.datasets.load_digits().data[:300] / 16

    def loss(x: jax.Array, images: jax.Array) -> jax.Array:
        left, right = jnp.split(x.reshape(-1, rank), [len(images)])
        return jnp.sum((left @ right.T - images) ** 2) / 2

    x0 = np.random.default_rng(0).uniform(0, 0.5, sum(images.shape) * rank)
    return Case(loss, x0, 0.0, args=(images,))


def _rosenbrock() -> Case:
    """In 50 variables, of which every third is kept below its free solution."""
    problem = problems.rosenbrock(50)
    return Case(problem.fun, np.asarray(problem.x0), -2.0, np.resize([0.8, 2.0, 2.0], 50))


def _deconvolution(size: int = 200) -> Case:
    """Half the Poisson deviance of 12 point sources, blurred, over a background of 1."""
    rng, cells = np.random.default_rng(0), np.arange(size)
    blur = np.exp(-(((cells[:, None] - cells) / 1.5) ** 2) / 2)
    blur /= blur.sum(axis=0)
    rates = np.zeros(size)
    rates[rng.choice(size, 12, replace=False)] = rng.uniform(50, 1000, 12)
    counts = rng.poisson(blur @ rates + 1).astype(float)

    def loss(x: jax.Array, blur: jax.Array, counts: jax.Array) -> jax.Array:
        mean = blur @ x + 1
        return jnp.sum(mean - counts - counts * jnp.log(mean / jnp.maximum(counts, 1)))

    return Case(loss, np.full(size, counts.mean()), 0.0, args=(blur, counts))
