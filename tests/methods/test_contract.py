"""The contract that every method keeps."""

import inspect
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adgd_jax
from tests.registry import (
    EVALUATING,
    GRADIENT_ONLY,
    METHODS,
    NO_CURVATURE,
    NO_HYPERPARAMETERS,
    each,
    last,
    step,
    trajectory,
)

CURVATURES = np.array([1.0, 2.0, 4.0], np.float32)
TARGET = np.array([1.0, -2.0, 3.0], np.float32)


def bowl(x):
    return 0.5 * jnp.sum(CURVATURES * (x - TARGET) ** 2)


def signature(tree):
    return jax.tree.map(lambda x: (x.shape, x.dtype, x.weak_type), tree)


def wild_tree():
    return {
        "none": None,
        "scalar": 2.0,
        "empty": jnp.zeros((0, 3)),
        "half": jnp.ones(2, jnp.float16),
        "brain": [jnp.ones((2, 1), jnp.bfloat16)],
        "complex": jnp.array([1 + 2j, -1j]),
    }


def wild_loss(tree):
    leaves = (
        x.astype(jnp.promote_types(x.dtype, "float32")) - 0.5
        for x in map(jnp.asarray, jax.tree.leaves(tree))
    )
    return sum(jnp.sum(jnp.real(x * jnp.conj(x))) for x in leaves)


def test_every_exported_method_is_registered():
    exported = {
        name
        for name in adgd_jax.__all__
        if inspect.isfunction(item := getattr(adgd_jax, name))
        and item.__annotations__["return"] is optax.GradientTransformationExtraArgs
    }
    assert exported - set(METHODS) == {"scale_by_adgd", "chain"}  # −adgd, and no method.


@each()
def test_any_pytree_is_minimised_and_keeps_its_types(factory):
    method, params = factory(), wild_tree()
    assert isinstance(method, optax.GradientTransformationExtraArgs)
    state = method.init(params)
    assert hasattr(state, "_fields")
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(state))

    def update(params, state):
        grad = jax.grad(wild_loss)(params)
        return method.update(grad, state, params, value=wild_loss(params), value_fn=wild_loss)

    updates, new_state = jax.eval_shape(update, params, state)
    assert signature(new_state) == signature(state)
    assert not any(leaf.weak_type for leaf in jax.tree.leaves(state))
    chex.assert_trees_all_equal_shapes_and_dtypes(updates, jax.tree.map(jnp.asarray, params))

    final, states = trajectory(method, wild_loss, params | {"scalar": jnp.float32(2)}, 150)
    chex.assert_tree_all_finite(states)
    for leaf in jax.tree.leaves(last(final)):
        np.testing.assert_allclose(np.asarray(leaf, complex), 0.5, atol=0.03)


@each()
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("loss_dtype", ["float32", "float64"])
def test_float32_params_stay_float32_under_x64(factory, loss_dtype):
    method, params = factory(), jnp.zeros(3, "float32")
    state = method.init(params)
    new = jax.eval_shape(lambda: step(method, lambda x: bowl(x).astype(loss_dtype), params, state))
    assert signature(new) == signature((params, state))
    assert not any(leaf.dtype == "float64" for leaf in jax.tree.leaves(state))


@each()
@pytest.mark.usefixtures("x64")
def test_narrow_leaves_can_stand_beside_float64_ones(factory):
    params = [jnp.zeros(2, dtype) for dtype in ("bfloat16", "float32", "float64")]
    final = last(trajectory(factory(), wild_loss, params, 150)[0])
    chex.assert_trees_all_equal_dtypes(final, params)
    np.testing.assert_allclose(np.array(final, float), 0.5, atol=0.03)


@each()
@pytest.mark.parametrize("leaves", [1, 8])
def test_a_state_or_a_gradient_of_other_params_is_named(factory, leaves):
    method, params = factory(), {str(i): jnp.ones((2, 3)) for i in range(leaves)}
    state, other = method.init(params), params | {"0": jnp.ones((3, 2))}
    mistakes = {
        r"gradient of other params: .* \(3, 2\) where params\['0'\] has": (other, state, params),
        r"gradient of other params: .*PyTreeDef": ({"params": params}, state, params),
        r"state of other params: .* \(3, 2\).*init\(params\)": (params, method.init(other), params),
        r"got a dict for its state: call .*\(grads, state, params": (params, params, params),
    }
    for message, arguments in mistakes.items():
        with pytest.raises(ValueError, match=message):
            method.update(*arguments, value=1.0, value_fn=wild_loss)


