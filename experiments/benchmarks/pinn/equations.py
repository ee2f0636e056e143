"""Differential equations with known solutions, as losses of small tanh networks.

A loss is the mean squared residual at points inside the domain, plus the mean squared error at
points where the solution is given. The parameters are one vector, as SciPy needs them.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc

_VISCOSITY = 0.1 / np.pi
# Points on each edge of a square, and those at which the error is measured.
_EDGE_POINTS, _TEST_POINTS = 32, 2048
# The nodes for Cole and Hopf's integrals, whose error is then far below any network's.
_NODES = 150


class Field(NamedTuple):
    """A function at some points, with ∂/∂xᵢ and ∂²/∂xᵢ² for each axis i."""

    value: jax.Array
    first: list[jax.Array]
    second: list[jax.Array]


class Data(NamedTuple):
    """The points of one run, a row each, and the solution on the boundary."""

    inside: np.ndarray
    boundary: np.ndarray
    given: np.ndarray


@dataclasses.dataclass(frozen=True)
class Equation:
    """An equation on [−1, 1] or its square, and the network that is to solve it.

    Attributes:
        title: Its name.
        widths: Those of the network's layers, from the input to the output.
        points: How many collocation points.
        residual: The equation's left side less its right, from the network's field and the points.
        solution: The exact solution at some points.
        edges: Where the solution is given: an axis, and the end of it.
    """

    title: str
    widths: tuple[int, ...]
    points: int
    residual: Callable[[Field, jax.Array], jax.Array]
    solution: Callable[[np.ndarray], np.ndarray]
    edges: tuple[tuple[int, int], ...]

    def widened(self, width: int | None) -> "Equation":
        """This equation with hidden layers of another ``width``, if one is given."""
        hidden = [width or own for own in self.widths[1:-1]]
        return dataclasses.replace(self, widths=(self.widths[0], *hidden, 1))

    def draw(self, seed: int) -> tuple[np.ndarray, Data]:
        """Glorot's start, and scrambled Sobol points."""
        rng, axes = np.random.default_rng(seed), self.widths[0]
        layers = [
            np.append(rng.normal(size=m * n) * np.sqrt(2 / (m + n)), np.zeros(n))
            for m, n in itertools.pairwise(self.widths)
        ]
        along = np.linspace(-1, 1, _EDGE_POINTS)[:, None] if axes == 2 else np.zeros((1, 0))
        boundary = np.concatenate([np.insert(along, axis, end, 1) for axis, end in self.edges])
        inside = 2 * qmc.Sobol(axes, rng=rng).random(self.points) - 1
        return np.concatenate(layers), Data(inside, boundary, self.solution(boundary))

    def field(self, params: jax.Array, points: jax.Array) -> Field:
        """The network and its derivatives, by the chain rule in one forward pass."""
        sizes = [size for m, n in itertools.pairwise(self.widths) for size in (m * n, n)]
        pieces = jax.lax.split(params, sizes)
        z, first = points, list(jnp.eye(self.widths[0], dtype=params.dtype)[:, None])
        second = [0 * d for d in first]
        for layer, (weights, bias) in enumerate(zip(pieces[::2], pieces[1::2], strict=True)):
            if layer:
                z = jnp.tanh(z)
                slope = 1 - z**2
                second = [slope * (dd - 2 * z * d**2) for d, dd in zip(first, second, strict=True)]
                first = [slope * d for d in first]
            matrix = weights.reshape(-1, len(bias))
            z = z @ matrix + bias[None]
            first, second = ([d @ matrix for d in ds] for ds in (first, second))
        return Field(z[:, 0], [d[:, 0] for d in first], [d[:, 0] for d in second])

    def loss(self, params: jax.Array, data: Data) -> jax.Array:
        """The physics-informed loss."""
        inside, boundary = jnp.asarray(data.inside), jnp.asarray(data.boundary)
        residual = self.residual(self.field(params, inside), inside)
        misfit = self.field(params, boundary).value - data.given
        return jnp.mean(residual**2) + jnp.mean(misfit**2)

    def errors(self, path: np.ndarray) -> np.ndarray:
        """The relative L² error of each row of parameters, at points that no run has seen."""
        points = 2 * qmc.Halton(self.widths[0], rng=0).random(_TEST_POINTS) - 1
        exact = self.solution(points)
        values = jax.lax.map(lambda x: self.field(x, jnp.asarray(points)).value, path)
        return np.linalg.norm(np.asarray(values) - exact, axis=1) / np.linalg.norm(exact)


def _poisson_solution(points: np.ndarray) -> np.ndarray:
    return np.sin(np.pi * points[:, 0]) + np.sin(4 * np.pi * points[:, 0]) / 4


def _poisson(u: Field, points: jax.Array) -> jax.Array:
    """−u″ = π²(sin πx + 4 sin 4πx)."""
    x = points[:, 0]
    return u.second[0] + np.pi**2 * (jnp.sin(np.pi * x) + 4 * jnp.sin(4 * np.pi * x))


def _burgers_solution(points: np.ndarray) -> np.ndarray:
    """From u = −sin πx at t = 0, by Cole and Hopf's transformation and Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite.hermgauss(_NODES)
    x, t = points[:, :1], (points[:, 1:] + 1) / 2
    angle = np.pi * (x - np.sqrt(4 * _VISCOSITY * t) * nodes)
    heat = weights * np.exp(-np.cos(angle) / (2 * np.pi * _VISCOSITY))
    return -np.sum(np.sin(angle) * heat, axis=1) / np.sum(heat, axis=1)


def _burgers(u: Field, _: jax.Array) -> jax.Array:
    """uₜ + uuₓ = νuₓₓ until t = 1. The second axis is 2t − 1."""
    return 2 * u.first[1] + u.value * u.first[0] - _VISCOSITY * u.second[0]


def _helmholtz_solution(points: np.ndarray) -> np.ndarray:
    return np.sin(np.pi * points[:, 0]) * np.sin(2 * np.pi * points[:, 1])


def _helmholtz(u: Field, points: jax.Array) -> jax.Array:
    """Δu + u = (1 − 5π²) sin πx sin 2πy."""
    wave = jnp.sin(np.pi * points[:, 0]) * jnp.sin(2 * np.pi * points[:, 1])
    return u.second[0] + u.second[1] + u.value - (1 - 5 * np.pi**2) * wave


_SIDES, _START, _END = ((0, -1), (0, 1)), (1, -1), (1, 1)
EQUATIONS = {
    "poisson": Equation("Poisson", (1, 16, 16, 1), 256, _poisson, _poisson_solution, _SIDES),
    "burgers": Equation(
        "Burgers", (2, 12, 12, 12, 1), 512, _burgers, _burgers_solution, (*_SIDES, _START)
    ),
    "helmholtz": Equation(
        "Helmholtz", (2, 20, 20, 1), 512, _helmholtz, _helmholtz_solution, (*_SIDES, _START, _END)
    ),
}
