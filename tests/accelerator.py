"""Each public call gives, on JAX's default backend, the answer of a plain call on the CPU.

`make test-accelerator` runs these, and the other targets do not. On a CPU they still compare the
transformed calls with the plain one.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from experiments.benchmarks.calls import fits, solves, steps

TASKS = solves.TASKS | fits.TASKS
ROWS = [
    (name, mode)
    for name, task in TASKS.items()
    for mode in task.modes
    if name not in ("bootstrap", "rosenbrock")
]


def on_cpu(function, *args):
    with jax.default_device(jax.devices("cpu")[0]):
        return np.asarray(function(*args))


@pytest.mark.parametrize(("name", "mode"), ROWS)
def test_a_call_gives_the_cpus_answer(x64, name, mode):
    def make():
        return TASKS[name].make(TASKS[name].sizes[0])

    def reference(row):
        return on_cpu(lambda: make().ours(row))

    with jax.numpy_rank_promotion("allow"):
        job = make()
        rows = job.data(2)
        if mode == "grad":
            way = rows[1] - rows[0]
            got = jnp.vdot(jax.grad(lambda row: (job.ours(row) ** 2).sum())(rows[0]), way)
            up, down = (np.sum(reference(rows[0] + h * way) ** 2) for h in (1e-4, -1e-4))
            expected = (up - down) / 2e-4
        elif mode == "vmap":
            got, expected = jax.jit(jax.vmap(job.ours))(rows), list(map(reference, rows))
        else:
            got = (jax.jit(job.ours) if mode == "jit" else job.ours)(rows[0])
            expected = reference(rows[0])
    np.testing.assert_allclose(got, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", steps.METHODS)
def test_a_method_takes_the_cpus_steps(x64, name):
    method, x0 = steps.METHODS[name](), np.linspace(-1, 2, 5)

    def loss(x):
        return jnp.sum(jnp.cosh(x)) + jnp.sum(jnp.diff(x) ** 2)

    @jax.jit
    def step(x, state):
        value, grad = jax.value_and_grad(loss)(x)
        updates, state = method.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, updates), state

    def run():
        x, state = x0, method.init(x0)
        for _ in range(8):
            x, state = step(x, state)
        return x

    got = run()
    assert loss(got) < loss(x0)
    np.testing.assert_allclose(got, on_cpu(run), rtol=1e-5, atol=1e-8)
