"""The Hock-Schittkowski problems with general constraints, from the ``sif2jax`` package."""

import importlib
import importlib.machinery
import importlib.util
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from experiments.benchmarks.constrained.case import Case

# The book's last problem. Of those before, these have only bounds, or sif2jax does not list them.
_LAST = 119
_BOUNDS_ONLY = {1, 2, 3, 4, 5, 25, 38, 45, 110}
_UNLISTED = {58, 59, 67, 70, 74, 75, 82, 84, 85, 94, 99, 109, 115, 118}
# As sif2jax has them, HS108 is unbounded below, and HS105 unrolls a sum of 235 terms, whose
# gradient takes XLA over five minutes to compile.
_LEFT_OUT = {105, 108}
NUMBERS = sorted(set(range(1, _LAST + 1)) - _BOUNDS_ONLY - _UNLISTED - _LEFT_OUT)
_ALIAS = "_sif2jax"


def load(number: int) -> Case:
    """The problem of this number."""
    problem = _problem(number)
    x0 = np.array(problem.y0, float)
    counts = [
        sum(leaf.size for leaf in jax.tree.leaves(part))
        for part in jax.eval_shape(problem.constraint, x0)
    ]
    low, high = problem.bounds or (np.full(x0.size, -np.inf), np.full(x0.size, np.inf))
    best = problem.expected_objective_value
    return Case(
        name=f"HS{number}",
        loss=lambda x: problem.objective(x, problem.args),
        values=lambda x: ravel_pytree(problem.constraint(x))[0],
        lower=np.zeros(sum(counts)),
        upper=np.repeat([0, np.inf], counts),
        x0=x0,
        bounds=(np.array(low, float), np.array(high, float)),
        best=None if best is None else float(best),
    )


def _problem(number: int) -> Any:
    """Imports one module alone: the package's own import builds every problem, for a minute."""
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or spec.origin is None:
        raise OSError("These problems need the package sif2jax.")
    root = Path(spec.origin).parent
    parts = min(root.glob(f"cutest/*/hs{number}.py")).relative_to(root).parent.parts
    for depth in range(len(parts) + 1):
        name = ".".join([_ALIAS, *parts[:depth]])
        empty = importlib.machinery.ModuleSpec(name, None, is_package=True)
        empty.submodule_search_locations = [str(root.joinpath(*parts[:depth]))]
        sys.modules.setdefault(name, importlib.util.module_from_spec(empty))
    return getattr(importlib.import_module(f"{name}.hs{number}"), f"HS{number}")()
