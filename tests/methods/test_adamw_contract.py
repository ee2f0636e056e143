"""Whatever call `optax.adamw` accepts, `osgm_adam` does, and it takes the same first step.

A first step is the rate times g/|g| + weight_decay·x under any momentum, so AdamW at our first
rate is the reference for values as well as for structure.
"""

import inspect
import pickle

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import linen, nnx, serialization
from flax.training import train_state
from jax.sharding import AxisType, NamedSharding

import adgd_jax

RATE = 0.1
PARAMS = {"dense": {"kernel": np.float32([[1, -2], [3, 4]]), "bias": np.float32([5, -6])}}
X = np.linspace(-1, 2, 12, dtype=np.float32).reshape(3, 4)


def adamw(*args, **options):
    return optax.adamw(RATE, *args, **options)


def ours(*args, **options):
    return adgd_jax.osgm_adam(1.0, *args, init_step_size=RATE, **options)


def assert_same(program, *args, rtol=1e-4, **options):
    """``program`` takes an optimiser, and returns what it made of one step."""
    found, expected = (program(build(*args, **options)) for build in (ours, adamw))
    chex.assert_trees_all_equal_structs(found, expected)
    chex.assert_trees_all_close(found, expected, rtol=rtol, atol=1e-6)


def first_updates(optimizer, params=PARAMS):
    grads = jax.tree.map(jnp.cos, params)
    return jax.jit(optimizer.update)(grads, optimizer.init(params), params)[0]


def matrices(params):
    return jax.tree.map(lambda x: x.ndim > 1, params)


def mesh(kind=AxisType.Auto):
    return jax.make_mesh((2,), ("model",), (kind,), devices=jax.devices()[:2])


def test_it_has_every_argument_in_the_same_place():
    def places(factory):
        return [(p.name, p.kind) for p in inspect.signature(factory).parameters.values()]

    expected = places(optax.adamw)
    assert places(adgd_jax.osgm_adam)[: len(expected)] == expected


@pytest.mark.parametrize(
    "options",
    [
        {"b1": 0.0, "eps": 0.0},
        {"eps": 0.3, "eps_root": 0.2},
        {"mask": matrices},
        {"mask": matrices(PARAMS)},
        {"mask": {"dense": False}},
        {"weight_decay": optax.linear_schedule(0.3, 0.0, 10)},
        {"weight_decay": jnp.float32(0.2), "nesterov": False},
    ],
    ids=lambda options: "+".join(options),
)
@pytest.mark.slow
def test_arguments(options):
    assert_same(first_updates, **{"weight_decay": 0.5} | options)


@pytest.mark.parametrize("array", [np.array, jnp.array])
def test_arrays_as_the_rate_the_decay_and_eps(array):
    factors, params = array([1.0, 0.5]), {"a": jnp.array([1.0, 2.0]), "b": jnp.array([3.0, -4.0])}
    options = {"weight_decay": array([0.1, 0.3]), "eps": array([0.2, 1e-8])}
    optimizer = adgd_jax.osgm_adam(factors, init_step_size=RATE, **options)
    expected = first_updates(optax.adamw(RATE * factors, **options), params)
    chex.assert_trees_all_close(first_updates(optimizer, params), expected, rtol=1e-4)
    state = optimizer.init(params)
    chex.assert_trees_all_equal_shapes_and_dtypes(optimizer.update(params, state, params)[1], state)
    with pytest.raises(ValueError, match="eps must be in"):
        adgd_jax.osgm_adam(eps=array([1.0, -1.0]))


@pytest.mark.filterwarnings("error")
def test_numpy_float64_params():
    params = {"w": np.array([1.0, -2.0]), "b": np.float64(3)}
    assert_same(lambda tx: tx.update(params, tx.init(params), params)[0], weight_decay=0.5)


