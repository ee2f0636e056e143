"""Classic bounded test problems, written in the manner of CUTEst's.

They are not checked against its files, so sizes, starts and constants may differ. "HS" numbers
those of Hock and Schittkowski.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from experiments.benchmarks.bounded.case import Case, Cases

INF = np.inf


def _rosenbrock(x: Array) -> Array:
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def _hs3(x: Array) -> Array:
    return x[1] + 1e-5 * (x[1] - x[0]) ** 2


def _hs4(x: Array) -> Array:
    return (x[0] + 1) ** 3 / 3 + x[1]


def _hs5(x: Array) -> Array:
    return jnp.sin(x[0] + x[1]) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1


def _wood(x: Array) -> Array:
    second = 90 * (x[3] - x[2] ** 2) ** 2 + (1 - x[2]) ** 2
    coupling = 10.1 * ((x[1] - 1) ** 2 + (x[3] - 1) ** 2) + 19.8 * (x[1] - 1) * (x[3] - 1)
    return _rosenbrock(x) + second + coupling


def _hs45(x: Array) -> Array:
    return 2 - jnp.prod(x) / 120


def _hs110(x: Array) -> Array:
    return jnp.sum(jnp.log(x - 2) ** 2 + jnp.log(10 - x) ** 2) - jnp.prod(x) ** 0.2


def _square_roots(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum((x[:-1] - jnp.sqrt(x[1:])) ** 2)


def _camel(x: Array) -> Array:
    u, v = x
    return (4 - 2.1 * u**2 + u**4 / 3) * u**2 + u * v + (4 * v**2 - 4) * v**2


def _log_rosenbrock(x: Array) -> Array:
    return jnp.log1p(1e4 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)


def _sine_valley(x: Array) -> Array:
    return 100 * (jnp.sin(x[0]) - x[1]) ** 2 + x[0]


def _mccormick(x: Array) -> Array:
    return jnp.sum(_hs5(jnp.stack([x[:-1], x[1:]])))


def _degenerate_chain(x: Array) -> Array:
    return (x[0] - 1) ** 2 + 4 * jnp.sum((x[1:] - x[:-1] ** 2) ** 2)


def _exponential_linear(x: Array) -> Array:
    return jnp.sum(jnp.exp(0.1 * x[:10] * x[1:11])) - 10 * jnp.arange(1.0, x.size + 1) @ x


def _string(x: Array) -> Array:
    return jnp.sum(jnp.diff(jnp.pad(x, 1, constant_values=1)) ** 2)


def _coupled_squares(x: Array, weights: Array) -> Array:
    i = np.arange(1, x.size + 1)
    return weights @ (x + x[(2 * i - 1) % x.size] + x[(3 * i - 1) % x.size]) ** 2 / 2


def _quadratic_program(convex_share: float, size: int = 1000) -> Case:
    """Term i has the weight i in the first ``convex_share`` of the terms, and −i in the rest."""
    i = np.arange(1.0, size + 1)
    weights = np.where(i <= convex_share * size, i, -i)
    return Case(_coupled_squares, np.full(size, 0.5), 0.1, 10.0, (weights,))


def _grid(side: int) -> list[np.ndarray]:
    """The two coordinates of the inner points of a grid on the unit square."""
    points = np.linspace(0, 1, side + 2)[1:-1]
    return [axis.ravel() for axis in np.meshgrid(points, points, indexing="ij")]


def _differences(x: Array) -> tuple[Array, Array]:
    """Along each axis, in each cell of a grid whose edge is held at 0."""
    side = round(x.size**0.5)
    height = jnp.pad(x.reshape(side, side), 1)
    return jnp.diff(height, axis=0)[:, :-1], jnp.diff(height, axis=1)[:-1]


def _membrane(x: Array, load: Array, along: Array, across: Array) -> Array:
    """The energy of a loaded membrane with a stiffness along each axis."""
    du, dv = _differences(x)
    return jnp.sum(along * du**2 + across * dv**2) / 2 - jnp.sum(load * x)


def obstacle(side: int) -> Case:
    """A loaded membrane above a wavy obstacle."""
    u, v = _grid(side)
    floor = np.sin(3.2 * u) * np.sin(3.3 * v)
    return Case(_membrane, np.ones(side**2), floor, INF, ((side + 1.0) ** -2, 1.0, 1.0))


def _two_obstacles(side: int = 32) -> Case:
    u, v = _grid(side)
    wave = np.sin(9.2 * u) * np.sin(9.3 * v)
    return Case(_membrane, wave**3, wave**3, wave**2 + 0.02, ((side + 1.0) ** -2, 1.0, 1.0))


def _torsion(twist: float, side: int = 32) -> Case:
    """The stress in a twisted elastic-plastic bar, at most the distance to its edge."""
    u, v = _grid(side)
    distance = np.min([u, v, 1 - u, 1 - v], axis=0)
    return Case(_membrane, np.zeros(side**2), -distance, distance, (twist / (side + 1) ** 2, 1, 1))


def _journal_bearing(eccentricity: float, side: int = 32) -> Case:
    """The pressure in a film of lubricant, on (0, 2π) × (0, 20)."""
    angle = 2 * np.pi * _grid(side)[0]
    du, dv = 2 * np.pi / (side + 1), 20 / (side + 1)
    film = (1 + eccentricity * np.cos(du * (np.arange(side + 1)[:, None] + 0.5))) ** 3
    args = du * dv * eccentricity * np.sin(angle), film * dv / du, film * du / dv
    return Case(_membrane, np.sin(angle), 0.0, INF, args)


def _area(x: Array) -> Array:
    du, dv = _differences(x)
    return jnp.mean(jnp.sqrt(1 + du.size * (du**2 + dv**2)))


def _minimal_surface(side: int = 32) -> Case:
    """The surface of least area over a block."""
    u, v = _grid(side)
    block = 0.3 * ((abs(u - 0.5) < 0.25) & (abs(v - 0.5) < 0.25))
    return Case(_area, block, block)


def cases() -> Cases:
    """All 24."""
    array = np.array
    return {
        "HS1": lambda: Case(_rosenbrock, array([-2, 1]), array([-INF, -1.5])),
        "HS2": lambda: Case(_rosenbrock, array([-2, 1]), array([-INF, 1.5])),
        "HS3": lambda: Case(_hs3, array([10, 1]), array([-INF, 0])),
        "HS4": lambda: Case(_hs4, array([1.125, 0.125]), array([1.0, 0])),
        "HS5": lambda: Case(_hs5, np.zeros(2), array([-1.5, -3]), array([4.0, 3])),
        "HS38": lambda: Case(_wood, array([-3, -1, -3, -1]), -10.0, 10.0),
        "HS45": lambda: Case(_hs45, np.full(5, 2), 0.0, np.arange(1.0, 6)),
        "HS110": lambda: Case(_hs110, np.full(10, 9), 2.001, 9.999),
        "square roots": lambda: Case(_square_roots, np.full(4, 0.1), 1e-7, array([9, 0.8, 9, 9])),
        "camel": lambda: Case(_camel, np.full(2, 1.1), array([-3, -1.5]), array([3, 1.5])),
        "log Rosenbrock": lambda: Case(_log_rosenbrock, array([-1.2, 1]), 0.0),
        "sine valley": lambda: Case(_sine_valley, array([10, 1]), array([0, -INF])),
        "McCormick": lambda: Case(_mccormick, np.zeros(1000), -1.5, 3.0),
        "degenerate chain": lambda: Case(
            _degenerate_chain, np.full(1000, 3), np.resize([1.0, -100], 1000), 100.0
        ),
        "exponential and linear": lambda: Case(_exponential_linear, np.zeros(120), 0.0, 10.0),
        "string": lambda: Case(_string, np.zeros(100), 0.0, np.append(np.full(99, 0.9), INF)),
        "convex QP": functools.partial(_quadratic_program, 1.0),
        "non-convex QP 1/4": functools.partial(_quadratic_program, 0.25),
        "non-convex QP 3/4": functools.partial(_quadratic_program, 0.75),
        "two obstacles": _two_obstacles,
        "torsion": functools.partial(_torsion, 5.0),
        "journal bearing 0.1": functools.partial(_journal_bearing, 0.1),
        "journal bearing 0.5": functools.partial(_journal_bearing, 0.5),
        "minimal surface": _minimal_surface,
    }
