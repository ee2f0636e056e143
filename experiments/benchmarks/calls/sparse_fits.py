"""Large fits in which each residual reads a few parameters. Each has about ``size`` of them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.spatial


class SparseFit(NamedTuple):
    """The residuals ``fun(x, *args)``, a start, and where their Jacobian may be nonzero."""

    fun: Callable[..., jax.Array]
    x0: np.ndarray
    args: tuple[Any, ...]
    pattern: scipy.sparse.csr_array


def _pattern(columns: np.ndarray, size: int) -> scipy.sparse.csr_array:
    """The pattern whose rows have these ``columns``."""
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    entries = np.ones(len(rows)), (rows, columns.ravel())
    return scipy.sparse.csr_array(entries, (len(columns), size))


def _reprojection(
    count: int, x: jax.Array, camera: jax.Array, point: jax.Array, seen: jax.Array
) -> jax.Array:
    """Snavely's camera: a rotation vector, a translation, a focal length and two distortions."""
    cameras, points = x[: 9 * count].reshape(-1, 9)[camera], x[9 * count :].reshape(-1, 3)[point]
    angle = jnp.linalg.norm(cameras[:, :3], axis=1, keepdims=True)
    axis, cos = cameras[:, :3] / angle, jnp.cos(angle)
    along = jnp.sum(axis * points, axis=1, keepdims=True) * axis
    moved = cos * points + jnp.sin(angle) * jnp.cross(axis, points) + (1 - cos) * along
    moved += cameras[:, 3:6]
    image = -moved[:, :2] / moved[:, 2:]
    radius = jnp.sum(image**2, axis=1, keepdims=True)
    zoom = cameras[:, 6:7] * (1 + radius * (cameras[:, 7:8] + radius * cameras[:, 8:9]))
    return (zoom * image - seen).ravel()


def bundle_adjustment(size: int = 4600, seed: int = 0) -> SparseFit:
    """Cameras around a cloud of points, each seen four times with half a pixel of noise."""
    rng, count = np.random.default_rng(seed), max(size // 200, 4)
    total = (size - 9 * count) // 3
    spread = [0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 20, 0.02, 0.002]
    cameras = rng.normal([0, 0, 0, 0, 0, -8, 500, 0, 0], spread, (count, 9))
    truth = np.concatenate([cameras.ravel(), rng.normal(size=3 * total)])
    camera = rng.random((total, count)).argsort(axis=1)[:, :4].ravel()
    point, fun = np.repeat(np.arange(total), 4), functools.partial(_reprojection, count)
    exact = jax.jit(fun)(truth, camera, point, np.zeros((len(camera), 2)))
    seen = rng.normal(np.reshape(exact, (-1, 2)), 0.5)
    errors = np.concatenate([np.tile(spread, count) / 20, np.full(3 * total, 0.05)])
    columns = 9 * camera[:, None] + np.arange(9), 9 * count + 3 * point[:, None] + np.arange(3)
    pattern = _pattern(np.hstack(columns).repeat(2, axis=0), len(truth))
    return SparseFit(fun, rng.normal(truth, errors), (camera, point, seen), pattern)


def _ranges(x: jax.Array, pairs: jax.Array, measured: jax.Array, anchors: jax.Array) -> jax.Array:
    places = jnp.concatenate([x.reshape(-1, 2), anchors])
    return jnp.linalg.norm(places[pairs[:, 0]] - places[pairs[:, 1]], axis=1) - measured


def sensor_network(size: int = 5000, seed: int = 0) -> SparseFit:
    """Sensors in a plane, with noisy distances to their eight nearest. One in 50 is an anchor."""
    rng, count = np.random.default_rng(seed), size // 2
    places = rng.uniform(0, count**0.5, (count + max(count // 50, 3), 2))
    distances, nearest = scipy.spatial.KDTree(places).query(places[:count], range(2, 10))
    pairs = np.column_stack([np.repeat(np.arange(count), 8), nearest.ravel()])
    columns = (2 * pairs[:, :, None] + np.arange(2)).reshape(-1, 4)
    args = pairs, distances.ravel() * rng.normal(1, 0.01, len(pairs)), places[count:]
    pattern = _pattern(columns, places.size)[:, : 2 * count]
    return SparseFit(_ranges, rng.normal(places[:count], 0.05).ravel(), args, pattern)


def _two_peaks(x: jax.Array, grid: jax.Array, spectra: jax.Array) -> jax.Array:
    (first, second, width), (a, b, shift, level, slope, curve) = x[:3], x[3:].reshape(6, -1, 1)
    t = grid[None] - shift
    peaks = a * jnp.exp(-(((t - first) / width) ** 2)) + b / (1 + ((t - second) / width) ** 2)
    return (peaks + level + grid[None] * (slope + curve * grid[None]) - spectra).ravel()


def global_fit(size: int = 1203, seed: int = 0) -> SparseFit:
    """Spectra that share two lines, each with its own heights, shift and baseline."""
    rng, count, grid = np.random.default_rng(seed), size // 6, np.linspace(0, 10, 150)
    means, spread = np.array([[5, 3, 0, 1, 0, 0], [1, 0.7, 0.1, 0.3, 0.03, 0.003]])[:, :, None]
    truth = np.concatenate([[4, 6, 0.6], rng.normal(means, spread, (6, count)).ravel()])
    exact = jax.jit(_two_peaks)(truth, grid, np.zeros((count, len(grid))))
    spectra = rng.normal(np.reshape(exact, (count, -1)), 0.05)
    own = 3 + np.arange(count)[:, None] + count * np.arange(6)
    columns = np.hstack([np.tile(np.arange(3), (count, 1)), own]).repeat(len(grid), axis=0)
    x0 = np.concatenate([[3.7, 6.4, 1], np.repeat([1.0, 1, 0, 0, 0, 0], count)])
    return SparseFit(_two_peaks, x0, (grid, spectra), _pattern(columns, len(x0)))


FITS = {fit.__name__: fit for fit in (bundle_adjustment, sensor_network, global_fit)}