@each()
@pytest.mark.parametrize("leaves", [1, 8])
def test_the_state_of_another_method_is_named(factory, leaves):
    method, params = factory(), {str(i): jnp.ones(2) for i in range(leaves)}
    own = type(jax.eval_shape(method.init, params)).__name__
    others = [adgd_jax.adsgd(), adgd_jax.osgm_lbfgs(), adgd_jax.osgm_adam(), optax.lbfgs()]
    for state in (other.init(params) for other in others):
        if (name := type(state).__name__) != own:
            with pytest.raises(ValueError, match=f"got a {name} for its state.* the {own} of"):
                method.update(params, state, params, value=1.0, value_fn=wild_loss)


@each(EVALUATING)
def test_a_grad_keyword_of_other_params_is_named(factory):
    method, x = factory(), jnp.ones((2, 3))
    with pytest.raises(ValueError, match=r"gradient of other params: .* \(3, 2\)"):
        method.update(x, method.init(x), x, value=1.0, grad=x.T, value_fn=wild_loss)


@each()
def test_init_takes_shapes_and_an_empty_tree(factory):
    method = factory()
    real = method.init({"w": jnp.ones((2, 3))})
    assert signature(method.init({"w": jax.ShapeDtypeStruct((2, 3), "float32")})) == signature(real)
    params, state = step(method, lambda _: jnp.float32(1), {}, method.init({}))
    assert params == {}
    chex.assert_tree_all_finite(state)


@each()
def test_params_and_state_can_be_donated_and_a_nan_gradient_is_survived(factory):
    method = factory()

    @jax.jit(donate_argnums=(0, 1))
    def spoiled_step(params, state, poison):
        value, grad = jax.value_and_grad(bowl)(params)
        grad = grad.at[0].add(poison)
        updates, state = method.update(grad, state, params, value=value, value_fn=bowl, unknown=1)
        return optax.apply_updates(params, updates), state

    params = jnp.zeros(3)
    state = method.init(params)
    poisons = {0: np.nan, 4: np.nan, 5: np.inf, 9: -np.inf}
    for k in range(300):
        params, state = spoiled_step(params, state, poisons.get(k, 0.0))
        if k < 12:
            chex.assert_tree_all_finite((params, state))
    np.testing.assert_allclose(params, TARGET, atol=1e-3)


@each(EVALUATING)
def test_cached_value_and_grad_describe_the_new_params(factory):
    def fun(x):
        return jnp.sum(jnp.abs(x - 1j) ** 4)

    params, states = trajectory(factory(), fun, jnp.array([3 + 0j, -2j]), 12)
    values, grads = jax.vmap(jax.value_and_grad(fun))(params)
    np.testing.assert_allclose(states.value, values, rtol=1e-5)
    np.testing.assert_allclose(states.grad, grads, rtol=1e-5)
    assert values[-1] < values[0]


