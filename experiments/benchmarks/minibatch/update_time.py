"""Times an optimiser's update against Adam's, on random parameters."""

from collections.abc import Mapping

import jax
import optax

from experiments.benchmarks.minibatch.results import Row
from experiments.harness._timing import Call, least_times

LEAVES = 10
STEPS = 10  # Timed together, so that work done only at some steps is counted.


def _steps(optimizer: optax.GradientTransformation, side: int, applied: bool) -> Call:
    """`STEPS` compiled calls, which donate what they replace as a training loop does."""
    params, grads = (
        [jax.random.normal(key, (side, side)) for key in keys]
        for keys in jax.random.split(jax.random.key(0), (2, LEAVES))
    )
    state = optimizer.init(params)

    # JAX pairs donated buffers with results in order. In any other order, both would be copied.
    @jax.jit(donate_argnums=(0, 1) if applied else 0)
    def update(
        state: optax.OptState, params: optax.Params, grads: optax.Updates
    ) -> tuple[optax.OptState, optax.Params]:
        updates, state = optimizer.update(grads, state, params)
        return state, optax.apply_updates(params, updates) if applied else updates

    def call() -> None:
        nonlocal params, state
        for _ in range(STEPS):
            state, result = jax.block_until_ready(update(state, params, grads))
            params = result if applied else params

    return call


def compare(
    optimizers: Mapping[str, optax.GradientTransformation], side: int, turns: int
) -> list[Row]:
    """A row for the update alone, and one with ``apply_updates``: each one's time over Adam's."""
    rows: list[Row] = []
    for label, applied in (("update", False), ("update and apply_updates", True)):
        calls = [_steps(one, side, applied) for one in (optax.adam(1e-3), *optimizers.values())]
        adam, *others = least_times(calls, turns)
        ratios = {name: time / adam for name, time in zip(optimizers, others, strict=True)}
        rows.append({"timed": label, "Adam, ms": 1e3 * adam / STEPS, **ratios})
    return rows
