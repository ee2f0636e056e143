"""Timing for the benchmarks."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax

Call = Callable[[], Any]


def seconds(call: Call) -> float:
    """The time that ``call`` takes, until its arrays are ready."""
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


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
