"""The time of a step of `ssbroyden` on a loss that costs nothing, against a copy of its matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

import adgd_jax
from experiments.benchmarks.pinn.solvers import Clock

_STEPS, _TURNS = 5, 5


def measure(size: int, dtype: str, clock: Clock) -> dict[str, Any]:
    """The least times with ``size`` parameters. Both write into memory that they already have."""
    method, curvatures = adgd_jax.ssbroyden(max_size=size), jnp.logspace(0, 4, size, dtype=dtype)

    def loss(x: jax.Array) -> jax.Array:
        return jnp.sum(curvatures * x**2)

    def step(x: jax.Array, state: Any) -> tuple[jax.Array, Any]:
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = method.update(grad, state, x, value=value, value_fn=loss)
        return x + updates, state

    x = jnp.ones(size, dtype)
    state: Any = method.init(x)
    spare = jnp.zeros_like(state.factor)
    compiled = jax.jit(step, donate_argnums=(0, 1)).lower(x, state).compile()
    copy = jax.jit(lambda source, _: jnp.copy(source), donate_argnums=1, keep_unused=True)
    steps, copies = [], []
    for _ in range(_TURNS):
        start = clock()
        for _ in range(_STEPS):
            x, state = jax.block_until_ready(compiled(x, state))
        steps.append(clock() - start)
        start = clock()
        for _ in range(_STEPS):
            spare = jax.block_until_ready(copy(state.factor, spare))
        copies.append(clock() - start)
    memory: Any = compiled.memory_analysis()
    return {
        "n": size,
        "step, ms": 1e3 * min(steps) / _STEPS,
        "copy, ms": 1e3 * min(copies) / _STEPS,
        "ratio": min(steps) / min(copies),
        "temporaries, in matrices": memory.temp_size_in_bytes / spare.nbytes,
    }
