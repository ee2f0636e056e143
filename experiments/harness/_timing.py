"""Timing for the benchmarks."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

Call = Callable[[], Any]
T = TypeVar("T")


def timed(call: Callable[[], T], clock: Callable[[], float] = time.perf_counter) -> tuple[T, float]:
    """What ``call`` returns, and the time that it takes until its arrays are ready."""
    start = clock()
    result = jax.block_until_ready(call())
    return result, clock() - start


def seconds(call: Call) -> float:
    """The time alone."""
    return timed(call)[1]


def least_times(calls: Sequence[Call], turns: int, repeats: int = 1) -> list[float]:
    """The least warm time of each call.

    The calls take turns, so that a slow spell of the machine touches them all. In its turn each
    runs ``repeats`` times, to fill the cache.
    """
    for call in calls:
        seconds(call)
    best = [math.inf] * len(calls)
    for _ in range(turns):
        for index, call in enumerate(calls):
            best[index] = min(best[index], *(seconds(call) for _ in range(repeats)))
    return best
