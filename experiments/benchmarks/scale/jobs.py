"""Large problems, generated from a seed. Each has ``side`` squared parameters."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.special import expit

from adgd_jax import problems
from experiments.benchmarks.first_answer.case import Case


def deconvolution(side: int) -> Case:
    """A non-negative image of stars and galaxies, from a copy with a Gaussian blur and noise."""
    rng = np.random.default_rng(0)
    frequencies = np.fft.fftfreq(side)[:, None] ** 2 + np.fft.rfftfreq(side) ** 2

    def gaussian(width: float) -> np.ndarray:
        return np.exp(-2 * (np.pi * width) ** 2 * frequencies)

    def blurred(image: np.ndarray, width: float) -> np.ndarray:
        return np.fft.irfft2(np.fft.rfft2(image) * gaussian(width), image.shape)

    def sources(density: float) -> np.ndarray:
        return rng.lognormal(size=(side, side)) * (rng.random((side, side)) < density)

    sky = 30 * sources(3e-3) + blurred(500 * sources(1e-3), 5)
    seen = blurred(sky, 2) + rng.normal(0, 0.05, sky.shape)

    def loss(x: Array, transfer: Array, seen: Array) -> Array:
        image = jnp.fft.irfft2(jnp.fft.rfft2(x.reshape(seen.shape)) * transfer, seen.shape)
        return jnp.sum((image - seen) ** 2) / 2 + 1e-4 * jnp.sum(x**2) / 2

    return Case(loss, seen.ravel(), 0.0, args=(gaussian(2), seen))


def obstacle(side: int) -> Case:
    """A loaded membrane on the unit square, held at its rim and pushed up by four hills."""
    grid = np.linspace(0, 1, side + 2)[1:-1]
    hills = 0.3 * np.outer(*[np.sin(2 * np.pi * grid) ** 2] * 2) * (1 + grid) - 0.1

    def loss(x: Array) -> Array:
        height = jnp.pad(x.reshape(side, side), 1)
        stretch = sum(jnp.sum(jnp.diff(height, axis=axis) ** 2) for axis in (0, 1))
        return stretch / 2 + jnp.sum(x) / (side + 1) ** 2

    return Case(loss, np.zeros(side**2), hills.ravel())


def l1_logistic(side: int) -> Case:
    """Texts of 60 words, with Zipf's frequencies and tf-idf weights. One word in 50 counts."""
    rng, words, length = np.random.default_rng(0), side**2, 60
    texts = max(words // 5, 200)
    columns = (words ** rng.random(texts * length)).astype(int) - 1
    rows = np.repeat(np.arange(texts), length)
    weights = np.log(2 + columns)
    features = scipy.sparse.csr_array((weights, (rows, columns)), (texts, words))
    features = scipy.sparse.diags_array(features.power(2).sum(axis=1) ** -0.5) @ features
    scores = features @ (rng.normal(0, 20, words) * (rng.random(words) < 0.02))
    labels = rng.random(texts) < expit(scores - np.median(scores))
    fit = problems.logistic(features, labels, storage="sparse")
    return Case(fit.fun, np.zeros(words), args=fit.args, l1=0.25 / texts)


JOBS = {job.__name__: job for job in (deconvolution, obstacle, l1_logistic)}


def chain(size: int, stiffness: float, is_bounded: bool, dtype: str = "float64") -> Case:
    """Masses on springs to their anchors and to each other. The loss is cheap.

    Its condition number is about 4 times ``stiffness``. Bounds hold up to half of the masses.
    """

    def loss(x: Array, anchors: Array) -> Array:
        return jnp.sum((x - anchors) ** 2) / 2 + stiffness * jnp.sum(jnp.diff(x) ** 2) / 2

    waves = np.sin(np.arange(size) / (3 * stiffness**0.5))
    anchors = jnp.asarray(waves + np.random.default_rng(0).normal(size=size), dtype)
    return Case(loss, np.full(size, 0.5, dtype), 0.0 if is_bounded else -np.inf, args=(anchors,))