@each(without=GRADIENT_ONLY)
def test_data_reach_value_fn_by_keyword(factory):
    def fun(x, target, weight=1.0):
        return weight * jnp.sum((x - target) ** 2)

    def body(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(fun)(x, TARGET)
        updates, state = method.update(
            grad, state, x, value=value, value_fn=fun, target=TARGET, z=0
        )
        return (x + updates, state), None

    method, x0 = factory(), jnp.zeros(3)
    (x, _), _ = jax.lax.scan(body, (x0, method.init(x0)), length=100)
    np.testing.assert_allclose(x, TARGET, atol=1e-3)


@each()
def test_missing_params_show_the_call_to_write(factory):
    method, x = factory(), jnp.ones(3)
    with pytest.raises(ValueError, match=r"needs `params`.*update\(grads, state, params"):
        method.update(x, method.init(x), value=1.0, value_fn=bowl)


@each(EVALUATING)
@pytest.mark.parametrize("missing", ["value", "value_fn"])
def test_missing_value_shows_the_call_to_write(factory, missing):
    method, x = factory(), jnp.ones(3)
    given = {"value": 1.0, "value_fn": bowl, missing: None}
    with pytest.raises(ValueError, match=f"needs `{missing}`.*value=loss, value_fn=loss_fn"):
        method.update(x, method.init(x), x, **given)


@each(EVALUATING)
def test_a_loss_that_is_not_a_scalar_is_named_by_its_shape(factory):
    method, x = factory(), jnp.ones(3)
    with pytest.raises(TypeError, match=r"shape \(3,\)"):
        method.update(x, method.init(x), x, value=1.0, value_fn=jnp.square)


@each()
@pytest.mark.parametrize("leaf", [jnp.arange(3), 7, jnp.tanh, True])
def test_a_leaf_that_is_not_a_float_is_named_by_its_path(factory, leaf):
    with pytest.raises(TypeError, match=r"params\['layer'\]\[1\]"):
        factory().init({"layer": [jnp.ones(2), leaf]})


def numeric_arguments(factory):
    """A valid value for each of the factory's arguments that is a number."""
    names = inspect.signature(factory).parameters
    values = {"init_step_size": 0.01, "max_step_size": 10.0, "learning_rate": 0.05}
    values |= {"alpha": 0.4, "growth": 0.5, "strong_convexity": 0.5, "momentum_learning_rate": 0.5}
    values |= {"shrink": 0.7, "slope_fraction": 0.3, "max_trials": 20}
    return {name: value for name, value in values.items() if name in names}


@each(without=NO_HYPERPARAMETERS)
def test_traced_hyperparameters_act_as_concrete_ones(factory):
    def final(arguments):
        return trajectory(factory(**arguments), bowl, jnp.zeros(3), 6)[0][-1]

    arguments = numeric_arguments(factory)
    batched = jax.vmap(final)(jax.tree.map(lambda x: jnp.array([x, x]), arguments))
    np.testing.assert_allclose(batched[1], final(arguments), rtol=1e-3)
    assert bowl(batched[1]) < bowl(jnp.zeros(3))


@each()
@pytest.mark.parametrize("bad", [-1.0, float("nan"), np.float32(-1), "0.1"])
def test_concrete_hyperparameters_are_checked(factory, bad):
    for name in numeric_arguments(factory):
        with pytest.raises((ValueError, TypeError), match=name):
            factory(**{name: bad})


@each(without=NO_HYPERPARAMETERS)
@pytest.mark.parametrize("wide", [10**10, np.int64(10**10)], ids=["int", "int64"])
def test_an_integer_beyond_int32_acts_as_the_same_float(factory, wide):
    sizes = {"init_step_size", "max_step_size", "learning_rate", "smoothness", "weight_decay"}
    names = sizes & set(inspect.signature(factory).parameters)
    assert names

    def program(**arguments):
        method, x = factory(**arguments), jnp.zeros(3)
        return str(jax.make_jaxpr(lambda: step(method, bowl, x, method.init(x)))())

    name = min(names)
    assert program(**{name: wide}) == program(**{name: 1e10})


@each(GRADIENT_ONLY, without=NO_CURVATURE)
def test_displacement_comes_from_the_real_params_and_curvature_from_the_raw_gradient(factory):
    method = factory(init_step_size=0.1, max_step_size=1e3)
    x0, x1 = jnp.array([1.0, 0.0]), jnp.array([5.0, 3.0])  # Not where the update leads.

    def second_step_size(clipped):
        state = method.init(x0)
        for x in (x0, x1):
            grad = 100 * x
            _, state = method.update(jnp.sign(grad) if clipped else grad, state, x, grad=grad)
        return optax.tree.get(state, "step_size")

    assert 0.5 / 100 * 0.999 <= second_step_size(False) <= 1 / 100 * 1.001
    assert second_step_size(True) == second_step_size(False)


@each(GRADIENT_ONLY, without=NO_CURVATURE)
@pytest.mark.parametrize("size", [1e30, 1e-30])
def test_norms_neither_overflow_nor_underflow(factory, size):
    def step_sizes(scale):
        fun = lambda x: scale * bowl(x)  # noqa: E731
        return trajectory(factory(init_step_size=0.1 / scale), fun, jnp.zeros(3), 4)[1].step_size

    ordinary, extreme = jax.vmap(step_sizes)(jnp.array([1.0, size]))
    np.testing.assert_allclose(extreme * size, ordinary, rtol=1e-3)


def test_import_changes_no_setting_and_loads_no_plotting_or_data_library():
    script = """
import sys, jax, optax
before = dict(jax.config.values)
import adgd_jax
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "sklearn", "pooch", "flax", "tqdm", "scipy.sparse"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