def test_positional_arguments_and_mu_dtype():
    arguments = 0.8, 0.9, 1e-6, 0.0, jnp.bfloat16, 0.5, matrices
    assert_same(first_updates, *arguments, rtol=0.01)
    assert ours(*arguments).init(PARAMS).mu["dense"]["kernel"].dtype == "bfloat16"


def test_a_schedule_of_weight_decay_advances():
    def third_update(optimizer):
        state, zeros = optimizer.init(PARAMS), optax.tree.zeros_like(PARAMS)
        for _ in range(3):
            updates, state = jax.jit(optimizer.update)(zeros, state, PARAMS)
        return updates

    assert_same(third_update, b1=0.0, weight_decay=lambda count: 0.1 * count)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda inner: optax.chain(optax.clip_by_global_norm(0.1), inner),
        lambda inner: optax.apply_if_finite(inner, 1),
        lambda inner: optax.MultiSteps(inner, 1),
        lambda inner: optax.masked(inner, matrices),
        lambda inner: optax.partition({True: inner, False: optax.set_to_zero()}, matrices),
        lambda inner: optax.partition({0: inner, 1: inner}, {"dense": 0}),
    ],
    ids=["chain", "apply_if_finite", "MultiSteps", "masked", "partition", "an empty part"],
)
def test_wrappers(wrap):
    assert_same(lambda optimizer: first_updates(wrap(optimizer)), weight_decay=0.5)


def test_injected_hyperparameters():
    schedule = optax.constant_schedule
    found = optax.inject_hyperparams(adgd_jax.osgm_adam)(schedule(1.0), init_step_size=RATE)
    expected = optax.inject_hyperparams(optax.adamw)(schedule(RATE), weight_decay=0.0)
    chex.assert_trees_all_close(first_updates(found), first_updates(expected), rtol=1e-4)


def test_injection_stores_the_hyperparameters_that_checkpoints_of_0_2_0_hold():
    state = optax.inject_hyperparams(adgd_jax.osgm_adam)().init(PARAMS)
    expected = {"learning_rate", "weight_decay", "b1", "b2", "eps", "init_step_size"}
    assert set(state.hyperparams) == expected


MLP = eqx.nn.MLP(4, 2, 3, 1, jnp.tanh, key=jax.random.key(0))


@pytest.mark.parametrize("filtered", [True, False], ids=["filtered", "whole model"])
@pytest.mark.parametrize("mask", [None, matrices(eqx.filter(MLP, eqx.is_array))], ids=["", "mask"])
def test_an_equinox_model(filtered, mask):
    arrays = eqx.filter(MLP, eqx.is_array)
    if mask is not None and not filtered:
        mask = jax.tree.map(lambda x: eqx.is_array(x) and x.ndim > 1, MLP)

    def program(optimizer):
        grads = jax.tree.map(jnp.cos, arrays)
        params = arrays if filtered else MLP
        return eqx.filter_jit(optimizer.update)(grads, optimizer.init(arrays), params)[0]

    assert_same(program, weight_decay=0.5, mask=mask)


def test_an_nnx_model_as_the_params_and_as_the_mask():
    model = nnx.Linear(4, 2, bias_init=nnx.initializers.ones, rngs=nnx.Rngs(0))
    assert_same(lambda tx: first_updates(tx, model), weight_decay=0.5, mask=matrices(model))


def test_a_leaf_without_a_gradient_gets_no_update():
    params, grads = {"a": jnp.ones(2), "b": jnp.ones(3)}, {"a": jnp.ones(2), "b": None}
    optimizer = ours(weight_decay=0.5)
    updates, state = optimizer.update(grads, optimizer.init(params), params)
    assert updates["b"] is None
    np.testing.assert_allclose(updates["a"], -1.5 * RATE, rtol=1e-5)
    chex.assert_trees_all_equal_structs(state, optimizer.init(params))


def nnx_layer(axes):
    kernel = nnx.initializers.lecun_normal()
    kernel = kernel if axes is None else nnx.with_partitioning(kernel, axes)
    return nnx.Linear(4, 2, kernel_init=kernel, rngs=nnx.Rngs(0))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.slow
