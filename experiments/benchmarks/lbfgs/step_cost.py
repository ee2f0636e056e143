"""The time and the memory of a quasi-Newton step in high dimension."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from experiments.benchmarks.lbfgs import solvers
from experiments.harness._progress import progress


def measure(
    methods: dict[str, Callable[[int], optax.GradientTransformation]], sizes: Sequence[int]
) -> list[dict[str, Any]]:
    """The milliseconds of a step on a diagonal quadratic, and its memory in copies of x.

    Each method is built from the size. The start is 1, and the minimiser 0.
    """
    runs = [(name, size) for name in methods for size in sizes]
    return [
        {"method": name, "size": size, **_measure_step(methods[name](size), size)}
        for name, size in progress(runs, "scaling", lambda run: run[0])
    ]


def _measure_step(
    method: optax.GradientTransformation, size: int, steps: int = 10
) -> dict[str, float]:
    x, weights = jnp.ones(size), jnp.logspace(-3, 0, size)
    carry = x.copy(), jax.jit(method.init)(x)
    scan = jax.jit(functools.partial(_scan, method, steps), donate_argnums=0)
    compiled: Any = scan.lower(carry, weights).compile()

    def advance() -> Any:
        nonlocal carry
        carry = compiled(carry, weights)
        return carry

    return {
        "ms a step": 1e3 * solvers.race({"scan": advance}, 3)["scan"]["warm"] / steps,
        "state": sum(leaf.nbytes for leaf in jax.tree.leaves(carry[1])) / x.nbytes,
        "temporaries": compiled.memory_analysis().temp_size_in_bytes / x.nbytes,
    }


def _scan(
    method: optax.GradientTransformation, steps: int, carry: ArrayTree, weights: jax.Array
) -> Any:
    def loss(x: jax.Array) -> jax.Array:
        return jnp.sum(weights * x**2)

    def step(carry: ArrayTree, _: None) -> Any:
        x, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = method.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(x, updates), state), None

    return jax.lax.scan(step, carry, length=steps)[0]
