"""A second solve answers for the data as they are now, wherever the loss finds them."""

import collections
import dataclasses
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse

import adgd_jax


def read(fun, *args):
    """``fun(0, *args)``, as a solve sees it."""
    return float(adgd_jax.minimize(fun, 0.0, args=args, tol=0.0, max_steps=0).value)


class Model:
    def __init__(self):
        self.y = np.ones(1, np.float32)

    def loss(self, x):
        return jnp.sum(x + self.y)

    __call__ = loss

    @functools.partial(jax.jit, static_argnums=0)
    def jitted(self, x):
        return self.loss(x)

    def pull(self, x):
        return jnp.sum((x - self.y) ** 2)

    def project(self, x, step_size):
        return jnp.minimum(x, self.y[0])


@dataclasses.dataclass
class Data:
    y: float = 1.0


@dataclasses.dataclass(slots=True, unsafe_hash=True)
class Slots:
    y: float = 1.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Node:
    data: Data = dataclasses.field(metadata={"static": True})


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize(
    "fun_of",
    [
        lambda model: model,
        lambda model: model.loss,
        lambda model: model.jitted,
        lambda model: jax.jit(model.loss),
        lambda model: jax.checkpoint(model.loss),
        lambda model: functools.partial(Model.loss, model),
        lambda model: lambda x, model=model: model.loss(x),
    ],
)
def test_a_changed_attribute_is_seen(fun_of, in_place):
    model = Model()
    fun = fun_of(model)
    for y in (1.0, 2.0, 1.0):
        if in_place:
            model.y[:] = y
        else:
            model.y = jnp.array([y])
        assert read(fun) == read(fun_of(model)) == y


@pytest.mark.parametrize(
    ("make", "get", "put"),
    [
        (Data, lambda d: d.y, lambda d: setattr(d, "y", 2.0)),
        (Slots, lambda d: d.y, lambda d: setattr(d, "y", 2.0)),
        (lambda: types.SimpleNamespace(y=1.0), lambda d: d.y, lambda d: setattr(d, "y", 2.0)),
        (lambda: type("Config", (), {"y": 1.0}), lambda d: d.y, lambda d: setattr(d, "y", 2.0)),
        (lambda: Node(Data()), lambda d: d.data.y, lambda d: setattr(d.data, "y", 2.0)),
        (lambda: collections.deque([1.0]), lambda d: d[-1], lambda d: d.append(2.0)),
        (lambda: collections.OrderedDict(y=1.0), lambda d: d["y"], lambda d: d.update(y=2.0)),
        (lambda: bytearray([1]), lambda d: d[-1], lambda d: d.append(2)),
        (lambda: scipy.sparse.eye(1).tocsr(), lambda d: d[0, 0], lambda d: d.data.fill(2)),
        (
            lambda: pd.DataFrame({"y": [1.0], "name": ["a"]}),
            lambda d: d["y"].values[0],
            lambda d: d.loc.__setitem__((0, "y"), 2.0),
        ),
        (lambda: pd.Series([1.0]), lambda d: d.values[0], lambda d: d.iloc.__setitem__(0, 2.0)),
    ],
)
def test_a_changed_object_is_seen_in_args_and_in_a_closure(make, get, put):
    data = make()

    def passed(x, data):
        return x + get(data)

    def closed(x):
        return x + get(data)

    assert read(closed) == read(passed, data) == 1
    put(data)
    assert read(closed) == read(passed, data) == 2


def test_a_rebound_variable_of_a_closure_is_seen():
    def fun(x):
        return x + y

    y = 1.0
    assert read(fun) == 1
    y = 2.0
    assert read(fun) == 2


def test_minimize_sweep_and_a_custom_operator_answer_for_new_data():
    model = Model()
    below = adgd_jax.prox.custom(jax.jit(model.project))

    def far(x):
        return (x - 9) ** 2

    for y in (1.0, 2.0):
        model.y = np.float32([y])
        assert adgd_jax.minimize(model.pull, 0.0, optax.sgd(0.5), tol=0.0).params == y
        runs = adgd_jax.sweep(model.pull, 0.0, optax.sgd, {"learning_rate": [0.5]}, tol=0.0)
        assert runs.results.params == y
        assert adgd_jax.minimize(far, 0.0, adgd_jax.adproxgd(below), tol=0.0).params == y


SETTING = 1.0


def reads_a_global(x):
    return jnp.sum((x - SETTING) ** 2)


@pytest.mark.parametrize("wrap", [float, np.atleast_1d, jnp.asarray])
@pytest.mark.parametrize(
    "fun",
    [
        reads_a_global,
        jax.jit(reads_a_global),
        lambda x: jax.lax.map(reads_a_global, x[None])[0],
        lambda x: jax.lax.cond(x < 9, reads_a_global, reads_a_global, x),
    ],
    ids=["plain", "jitted", "map", "cond"],
)
def test_a_changed_global_is_seen(fun, wrap, monkeypatch):
    for value in (1.0, 2.0):
        monkeypatch.setitem(globals(), "SETTING", wrap(value))
        assert adgd_jax.minimize(fun, 0.0).params == pytest.approx(value)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda f: lambda x: jax.lax.cond(x < 9, f, f, x),
        lambda f: lambda x: jax.lax.scan(lambda x, _: (f(x), None), x, length=1)[0],
        lambda f: jax.jit(f).__call__,
        jax.checkpoint,
    ],
    ids=["cond", "scan", "jit", "checkpoint"],
)
@pytest.mark.parametrize("kind", [float, np.atleast_1d])
def test_data_within_control_flow_tell_losses_apart(wrap, kind):
    for y in (1.0, 2.0):
        data = kind(y)
        assert read(wrap(lambda x, data=data: jnp.sum(x + data))) == y


def test_a_changed_rule_for_the_derivative_is_seen():
    def with_slope(slope):
        fun = jax.custom_jvp(lambda x: x)
        fun.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        return fun

    for slope in (1.0, 2.0):
        assert adgd_jax.minimize(with_slope(slope), 0.0, tol=0.0, max_steps=0).residual == slope
