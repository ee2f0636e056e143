"""A solve gives the one-device result on four devices, and on two processes."""

import functools
import os
import socket
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import adgd_jax
from adgd_jax import minimize, prox

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
FEATURES, LABELS = RNG.normal(size=(32, 8)), np.sign(RNG.normal(size=32))
X0 = {"w": np.linspace(0, 1, 8), "b": np.array(0.5)}
meshes = pytest.mark.parametrize(
    "kind", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"]
)


def loss(params, features, labels):
    margins = labels * (jnp.sum(features * params["w"][None], axis=1) + params["b"])
    return jnp.mean(jax.nn.softplus(-margins)) + 0.05 * jnp.sum(params["w"] ** 2)


def both_sharded(kind, solve):
    """``solve`` with the rows sharded along one axis of a mesh, and the weights along the other."""
    mesh = jax.make_mesh((2, 2), ("rows", "weights"), (kind, kind))
    with jax.set_mesh(mesh):
        x0 = jax.device_put(X0, {"w": jax.P("weights"), "b": jax.P()})
        args = jax.device_put((FEATURES, LABELS), (jax.P("rows", "weights"), jax.P("rows")))
        return solve(x0, args)


@functools.cache
def on_one_device(factory):
    return minimize(loss, X0, factory(), args=(FEATURES, LABELS), max_steps=6, tol=0.0)


@meshes
@pytest.mark.slow
def test_a_callback_sees_sharded_params(kind):
    shares = []

    def callback(now):
        shares.append(now.params["w"].addressable_shards[0].data.size / now.params["w"].size)
        return now.steps == 6

    result = both_sharded(
        kind, lambda x0, args: minimize(loss, x0, args=args, tol=0.0, callback=callback)
    )
    assert shares == [0.5] * 6
    expected = on_one_device(adgd_jax.osgm_lbfgs)
    chex.assert_trees_all_close(jax.device_get(result.params), expected.params, rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "operator"),
    [
        (AxisType.Auto, prox.l1(0.02)),
        (AxisType.Explicit, prox.simplex()),
    ],
)
@pytest.mark.slow
def test_a_sharded_solve_converges_and_is_differentiable(kind, operator):
    def solve(x0, args):
        def total(features):
            result = minimize(loss, x0, args=(features, args[1]), prox=operator, tol=1e-11)
            return jnp.sum(result.params["w"] ** 2), result.success

        return jax.device_get(jax.value_and_grad(total, has_aux=True)(args[0]))

    sharded = both_sharded(kind, solve)
    assert sharded[0][1]
    chex.assert_trees_all_close(sharded, solve(X0, (FEATURES, LABELS)), atol=1e-9)


@pytest.mark.slow
def test_the_default_stop_and_the_history_work_on_an_explicit_mesh():
    def solve(x0, args):
        return jax.device_get(minimize(loss, x0, args=args, history=True))

    result = both_sharded(AxisType.Explicit, solve)
    assert result.success
    chex.assert_trees_all_close(result.params, solve(X0, (FEATURES, LABELS)).params, atol=1e-9)


WORKER = """
import sys, jax, numpy as np
rank, port, folder = int(sys.argv[1]), sys.argv[2], sys.argv[3]
jax.config.update("jax_enable_x64", True)
address = f"127.0.0.1:{port}"
jax.distributed.initialize(
    address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
)
import adgd_jax
from tests.solver.test_sharding import FEATURES, LABELS, X0, loss
rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "rows"), jax.P("rows"))
halves = [np.split(data, 2)[rank] for data in (FEATURES, LABELS)]
args = [jax.make_array_from_process_local_data(rows, half) for half in halves]
result = adgd_jax.minimize(loss, X0, args=args)
assert result.success and not args[0].is_fully_addressable
np.save(f"{folder}/{rank}.npy", result.params["w"].addressable_data(0))
"""


@pytest.mark.slow
def test_two_processes_with_half_the_rows_each_give_the_one_process_answer(tmp_path, pytestconfig):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = str(spare.getsockname()[1])
    env = os.environ | {"JAX_PLATFORMS": "cpu", "no_grpc_proxy": "127.0.0.1"}
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, str(rank), port, tmp_path],
            cwd=pytestconfig.rootpath,
            env=env,
        )
        for rank in range(2)
    ]
    try:
        assert [worker.wait(timeout=240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    expected = adgd_jax.minimize(loss, X0, args=(FEATURES, LABELS)).params["w"]
    for rank in range(2):
        np.testing.assert_allclose(np.load(tmp_path / f"{rank}.npy"), expected, atol=1e-10)
