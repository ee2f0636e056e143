"""A task for us and for a peer, and the four ways to call it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments.harness._timing import Call

MODES = "plain", "jit", "vmap", "grad"


class Side(NamedTuple):
    """A solver's name, and its answer as a function of the data."""

    name: str
    solve: Callable[[Any], Any]


class Job(NamedTuple):
    """A task of one size.

    Attributes:
        ours: Our answer, as a function of one row of the data.
        data: Gives that many seeded rows.
        plain: The peer for a plain call.
        traced: The peer under ``jit``, ``vmap`` and ``grad``. Without one, `plain` stands in.
        batch: The rows of a ``vmap``.
    """

    ours: Callable[[Any], Any]
    data: Callable[[int], np.ndarray]
    plain: Side | None = None
    traced: Side | None = None
    batch: int = 100


class Task(NamedTuple):
    """What makes a `Job` from a size, and the sizes and modes that are run by default."""

    make: Callable[[int], Job]
    sizes: tuple[int, ...]
    modes: tuple[str, ...] = MODES


def calls(job: Job, mode: str) -> dict[str, Call]:
    """Our call, and then any peer's, by name."""
    data = job.data(job.batch) if mode == "vmap" else job.data(1)[0]
    found = {"ours": _transformed(job.ours, mode, data)}
    if job.traced and (mode != "plain" or not job.plain):
        found[job.traced.name] = _transformed(job.traced.solve, mode, data)
    elif (peer := job.plain) and mode == "vmap":
        found[f"{peer.name}, in a loop"] = lambda: np.array([peer.solve(row) for row in data])
    elif peer and mode != "grad":
        found[peer.name] = lambda: peer.solve(data)
    return found


def _transformed(solve: Callable[[Any], Any], mode: str, data: np.ndarray) -> Call:
    functions: dict[str, Callable[[Any], Any]] = {
        "plain": solve,
        "jit": jax.jit(solve),
        "vmap": jax.jit(jax.vmap(solve)),
        "grad": jax.grad(lambda data: (solve(data) ** 2).sum()),
    }
    given = data if mode == "plain" else jax.device_put(data)
    return lambda: functions[mode](given)


def noisy(clean: np.ndarray, noise: float) -> Callable[[int], np.ndarray]:
    """The `Job.data` that are ``clean`` with normal noise."""
    return lambda count: np.random.default_rng(1).normal(clean, noise, (count, *clean.shape))
