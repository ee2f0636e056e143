"""Seeded instances of a family: data, starts, bounds, units and the true answers.

No draw is filtered out. A few have no strict minimiser, as when the classes can be separated.
"""

import functools
import inspect
import sys
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np

from experiments.benchmarks.reliability import accuracy, reference
from experiments.benchmarks.reliability import family as shared
from experiments.benchmarks.reliability.accuracy import Target
from experiments.benchmarks.reliability.family import Family
from experiments.benchmarks.reliability.reference import Fit
from experiments.harness._cache import Arrays, cached

STARTS = ("good", "poor")
#: Each parameter's unit is drawn from this many decades on either side of 1.
DECADES = (0, 3, 6)
BOUNDS = ("none", "inactive", "active")


class Problem(NamedTuple):
    """A fit as a solver gets it: ``minimize(fun, x0, args=args, bounds=bounds)``.

    Attributes:
        truth: The minimiser in the units of ``x0``, in float64; ``None`` if there is no strict one.
    """

    fun: Callable[..., Any]
    x0: np.ndarray
    args: tuple[np.ndarray, ...]
    bounds: tuple[np.ndarray, np.ndarray] | None
    truth: np.ndarray | None


class Instance(NamedTuple):
    """One fit in one dtype. Vectors are in natural units: a solver sees them over ``unit``."""

    seed: int
    start: str
    decades: int
    dtype: str
    unit: np.ndarray
    x0: np.ndarray
    fit: Fit
    answer: Target | None

    def problem(self) -> Problem:
        """What a solver gets."""
        vectors = self.x0, self.fit.lower, self.fit.upper
        x0, lower, upper = ((vector / self.unit).astype(self.dtype) for vector in vectors)
        args = tuple(array.astype(self.dtype) for array in (self.unit, *self.fit.data))
        bounds = (lower, upper) if np.isfinite(lower).any() else None
        truth = None if self.answer is None else self.answer.x / self.unit
        return Problem(_in_units(self.fit.loss), x0, args, bounds, truth)


@functools.cache
def _in_units(loss: reference.Loss) -> Callable[..., Any]:
    return lambda params, unit, *data: loss(params * unit, *data)


@functools.cache
def fingerprint(family: Family) -> str:
    """A key for the cache, which changes with the code that defines the family's instances."""
    own = sys.modules[family.loss.__module__], sys.modules[__name__]
    return joblib.hash([family.name, *map(inspect.getsource, (*own, shared, reference, accuracy))])


def draw(
    family: Family,
    dtype: str,
    seeds: Iterable[int],
    *,
    decades: Sequence[int] = DECADES,
    starts: Sequence[str] = STARTS,
    bounds: str = "none",
    cache: Path | None = None,
) -> list[Instance]:
    """For each seed, a fit for each kind of start, in each spread of units."""
    if bounds not in BOUNDS:
        raise ValueError(f"bounds must be one of {BOUNDS}, got {bounds!r}.")
    found = []
    for seed, start in ((seed, start) for seed in seeds for start in starts):
        compute = functools.partial(_draw_fit, family, seed, start, bounds)
        saved = cached(cache, (fingerprint(family), seed, start, bounds), compute)
        data = tuple(array for name, array in saved.items() if name.startswith("data"))
        fit = Fit(family.loss, data, saved["lower"], saved["upper"])
        parts = [array for name, array in saved.items() if name.startswith(dtype)]
        answer = Target(*parts) if parts else None
        for spread in decades:
            unit = _rounded(10 ** (spread * saved["exponent"]))
            found.append(Instance(seed, start, spread, dtype, unit, saved["x0"], fit, answer))
    return found


def _rounded(array: np.ndarray) -> np.ndarray:
    """In float64, but exact in float32, so that both dtypes have the same answer."""
    return np.asarray(array, np.float32).astype(float)


def _draw_fit(family: Family, seed: int, start: str, bounds: str) -> Arrays:
    rng = np.random.default_rng([zlib.crc32(family.name.encode()), seed, STARTS.index(start)])
    generating, x0, data, good_start = family.draw(rng)
    size = len(generating)
    fit = Fit(
        family.loss, tuple(map(_rounded, data)), np.full(size, -np.inf), np.full(size, np.inf)
    )
    if start == "good":
        x0 = generating * rng.uniform(0.7, 1.3, size) if good_start is None else good_start
    exponent = rng.uniform(-1, 1, size)
    point = reference.solve(fit, generating) or reference.solve(fit, x0)
    if bounds != "none":
        centre = generating if point is None else point.x
        sizes = np.where(generating == 0, 1, abs(centre))
        lower, upper = _draw_bounds(rng, x0, centre, sizes, active=bounds == "active")
        fit, x0 = fit._replace(lower=lower, upper=upper), np.clip(x0, lower, upper)
        guess = centre if point is None else reference.nearest(fit, point)
        point = reference.solve(fit, guess) or reference.solve(fit, x0)
    saved = {"x0": x0, "lower": fit.lower, "upper": fit.upper, "exponent": exponent}
    saved |= {f"data{i}": array for i, array in enumerate(fit.data)}
    if point is not None:
        for dtype in accuracy.DTYPES:
            answer = accuracy.target(fit, point, dtype)
            saved |= {f"{dtype} {name}": part for name, part in answer._asdict().items()}
    return saved


def _draw_bounds(
    rng: np.random.Generator, x0: np.ndarray, centre: np.ndarray, sizes: np.ndarray, active: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A box around the start and the free solution, with a margin of 3 to 100 times their sizes.

    If ``active``, about a third of the parameters, and one at least, have a bound that cuts off
    their free solution by 5% to 30%.
    """
    size = len(centre)
    margins = np.maximum(abs(x0), sizes) * 10 ** rng.uniform(0.5, 2, (2, size))
    lower, upper = np.minimum(x0, centre) - margins[0], np.maximum(x0, centre) + margins[1]
    if active:
        cut = (rng.random(size) < 1 / 3) | (np.arange(size) == rng.integers(size))
        shift = sizes * rng.uniform(0.05, 0.3, size)
        from_below = rng.random(size) < 0.5
        lower = np.where(cut & from_below, centre + shift, lower)
        upper = np.where(cut & ~from_below, centre - shift, upper)
    return _rounded(lower), _rounded(upper)