def test_a_partitioned_kernel_in_an_nnx_optimizer(kind):
    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda model: jnp.sum(jnp.sin(model(X))))(model))

    def program(tx):
        with jax.set_mesh(mesh(kind)):
            model = nnx_layer((None, "model"))
            optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)
            state = nnx.state(optimizer)
            jax.device_put(state, nnx.get_named_sharding(state, mesh(kind)))
            step(model, optimizer)
            first = jax.device_get(model.kernel[...])
            for _ in range(5):  # Through a step that learns.
                step(model, optimizer)
            assert model.kernel[...].sharding.spec == jax.P(None, "model")
            return first

    assert_same(program, weight_decay=0.5)


@pytest.mark.parametrize("box", [linen.with_partitioning, linen.with_logical_partitioning])
def test_a_partitioned_kernel_in_a_linen_train_state(box):
    model = linen.Dense(2, kernel_init=box(linen.initializers.lecun_normal(), (None, "model")))

    def program(tx):
        def create():
            params = model.init(jax.random.key(0), X)["params"]
            return train_state.TrainState.create(apply_fn=None, params=params, tx=tx)

        def step(state):
            return state.apply_gradients(grads=jax.tree.map(jnp.cos, state.params))

        shardings = linen.get_sharding(jax.eval_shape(create), mesh())
        state = jax.jit(create, out_shardings=shardings)()
        return jax.jit(step, in_shardings=(shardings,), out_shardings=shardings)(state).params

    assert_same(program, weight_decay=0.5)


@pytest.mark.parametrize("masked", [False, True])
def test_shardings_from_tree_map_params(masked):
    specs = {"dense": {"kernel": jax.P(None, "model"), "bias": jax.P("model")}}
    like_params = jax.tree.map(lambda spec: NamedSharding(mesh(), spec), specs)

    def program(optimizer):
        optimizer = optax.masked(optimizer, True) if masked else optimizer
        shardings = optax.tree_map_params(
            optimizer,
            lambda _, sharding: sharding,
            jax.eval_shape(optimizer.init, PARAMS),
            like_params,
            transform_non_params=lambda _: NamedSharding(mesh(), jax.P()),
        )
        state = jax.device_put(optimizer.init(PARAMS), shardings)
        update = jax.jit(optimizer.update, out_shardings=(like_params, shardings))
        updates, state = update(PARAMS, state, PARAMS)
        assert optax.tree.get(state, "nu")["dense"]["bias"].sharding.spec == jax.P("model")
        return updates

    assert_same(program, weight_decay=0.5)


def test_the_rates_of_an_nnx_optimizer_are_named_by_their_paths():
    model = nnx.Sequential(nnx_layer(None))
    optimizer = nnx.Optimizer(model, optax.chain(optax.clip(1), ours()), wrt=nnx.Param)
    optimizer.update(model, nnx.state(model))
    expected = {"layers/0/bias": RATE, "layers/0/kernel": RATE}
    assert adgd_jax.learned_rates(optimizer) == pytest.approx(expected)


def test_a_state_of_boxed_params_is_saved_and_restored(tmp_path):
    params = {"kernel": linen.Partitioned(jnp.ones((2, 2)), (None, "model"))}
    optimizer = ours()
    blank = optimizer.init(params)
    _, state = jax.jit(optimizer.update)(params, blank, params)
    # As 0.2.0 wrote it, with each rate in its leaf's own box.
    saved = state._replace(step_sizes=jax.tree.map(lambda _: jnp.float32(RATE), params))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", saved)
        checkpointer.wait_until_finished()
        chex.assert_trees_all_equal(checkpointer.restore(tmp_path / "state", blank), state)
    chex.assert_trees_all_equal(
        serialization.from_bytes(blank, serialization.to_bytes(saved)), state
    )
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(state)), state)
