"""One step of each method in a user's own loop, in float32, beside Adam's."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adgd_jax
from experiments.benchmarks.calls.job import Job, Side, Task

METHODS: dict[str, Callable[[], optax.GradientTransformation]] = {
    "adproxgd": lambda: adgd_jax.adproxgd(adgd_jax.prox.l1(1e-3)),
    "adproxgd_accel": lambda: adgd_jax.adproxgd_accel(adgd_jax.prox.l1(1e-3)),
    "nesterov": lambda: adgd_jax.nesterov(0.1),
} | {
    name: getattr(adgd_jax, name)
    for name in [
        "adgd",
        "adgd_accel",
        "adsgd",
        "armijo",
        "armijo_accel",
        "barzilai_borwein",
        "nesterov_linesearch",
        "newton",
        "osgm",
        "osgm_adam",
        "osgm_lbfgs",
        "ssbroyden",
    ]
}
_DENSE = ("newton", "ssbroyden")


def _in_place(
    step: Callable[[Any, Any], Any], method: Any, inputs: list[Any], size: int
) -> Callable[[Any], None]:
    """Each call takes ``step(carry, input)`` with the next of ``inputs``. The carry is donated."""
    params = jax.device_put(np.random.default_rng(0).normal(size=size).astype("f"))
    carry, stream = (params, method.init(params)), itertools.cycle(inputs)
    jitted = jax.jit(step, donate_argnums=0)

    def call(_: Any) -> None:
        nonlocal carry
        carry = jax.block_until_ready(jitted(carry, next(stream)))

    return call


def _training(method: Any, size: int) -> Callable[[Any], None]:
    def loss(x: jax.Array) -> jax.Array:
        return jnp.sum(x**2) / 1000 + jnp.sum(jnp.diff(x) ** 2)

    def step(carry: Any, _: None) -> Any:
        (x, state), (value, grad) = carry, jax.value_and_grad(loss)(carry[0])
        updates, state = method.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, updates), state

    return _in_place(step, method, [None], size)


def _updating(method: Any, size: int) -> Callable[[Any], None]:
    """The update alone. These gradients keep AdGD's step about steady."""
    grad = np.random.default_rng(1).normal(size=size).astype("f")
    grads = jax.device_put([grad, 1.6 * grad])

    def step(carry: Any, grad: jax.Array) -> Any:
        updates, state = method.update(grad, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    return _in_place(step, method, grads, size)


def _job(loop: Callable[..., Any], name: str, size: int) -> Job:
    peer = Side("optax.adam", loop(optax.adam(1e-3), size))
    return Job(loop(METHODS[name](), size), np.zeros, peer)


# The steps are jitted already, so the call itself is plain.
TASKS = {
    name: Task(
        functools.partial(_job, _training, name),
        (4, 40, 400) if name in _DENSE else (10**4, 10**5, 10**6),
        ("plain",),
    )
    for name in METHODS
} | {
    f"{name}_update": Task(functools.partial(_job, _updating, name), (10**7,), ("plain",))
    for name in ("adgd", "osgm_adam")
}
