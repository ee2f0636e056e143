"""Runs of every method that are saved with Orbax and resumed.

``python -m tests.integration.saved_runs`` writes this version's set of fixtures. Once a version is
released its set is never written again: later versions must open it.
"""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp

import adgd_jax
from tests.integration.methods import VARIANTS, build

FIXTURES = Path(__file__).parent / "fixtures"
START = {"weights": np.float32([[1, -2], [0.5, 3]]), "bias": np.float32(-1)}


def loss(params):
    """Least at zero, and curved unevenly enough to keep every method busy for 15 steps."""
    weights, bias = params["weights"], params["bias"]
    curvatures = jnp.array([[1.0, 0.3], [0.1, 0.03]])
    return jnp.sum(curvatures * (jnp.hypot(1, weights + bias / 4) - 1)) + bias**2 / 4


def begin(name):
    params = jax.tree.map(jnp.asarray, START)
    return {"params": params, "state": build(name).init(params)}


@functools.partial(jax.jit, static_argnames="name")
def step(name, run):
    value, grads = jax.value_and_grad(loss)(run["params"])
    updates, state = build(name).update(
        grads, run["state"], run["params"], value=value, value_fn=loss
    )
    return {"params": optax.apply_updates(run["params"], updates), "state": state}


def advance(name, run, steps):
    for _ in range(steps):
        run = step(name, run)
    return run


def solve(x0=START, state=None):
    return adgd_jax.minimize(
        loss, x0, adgd_jax.adgd(), tol=1e-6, max_steps=7, history=True, state=state
    )


def save(folder, tree):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder.resolve(), tree, force=True)


def restore(folder, like):
    """The saved tree. Orbax raises unless it has just the structure and shapes of ``like``."""
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(folder.resolve(), like)


def resume_all(source, target, steps):
    """What the second process of a test does."""
    runs = restore(Path(source), {name: begin(name) for name in VARIANTS})
    save(Path(target), {name: advance(name, run, steps) for name, run in runs.items()})


def write_fixtures(folder):
    """Saves each method after 7 steps, with the params of its eighth, and a result likewise."""
    methods = {}
    for name in VARIANTS:
        run = advance(name, begin(name), 7)
        methods[name] = {"run": run, "next_params": step(name, run)["params"]}
    result = solve()
    resumed = solve(result.params, result.state)
    # As NumPy arrays, which record no device.
    save(folder / "methods", jax.device_get(methods))
    save(folder / "minimize", jax.device_get({"result": result, "next_params": resumed.params}))
    # Orbax only looks for this marker, but writes the checkpoint's absolute path into it.
    for marker in folder.glob("*/commit_success.txt"):
        marker.write_text("")


if __name__ == "__main__":
    write_fixtures(FIXTURES / adgd_jax.__version__)
