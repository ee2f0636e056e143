"""Compiles a solve once for all its settings; a small one with XLA's optimisations off."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from adgd_jax.problems import Problem

# The steps times the numbers that each one reads, below which compiling outlasts running.
_SMALL = 6e7
# On a CPU these cut the compile time to a third.
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def call(
    function: Callable[..., Any], problem: Problem, steps: int, factory: Hashable, *traced: Any
) -> Any:
    """``function(problem.fun, steps, factory, problem.x0, problem.args, *traced)``, compiled."""
    size = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves((problem.x0, problem.args)))
    compiled = _jit(function, is_small=steps * size < _SMALL)
    return compiled(problem.fun, steps, factory, problem.x0, problem.args, *traced)


@functools.cache
def unoptimised() -> dict[str, Any]:
    """The ``compiler_options`` of ``jax.jit`` that turn XLA's optimisations off."""
    return {name: x for name, x in _UNOPTIMISED.items() if _is_known(name, x)}


@functools.cache
def _jit(function: Callable[..., Any], is_small: bool) -> Callable[..., Any]:
    options = unoptimised() if is_small else {}
    return jax.jit(function, static_argnums=(0, 1, 2), compiler_options=options)


def _is_known(name: str, value: Any) -> bool:
    """Whether XLA has this option: they come and go between its releases."""
    try:
        jax.jit(lambda: 0, compiler_options={name: value})()
    except jax.errors.JaxRuntimeError:
        return False
    return True
