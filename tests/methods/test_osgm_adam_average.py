"""`osgm_adam(average=True)` and `averaged_params`."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import linen, nnx
from jax.sharding import AxisType, NamedSharding

import adgd_jax
from adgd_jax import averaged_params

START = {"b": np.float32(0.5), "w": np.float32([[1, -2], [3, 4]])}


def averaging(**options):
    return adgd_jax.osgm_adam(average=True, init_step_size=0.05, **options)


def matrices(params):
    return jax.tree.map(lambda x: x.ndim > 1, params)


def train(optimizer, params, steps, state=None, first=0):
    """The last params and state on a noisy quadratic, and the params after each step."""

    def step(carry, t):
        params, state = carry
        key = jax.random.fold_in(jax.random.key(0), t)
        grads = jax.tree.map(lambda x: x - 2 + jax.random.normal(key, x.shape, x.dtype), params)
        updates, state = optimizer.update(grads, state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    state = optimizer.init(params) if state is None else state
    return jax.lax.scan(step, (params, state), first + jnp.arange(steps))


def transcription(iterates):
    average = 0.0
    for t, x in enumerate(np.asarray(iterates, np.float64), start=1):
        average = average + 11 * (x - average) / (t + 10)
    return average


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("steps", [1, 2, 300])
def test_it_follows_its_formula(steps):
    (params, state), path = train(averaging(), jnp.array([1.0, -3.0]), steps)
    np.testing.assert_allclose(averaged_params(state, params), transcription(path), rtol=1e-12)


def test_before_the_first_step_it_is_the_params_even_if_loaded_after_init():
    state = averaging().init(optax.tree.scale(1e9, START))
    chex.assert_trees_all_equal(averaged_params(state, START), START)


def test_it_adds_one_copy_and_changes_no_step():
    (_, plain), expected = train(adgd_jax.osgm_adam(init_step_size=0.05), START, 50)
    (_, state), path = train(averaging(), START, 50)
    chex.assert_trees_all_close(path, expected, rtol=1e-6)
    assert plain._fields == ("count", "step_sizes", "mu", "nu", "init_params", "learner")
    assert optax.tree.size(state) == optax.tree.size(plain) + optax.tree.size(START)
    chex.assert_trees_all_close(*map(adgd_jax.learned_rates, (state, plain)), rtol=1e-5)


WRAPPED = {
    "chain": optax.chain(optax.clip(1.0), averaging(), optax.scale(0.5)),
    "inject": optax.inject_hyperparams(adgd_jax.osgm_adam)(average=True, init_step_size=0.05),
    "two parts": optax.partition({True: averaging(), False: averaging(b1=0.5)}, matrices),
    "one part": optax.partition({True: averaging(), False: adgd_jax.osgm_adam()}, matrices),
    "masked": optax.masked(averaging(), matrices),
}


@pytest.mark.parametrize("name", WRAPPED)
@pytest.mark.slow
def test_it_averages_the_params_that_a_wrapper_really_reached(name):
    (params, state), path = train(WRAPPED[name], START, 30)
    expected = jax.tree.map(transcription, path)
    if name in ("one part", "masked"):
        expected["b"] = params["b"]
    chex.assert_trees_all_close(jax.jit(averaged_params)(state, params), expected, rtol=1e-5)


def test_a_bfloat16_model_gets_its_exact_average_rounded_once():
    (params, state), path = train(averaging(), jnp.zeros(50, "bfloat16"), 3000)
    found, expected = averaged_params(state, params), transcription(path)
    assert found.dtype == "bfloat16"
    np.testing.assert_allclose(np.float64(found), expected, rtol=2**-8)
    np.testing.assert_allclose(averaged_params(state, np.float32(params)), expected, rtol=1e-4)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.slow
def test_it_keeps_the_sharding_of_the_params(kind):
    mesh = jax.make_mesh((2,), ("model",), (kind,), devices=jax.devices()[:2])
    split, whole = NamedSharding(mesh, jax.P(None, "model")), NamedSharding(mesh, jax.P())
    optimizer, params = averaging(), jax.device_put(START["w"], split)
    _, state = jax.jit(optimizer.update)(params, optimizer.init(params), params)
    assert state.average.sharding == split
    for read in (averaged_params, jax.jit(averaged_params)):
        assert read(state, params).sharding == split
    gathered = jax.device_put(params, whole)
    assert averaged_params(state, gathered).sharding == whole
    if kind == AxisType.Explicit:  # Otherwise the compiler chooses.
        assert jax.jit(averaged_params)(state, gathered).sharding.is_fully_replicated


def test_an_nnx_model_with_two_parts_gives_a_new_model_and_every_rate():
    rngs, x = nnx.Rngs(0), jnp.arange(12.0).reshape(4, 3)
    model = nnx.Sequential(nnx.Linear(3, 2, rngs=rngs), nnx.BatchNorm(2, rngs=rngs))
    optimizer = nnx.Optimizer(model, WRAPPED["two parts"], wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda model: jnp.sum(jnp.sin(model(x))))(model))

    path = []
    for _ in range(8):
        step(model, optimizer)
        path.append(jax.tree.leaves(nnx.state(model, nnx.Param)))
    expected = list(map(transcription, zip(*path, strict=True)))
    averaged = averaged_params(optimizer, model)
    for found in (
        nnx.state(averaged, nnx.Param),
        averaged_params(optimizer, nnx.state(model, nnx.Param)),
    ):
        chex.assert_trees_all_close(jax.tree.leaves(found), expected, atol=1e-6)

    before = model.layers[1].mean[...]
    np.testing.assert_array_equal(averaged.layers[1].mean[...], before)
    averaged(x)  # Its statistics advance, and the trained model's do not.
    np.testing.assert_array_equal(model.layers[1].mean[...], before)
    chex.assert_trees_all_equal(jax.tree.leaves(nnx.state(model, nnx.Param)), path[-1])
    names = {"layers/0/kernel", "layers/0/bias", "layers/1/scale", "layers/1/bias"}
    first, second = map(adgd_jax.learned_rates, optimizer.opt_state.inner_states.values())
    assert adgd_jax.learned_rates(optimizer) == first | second
    assert set(first | second) == names


def test_boxes_and_leaves_that_are_no_arrays_stay():
    model = eqx.nn.MLP(2, 2, 2, 0, jnp.tanh, key=jax.random.key(0))
    whole = model, linen.Partitioned(jnp.ones(2), ("model",))
    (params, state), path = train(averaging(), eqx.filter(whole, eqx.is_array), 3)
    found, box = averaged_params(state, eqx.combine(params, whole))
    assert (found.activation, box.names) == (jnp.tanh, ("model",))
    expected = transcription(path[0].layers[0].weight)
    np.testing.assert_allclose(found.layers[0].weight, expected, rtol=1e-5)


def test_a_run_restored_by_orbax_goes_on_to_the_same_average(tmp_path):
    optimizer = averaging()
    run, _ = train(optimizer, START, 20)
    blank = jax.tree.map(jnp.asarray, (START, optimizer.init(START)))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", run)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", blank)

    def finish(params, state):
        (params, state), _ = train(optimizer, params, 5, state, first=20)
        return averaged_params(state, params)

    chex.assert_trees_all_equal(finish(*restored), finish(*run))


def test_adgds_average_is_the_same_with_params():
    (params, state), _ = train(adgd_jax.adgd(average=True), START, 5)
    chex.assert_trees_all_equal(averaged_params(state, params), averaged_params(state))


def test_each_misuse_is_named():
    plain, state = adgd_jax.osgm_adam().init(START), averaging().init(START)
    for call, message in [
        (lambda: averaged_params(plain, START), r"keeps no average.*osgm_adam\(average=True\)"),
        (lambda: averaged_params(state), "needs `params`"),
        (lambda: averaged_params(state, {"params": START}), "a leaf 'b' that params lacks"),
        (lambda: averaged_params(state, START | {"w": jnp.ones(2)}), "'w' has shape"),
        (lambda: averaged_params([state, state], START), "Two optimisers"),
        (lambda: averaging().update(START, plain, START), "AveragedOSGMAdamState"),
        (lambda: adgd_jax.osgm_adam().update(START, state, START), "average=True"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="average must be True or False"):
        adgd_jax.osgm_adam(average=0.99)
