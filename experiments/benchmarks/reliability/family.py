"""What a family of fits consists of."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np


class Draw(NamedTuple):
    """One random fit, in natural units.

    Attributes:
        generating: The parameters that the data were drawn from.
        poor_start: Where someone would start who had not looked at the data.
        data: The loss's arguments after the parameters. Their shapes are the same in every draw.
        good_start: A start near the answer. By default, ``generating`` with errors up to 30%.
    """

    generating: np.ndarray
    poor_start: np.ndarray
    data: tuple[np.ndarray, ...]
    good_start: np.ndarray | None = None


class Family(NamedTuple):
    """A loss ``loss(params, *data)`` of a vector, and a way to draw its data.

    It ``merges`` if two components of its model can coincide, which makes a flat valley.
    """

    name: str
    loss: Callable[..., jax.Array]
    draw: Callable[[np.random.Generator], Draw]
    merges: bool = False


def design(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    """A column of ones, and then standard normal features with a common correlation up to 0.8."""
    shared = rng.uniform(0, 0.8)
    features = np.sqrt(1 - shared) * rng.normal(size=(rows, columns))
    features += np.sqrt(shared) * rng.normal(size=(rows, 1))
    features[:, 0] = 1
    return features


def with_noise(rng: np.random.Generator, curve: np.ndarray) -> np.ndarray:
    """The curve plus normal noise of 0.1% to 3% of its range."""
    return curve + np.ptp(curve) * 10 ** rng.uniform(-3, -1.5) * rng.normal(size=curve.shape)
