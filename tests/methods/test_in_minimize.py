"""Every method within `minimize`: true counts, sharded steps, and lowering for accelerators."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adgd_jax
from adgd_jax import Status, minimize
from tests.registry import each
from tests.solver import test_sharding as sharding
from tests.solver.loop.test_drivers import SHAPES, assert_lowers_for_accelerators, tree_loss
from tests.solver.test_minimize import X0, loss

FOREIGN = {
    "adam": lambda: optax.adam(0.1),
    "lbfgs": optax.lbfgs,
    "backtracking": lambda: optax.chain(
        optax.sgd(1.0), optax.scale_by_backtracking_linesearch(15, store_grad=True)
    ),
    "backtracking_uncached": lambda: optax.chain(
        optax.sgd(1.0), optax.scale_by_backtracking_linesearch(15)
    ),
    "polyak": optax.polyak_sgd,
    "halved_osgm": lambda: optax.chain(adgd_jax.osgm(), optax.scale(0.5)),
    "searched_adsgd": lambda: optax.chain(adgd_jax.adsgd(), optax.scale_by_zoom_linesearch(15)),
    "accumulated": lambda: optax.MultiSteps(adgd_jax.osgm_lbfgs(), 1),
    "peeking": lambda: optax.GradientTransformationExtraArgs(
        optax.init_empty_state,
        lambda g, state, x, *, value_fn, **_: (-1e-3 * jax.grad(value_fn)(x - 1e-3 * g), state),
    ),
}
CALLS = {"value": 0, "grad": 0}


def tally(kind, _):
    CALLS[kind] += 1


@jax.custom_vjp
def count_gradients(value):
    return value


def _count_gradients_backward(_, cotangent):
    jax.debug.callback(lambda: tally("grad", None))
    return (cotangent,)


count_gradients.defvjp(lambda value: (value, None), _count_gradients_backward)


def counted_loss_with_aux(x):
    jax.debug.callback(lambda x: tally("value", x), x)
    return count_gradients(loss(x)), {"double": 2 * x, "largest": jnp.argmax(x)}


def test_a_wrapper_that_halves_the_updates_gets_a_true_result():
    inner = adgd_jax.osgm_lbfgs()

    def update(*args, **kwargs):
        updates, state = inner.update(*args, **kwargs)
        return updates / 2, state

    method = optax.GradientTransformationExtraArgs(inner.init, update)
    result = minimize(lambda x: (x - 3) ** 2, 0.0, method)
    assert not result.success or result.params == pytest.approx(3)
    x = float(result.params)
    np.testing.assert_allclose(
        [result.value, result.residual], [(x - 3) ** 2, 2 * abs(x - 3)], 1e-5
    )


@pytest.mark.slow
def test_a_wrapper_that_skips_steps_gets_a_true_result():
    method = optax.conditionally_mask(optax.lbfgs(), lambda step, **_: step % 2 == 0, True)
    result = minimize(loss, X0, method, tol=1e-2)
    assert result.success
    assert jnp.linalg.norm(jax.grad(loss)(result.params)) <= 1e-2


def test_an_operator_within_a_chain_must_be_passed_to_minimize_too():
    method = optax.chain(adgd_jax.osgm_lbfgs(prox=adgd_jax.prox.l1(1.0)))
    with pytest.raises(ValueError, match=r"minimize\(\.\.\., prox="):
        minimize(lambda x: (x - 3) ** 2, 0.0, method)
    result = minimize(lambda x: (x - 3) ** 2, 0.0, method, prox=adgd_jax.prox.l1(1.0))
    assert result.success
    assert result.params == pytest.approx(2.5)


@pytest.mark.slow
@each(FOREIGN)
def test_so_it_is_for_other_libraries_methods_and_for_wrappers(factory):
    test_fields_belong_to_one_point_and_counts_are_true(factory)


@each()
@pytest.mark.slow
def test_fields_belong_to_one_point_and_counts_are_true(factory):
    for max_steps in (0, 1, 5, 400):
        CALLS.update(value=0, grad=0)
        result = minimize(counted_loss_with_aux, X0, factory(), max_steps=max_steps, has_aux=True)
        jax.effects_barrier()
        assert (result.value_evals, result.grad_evals) == (CALLS["value"], CALLS["grad"])
        is_enough = max_steps >= (5 if factory is adgd_jax.newton else 400)
        assert result.steps == max_steps or (is_enough and result.status != Status.MAX_STEPS)
        value, grad = jax.value_and_grad(loss)(result.params)
        np.testing.assert_allclose(result.value, value, rtol=1e-6)
        np.testing.assert_allclose(result.residual, jnp.linalg.norm(grad), rtol=1e-5, atol=2e-5)
        np.testing.assert_array_equal(result.aux["double"], 2 * result.params)
        assert result.success == (result.residual <= result.tol)
        assert result.value <= loss(X0)


@each()
def test_every_method_lowers_for_accelerators(factory):
    assert_lowers_for_accelerators(
        lambda x: minimize(tree_loss, x, factory(), tol=1.0).params, SHAPES
    )


@pytest.mark.usefixtures("x64")
@each()
@sharding.meshes
@pytest.mark.slow
def test_sharded_steps_match_one_device_and_keep_the_sharding(factory, kind):
    def solve(x0, args):
        result = minimize(sharding.loss, x0, factory(), args=args, max_steps=6, tol=0.0)
        return result, factory().init(x0)

    result, initial = sharding.both_sharded(kind, solve)
    expected = sharding.on_one_device(factory)
    chex.assert_trees_all_close(jax.device_get(result.params), expected.params, rtol=1e-5)
    assert result.grad_evals == expected.grad_evals
    for path, leaf in jax.tree.leaves_with_path((result.params, result.state, initial)):
        if jax.tree_util.keystr(path).endswith("['w']") and leaf.ndim:  # Not a leaf's own rate.
            assert leaf.addressable_shards[0].data.size == leaf.size // 2, path
