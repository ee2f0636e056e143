"""What the library costs beyond the gradient: an update, a step of minimize, and a sweep."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adgd_jax
from adgd_jax.problems import Problem
from experiments import datasets
from experiments.benchmarks.speed.rows import Row, row
from experiments.harness._timing import Call, least_times, seconds

STEPS = 300
GRID = {"alpha": np.linspace(0.2, 0.55, 8), "growth": np.linspace(0.5, 1.2, 8)}


def updater(method: optax.GradientTransformation, size: int) -> Call:
    """Each call is an ``update`` and ``apply_updates``, with the params and the state donated."""

    @jax.jit(donate_argnums=0)
    def step(carry: Any, grad: jax.Array) -> Any:
        updates, state = method.update(grad, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    params, grad = jax.random.normal(jax.random.key(0), (2, size), "float32")
    # These keep AdGD's step about steady. Unrelated gradients would shrink it to nothing, and an
    # update after a step that moved nothing takes two more passes.
    grads = [grad, 1.6 * grad]
    carry = params, method.init(params)

    def call() -> Any:
        nonlocal carry
        grads.reverse()
        carry = step(carry, grads[0])
        return carry

    return call


def update_cost(size: int) -> Row:
    """AdGD's update against Adam's."""
    calls = [updater(method, size) for method in (adgd_jax.adgd(), optax.adam(1e-3))]
    ours, adam = least_times(calls, turns=30, repeats=2)
    return row(f"update of {size:,} float32 parameters", ours, "optax.adam", adam)


@functools.partial(jax.jit, static_argnums=0)
def solve(fun: Any, x0: jax.Array, args: Any) -> Any:
    """`STEPS` steps of AdGD, or fewer if it converges."""
    return adgd_jax.minimize(fun, x0, adgd_jax.adgd(), args=args, max_steps=STEPS)


@functools.partial(jax.jit, static_argnums=0)
def bare_scan(fun: Any, rate: Any, x0: jax.Array, args: Any) -> Any:
    """`STEPS` gradient steps with nothing around them."""

    def step(x: jax.Array, _: None) -> Any:
        value, grad = jax.value_and_grad(fun)(x, *args)
        return x - rate * grad, value

    return jax.lax.scan(step, x0, length=STEPS)


def step_cost(problem: Problem) -> Row:
    """A step of `minimize` under ``jit``, with its default stop, against the gradient alone."""
    calls = [
        lambda: solve(problem.fun, problem.x0, problem.args),
        lambda: bare_scan(problem.fun, 0.1, problem.x0, problem.args),
    ]
    ours, bare = least_times(calls, turns=20)
    steps = int(calls[0]().steps)
    name = f"step of minimize with AdGD, {problem.x0.dtype}"
    return row(name, ours / steps, "scanned value_and_grad", bare / STEPS)


def sweep_cost(problem: Problem) -> list[Row]:
    """A sweep against the same runs in turn, by one compiled solve, and against a vmapped scan."""

    def together() -> adgd_jax.SweepResult:
        options: dict[str, Any] = {"args": problem.args, "tol": 0.0, "max_steps": STEPS}
        return adgd_jax.sweep(problem.fun, problem.x0, adgd_jax.adgd, GRID, **options)

    @jax.jit
    def alone(alpha: jax.Array, growth: jax.Array, args: Any) -> Any:
        method = adgd_jax.adgd(alpha=alpha, growth=growth)
        return adgd_jax.minimize(
            problem.fun, problem.x0, method, args=args, tol=0.0, max_steps=STEPS
        )

    first_call = seconds(together)
    runs = together()
    settings = list(zip(*runs.hyperparams.values(), strict=True))
    scans = jax.vmap(lambda rate: bare_scan(problem.fun, rate, problem.x0, problem.args))
    calls = [
        together,
        lambda: [alone(*setting, problem.args) for setting in settings],
        lambda: scans(jnp.linspace(0.1, 0.3, len(settings))),
    ]
    ours, in_turn, bare = least_times(calls, turns=3)
    print(
        f"The sweep compiled in {first_call - ours:.1f} s; its runs took "
        f"{jnp.min(runs.results.steps)} to {jnp.max(runs.results.steps)} steps."
    )
    name = f"sweep of {len(settings)} float32 runs"
    return [row(name, ours, "the solves in turn", in_turn), row(name, ours, "vmapped scan", bare)]


def logistic(data: datasets.Dataset, dtype: str) -> Problem:
    """The fit on which steps and sweeps are timed."""
    l2 = 0.25 / len(data.labels)
    return adgd_jax.problems.logistic(data.features.astype(dtype), data.labels, l2)
