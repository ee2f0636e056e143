"""Equinox and Flax NNX models as the start."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import adgd_jax
from adgd_jax.solver.inputs import bounds, models

pytestmark = pytest.mark.filterwarnings("ignore:The running statistics of BatchNorm")
STEP = {"tol": 0.0, "max_steps": 1}


class Scaled(eqx.Module):
    weight: jax.Array
    activation: object = jnp.negative
    size: int = 2
    scale: float = 2.0
    counts: jax.Array = eqx.field(default_factory=lambda: jnp.arange(2))
    key: jax.Array = eqx.field(default_factory=lambda: jax.random.key(0))


def scaled_loss(model):
    """Least at the weights (−2, −3)."""
    target = model.scale * jnp.ones(model.size) + model.counts
    return jnp.sum((model.activation(model.weight) - target) ** 2)


class Normed(nnx.Module):
    def __init__(self):
        self.norm = nnx.BatchNorm(1, epsilon=0.0, rngs=nnx.Rngs(0))
        self.dropout = nnx.Dropout(0.0, rngs=nnx.Rngs(0))
        self.tied = self.norm.bias


def normed_loss(model):
    """Least at the scale 2 and the bias 3, as the batch is normalised to ∓1."""
    y = model.dropout(model.norm(jnp.array([[4.0], [6.0]])))
    return jnp.mean((y - jnp.array([[1.0], [5.0]])) ** 2) + 0 * model.tied[0]


def test_only_the_float_arrays_of_an_equinox_model_are_fitted_and_it_resumes():
    model = Scaled(jnp.zeros(2))
    first = adgd_jax.minimize(scaled_loss, model, optax.sgd(0.25), **STEP)
    fitted = adgd_jax.minimize(scaled_loss, first.params, optax.sgd(0.25), state=first, **STEP)
    assert fitted.params.weight.tolist() == [-1.5, -2.25]
    assert eqx.tree_equal(eqx.tree_at(lambda m: m.weight, fitted.params, model.weight), model)
    assert type(fitted.params.size) is int


def test_only_the_params_of_an_nnx_model_are_fitted_and_the_original_is_kept():
    model = Normed()
    fitted = adgd_jax.minimize(normed_loss, model, optax.sgd(0.5), **STEP).params
    assert isinstance(fitted, Normed)
    assert fitted.tied is fitted.norm.bias
    assert (fitted.norm.scale[0], fitted.norm.bias[0], fitted.norm.mean[0]) == (2, 3, 0)
    fitted.norm.mean[...] = jnp.ones(1)
    assert (model.norm.scale[0], model.norm.bias[0], model.norm.mean[0]) == (1, 0, 0)


@pytest.mark.slow
def test_models_within_a_tree_go_through_a_sweep_with_bounds():
    def fun(x):
        return scaled_loss(x["eqx"]) + normed_loss(x["nnx"]) + (x["plain"] - 1) ** 2

    x0 = {"eqx": Scaled(jnp.zeros(2)), "nnx": Normed(), "plain": 0.0}
    lower = {"eqx": Scaled(jnp.array([-9.0, -1.0])), "nnx": None, "plain": None}
    factory = functools.partial(adgd_jax.adproxgd, adgd_jax.prox.l1(0.0))
    grid = {"init_step_size": [0.1, 0.5]}
    runs = adgd_jax.sweep(fun, x0, factory, grid, bounds=(lower, 2.5), **STEP)
    best = runs.best()[1].params
    assert (best["eqx"].weight.tolist(), best["eqx"].counts.tolist()) == ([-2, -1], [0, 1])
    assert (best["nnx"].norm.bias[0], best["nnx"].norm.var.shape, best["plain"]) == (2.5, (1,), 1)


def test_a_library_s_own_gradient_serves_as_jac():
    for model, fun, jac, read, expected in [
        (Scaled(jnp.zeros(2)), scaled_loss, eqx.filter_grad, lambda m: m.weight[0], -2),
        (Normed(), normed_loss, nnx.grad, lambda m: m.norm.bias[0], 3),
    ]:
        result = adgd_jax.minimize(fun, model, optax.sgd(0.5), jac=jac(fun), **STEP)
        assert read(result.params) == expected


def test_the_statistics_of_equinox_are_not_parameters():
    norm = eqx.nn.BatchNorm(3, "batch", mode="ema")
    params, frozen = models.split(norm)
    assert len(jax.tree.leaves(params)) == 2
    assert eqx.tree_equal(models.merge(params, frozen), norm)


@pytest.mark.parametrize(
    "make",
    [
        lambda: eqx.nn.Linear(2, 1, key=jax.random.key(0)),
        lambda: nnx.Linear(2, 1, rngs=nnx.Rngs(0)),
    ],
)
def test_a_model_of_only_parameters_keeps_its_structure_in_the_state(make):
    def solve(model):
        return adgd_jax.minimize(lambda m: jnp.sum(m(np.ones(2))), model, optax.sgd(1.0), **STEP)

    model = make()
    state = jax.eval_shape(solve, model).state
    assert jax.tree.structure(state.last_params) == jax.tree.structure(model)


@pytest.mark.parametrize(
    ("make", "fun"),
    [
        (lambda: Scaled(jnp.zeros(2)), scaled_loss),
        (Normed, normed_loss),
        (lambda: nnx.Linear(2, 1, rngs=nnx.Rngs(0)), lambda model: model.bias[0]),
    ],
)
def test_new_models_of_one_kind_share_a_compilation(make, fun, compilations):
    def solve(model):
        return adgd_jax.minimize(fun, model, **STEP).params

    solve(make())
    compilations.clear()
    solve(solve(make()))
    assert not compilations


def test_a_bound_may_be_an_nnx_model():
    norm = nnx.BatchNorm(1, rngs=nnx.Rngs(0))
    upper = nnx.clone(norm)
    upper.bias[...] = jnp.array([2.5])
    parsed = bounds.parse((None, upper), models.split(norm)[0])[1]
    np.testing.assert_array_equal(np.hstack(jax.tree.leaves(parsed)), [2.5, 1])


@pytest.mark.parametrize("wrap", [tuple, lambda layers: dict(enumerate([*layers, 0.0]))])
def test_a_kernel_that_two_layers_share_stays_shared(wrap):
    first, second = (nnx.Linear(1, 1, use_bias=False, rngs=nnx.Rngs(seed)) for seed in (0, 1))
    second.kernel = first.kernel

    def fun(layers):
        return (layers[0].kernel[0, 0] - 1) ** 2 + (layers[1].kernel[0, 0] - 3) ** 2

    result = adgd_jax.minimize(fun, wrap([first, second]))
    assert result.success
    assert result.params[0].kernel is result.params[1].kernel
    assert result.params[0].kernel[0, 0] == pytest.approx(2)


@pytest.mark.filterwarnings("error")
def test_batch_norm_warns_of_its_statistics_unless_they_are_held_fixed():
    model = Normed()
    with pytest.warns(UserWarning, match="running statistics") as caught:
        adgd_jax.minimize(normed_loss, model, **STEP)
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(UserWarning, match="running statistics") as caught:
        adgd_jax.sweep(normed_loss, model, optax.sgd, {"learning_rate": [0.1]}, **STEP)
    assert [warning.filename for warning in caught] == [__file__]
    model.eval()
    assert adgd_jax.minimize(normed_loss, model).value == pytest.approx(0, abs=1e-8)
