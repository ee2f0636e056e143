"""How the time to compile grows with the number of leaves, against that of the bare gradient."""

import functools
import itertools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import adgd_jax
from experiments.benchmarks.speed.rows import Row, row
from experiments.harness._progress import progress
from experiments.harness._timing import seconds

Layers = list[tuple[np.ndarray, np.ndarray]]
BARE = "value_and_grad"

# Widths go round a cycle of this prime length, with a longer stride in each round, so that the
# weights differ in shape and stay small.
_NARROWEST, _WIDTHS = 7, 23
_ROWS, _STEPS = 32, 5


def network(leaves: int) -> tuple[Layers, np.ndarray]:
    """The weights and biases of a float32 MLP, and its inputs. 40 leaves hold 6,790 parameters."""
    normal: Any = functools.partial(np.random.default_rng(0).standard_normal, dtype=np.float32)
    widths = [_NARROWEST + i * (1 + i // _WIDTHS) % _WIDTHS for i in range(leaves // 2 + 1)]
    layers = [(normal((m, n)) / m**0.5, normal(n) / 10) for m, n in itertools.pairwise(widths)]
    return layers, normal((_ROWS, widths[0]))


def loss(layers: Layers, inputs: jax.Array) -> jax.Array:
    """The mean squared distance of the outputs from ½."""
    for weights, bias in layers:
        inputs = jnp.tanh(inputs @ weights + bias)
    return jnp.mean((inputs - 0.5) ** 2)


def _solve(params: Any, inputs: Any, fun: Callable[..., jax.Array] = loss) -> adgd_jax.Result:
    return adgd_jax.minimize(fun, params, args=(inputs,), max_steps=_STEPS)


def _optax_step(params: Layers, state: optax.OptState, inputs: jax.Array) -> Any:
    fun = functools.partial(loss, inputs=inputs)
    value, grad = optax.value_and_grad_from_state(fun)(params, state=state)
    method = adgd_jax.osgm_lbfgs()
    updates, state = method.update(grad, state, params, value=value, grad=grad, value_fn=fun)
    return optax.apply_updates(params, updates), state


def _forget() -> None:
    """Empties JAX's caches, so that no measurement gains from the one before."""
    jax.clear_caches()
    # The first compilation of a process also starts the compiler.
    jax.jit(jnp.cosh)(1.0)


def stages(function: Callable[..., Any], *inputs: Any) -> dict[str, float]:
    """The seconds to trace, to lower and to compile."""
    _forget()
    start = time.perf_counter()
    traced = jax.jit(function).trace(*inputs)
    after_tracing = time.perf_counter()
    lowered = traced.lower()
    after_lowering = time.perf_counter()
    lowered.compile()
    end = time.perf_counter()
    return {
        "trace, s": after_tracing - start,
        "lower, s": after_lowering - after_tracing,
        "compile, s": end - after_lowering,
        "total, s": end - start,
    }


def first_call(leaves: int) -> list[Row]:
    """`minimize`'s first call, on the tree and on the same network as one vector."""
    layers, inputs = jax.device_put(network(leaves))
    vector, unravel = ravel_pytree(layers)
    bare = stages(jax.value_and_grad(loss), layers, inputs)["total, s"]
    calls = {
        f"{leaves} leaves": lambda: _solve(layers, inputs),
        "one vector": lambda: _solve(vector, inputs, lambda x, inputs: loss(unravel(x), inputs)),
    }
    rows = []
    for form, call in calls.items():
        _forget()
        name = f"first call on an MLP of {vector.size:,} parameters in {form}"
        rows.append(row(name, seconds(call), f"compiling {BARE}", bare))
    return rows


def growth(leaf_counts: Sequence[int]) -> list[Row]:
    """The stages of compiling the gradient, `minimize`, and a step of a plain optax loop."""
    rows = []
    for leaves in progress(leaf_counts, "leaves"):
        layers, inputs = network(leaves)
        state = jax.eval_shape(adgd_jax.osgm_lbfgs().init, layers)
        programs = {
            BARE: stages(jax.value_and_grad(loss), layers, inputs),
            "minimize": stages(_solve, layers, inputs),
            "optax step of osgm_lbfgs": stages(_optax_step, layers, state, inputs),
        }
        bare = programs[BARE]["total, s"]
        rows += [
            {"leaves": leaves, "program": name, **times, "ratio": times["total, s"] / bare}
            for name, times in programs.items()
        ]
    return rows
