"""A second solve answers for the data as they are now, wherever the loss finds them."""

import collections
import dataclasses
import functools
import logging
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse

import adgd_jax
from adgd_jax.solver import compilation, tracing


def read(fun, *args):
    """``fun(0, *args)``, through the cache and the trace of a solve but without its loop."""
    return float(compilation.call(_evaluate, {"fun": fun}, {"x": 0.0, "args": args}))


def _evaluate(*, fun, x, args):
    return tracing.trace(lambda x: fun(x, *args), x, None, False).loss(x)


class Model:
    def __init__(self):
        self.y = np.ones(1, np.float32)
        self.unpicklable = threading.Lock(), logging.getLogger(__name__), self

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
        lambda model: lambda x: model.jitted(x),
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
def test_an_object_is_traced_again_only_when_it_has_changed(make, get, put):
    data, traces = make(), []

    def passed(x, data):
        traces.append(None)
        return x + get(data)

    def closed(x):
        return x + get(data)

    assert read(closed) == read(passed, data) == read(passed, data) == 1
    assert len(traces) == 1
    put(data)
    assert read(closed) == read(passed, data) == 2


def test_a_rebound_variable_of_a_closure_is_seen():
    def fun(x):
        return x + y

    y = 1.0
    assert read(fun) == 1
    y = 2.0
    assert read(fun) == 2


def test_new_shapes_are_traced_with_the_objects_of_this_call():
    def fun(x, z, y):
        return x + jnp.sum(z * y)

    old = np.ones(1, np.float32)
    assert read(functools.partial(fun, y=old), jnp.ones(1)) == 1
    old[:] = 5
    equal = functools.partial(fun, y=np.ones(1, np.float32))
    assert read(equal, jnp.ones(2)) == 2
    assert jax.jit(lambda z: compilation.call(_evaluate, {"fun": equal}, {"x": 0.0, "args": (z,)}))(
        jnp.ones(1)
    ) == pytest.approx(1)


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
