"""Seeded instances of a family: data, starts, bounds, units and the true answers."""

import inspect
import sys
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.benchmarks.reliability import family as shared
from experiments.benchmarks.reliability import reference
from experiments.benchmarks.reliability.family import Family
from experiments.harness._cache import Arrays, cached

STARTS = ("good", "poor")
#: Each parameter's unit is drawn from this many decades on either side of 1.
DECADES = (0, 3, 6)
BOUNDS = ("none", "inactive", "active")

_REDRAWS = 100
# A start must have a loss and a gradient well inside the range of float32.
_LARGEST = 1e20


class Instance(NamedTuple):
    """One fit. Vectors are in natural units, and a solver sees them divided by ``unit``."""

    seed: int
    start: str
    decades: int
    unit: np.ndarray
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    solution: np.ndarray
    data: tuple[np.ndarray, ...]

    def inputs(self, dtype: str) -> tuple[np.ndarray, ...]:
        """What a solver gets: the start, the lower and upper bounds, the unit, and the data."""
        scaled = (vector / self.unit for vector in (self.x0, self.lower, self.upper))
        return tuple(array.astype(dtype) for array in (*scaled, self.unit, *self.data))


def fingerprint(family: Family) -> list[str]:
    """A key for the cache, which changes with the code that defines the family's instances."""
    modules = sys.modules[family.loss.__module__], sys.modules[__name__], shared, reference
    return [family.name, *map(inspect.getsource, modules)]


def draw(family: Family, seeds: int, bounds: str, cache: Path | None) -> list[Instance]:
    """Six instances a seed: a fit for each kind of start, in each spread of units."""
    if bounds not in BOUNDS:
        raise ValueError(f"bounds must be one of {BOUNDS}, got {bounds!r}.")
    labels = [(seed, start) for seed in range(seeds) for start in STARTS]

    def compute() -> Arrays:
        fits = [_draw_fit(family, *label, bounds) for label in labels]
        return {name: np.stack([fit[name] for fit in fits]) for name in fits[0]}

    fits = cached(cache, (fingerprint(family), seeds, bounds), compute)
    data = [array for name, array in fits.items() if name.startswith("data")]
    return [
        Instance(
            seed,
            start,
            decades,
            _rounded(10 ** (decades * fits["exponent"][row])),
            **{name: fits[name][row] for name in ("x0", "lower", "upper", "solution")},
            data=tuple(array[row] for array in data),
        )
        for row, (seed, start) in enumerate(labels)
        for decades in DECADES
    ]


def _rounded(array: np.ndarray) -> np.ndarray:
    """In float64, but exact in float32, so that both dtypes have the same answer."""
    return np.asarray(array, np.float32).astype(float)


def _draw_fit(family: Family, seed: int, start: str, bounds: str) -> Arrays:
    """Draws until the fit has a well-determined minimiser and a finite start."""
    for attempt in range(_REDRAWS):
        entropy = [zlib.crc32(family.name.encode()), seed, STARTS.index(start), attempt]
        rng = np.random.default_rng(entropy)
        generating, x0, data = family.draw(rng)
        data, size = tuple(map(_rounded, data)), len(generating)
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        solution = reference.solve(family, generating, data, lower, upper)
        if solution is None:
            continue
        if start == "good":
            x0 = solution * rng.uniform(0.7, 1.3, size)
        exponent = rng.uniform(-1, 1, size)
        if bounds != "none":
            lower, upper = _draw_bounds(rng, x0, solution, active=bounds == "active")
            x0 = np.clip(x0, lower, upper)
        if bounds == "active":
            solution = reference.solve(family, solution, data, lower, upper)
        value, grad, _ = reference.derivatives(family, x0, data)
        if solution is not None and np.abs([value, *grad]).max() < _LARGEST:
            vectors = {"x0": x0, "lower": lower, "upper": upper, "solution": solution}
            return {**vectors, "exponent": exponent, **{f"data{i}": a for i, a in enumerate(data)}}
    raise RuntimeError(f"{family.name} gave no well-posed fit in {_REDRAWS} draws.")


def _draw_bounds(
    rng: np.random.Generator, x0: np.ndarray, solution: np.ndarray, active: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A box with a margin of 3 to 100 times each parameter's size.

    If ``active``, about a third of the parameters, and one at least, have a bound that cuts off
    their free solution by 5% to 30%.
    """
    size = len(solution)
    margins = np.maximum(abs(x0), abs(solution)) * 10 ** rng.uniform(0.5, 2, (2, size))
    lower, upper = np.minimum(x0, solution) - margins[0], np.maximum(x0, solution) + margins[1]
    if active:
        cut = (rng.random(size) < 1 / 3) | (np.arange(size) == rng.integers(size))
        shift = abs(solution) * rng.uniform(0.05, 0.3, size)
        from_below = rng.random(size) < 0.5
        lower = np.where(cut & from_below, solution + shift, lower)
        upper = np.where(cut & ~from_below, solution - shift, upper)
    return _rounded(lower), _rounded(upper)
