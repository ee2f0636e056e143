"""Trains a task with an optimiser, in one compiled loop."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.benchmarks.minibatch.data import Examples, Split
from experiments.benchmarks.minibatch.tasks import Task

PRETRAINING_RATE = 0.01
WARMUP_SHARE = 0.05


class Entrant(NamedTuple):
    """An optimiser in the comparison.

    Attributes:
        build: Makes it from the number of steps and a learning rate, which most ignore.
        answer: The weights to score, from its last state and parameters.
    """

    build: Callable[[int, chex.Numeric], optax.GradientTransformation]
    answer: Callable[[optax.OptState, optax.Params], optax.Params] = lambda state, params: params


class Losses(NamedTuple):
    """The loss on the training examples before and after a run, and on those held out after it."""

    initial: float
    train: float
    held_out: float


def warmup_cosine(steps: int, peak: chex.Numeric = 1.0) -> optax.Schedule:
    """A linear warm-up, then a cosine decay to zero."""
    shape = optax.warmup_cosine_decay_schedule(0.0, 1.0, round(WARMUP_SHARE * steps), steps)
    return lambda count: peak * shape(count)


ADAM = Entrant(lambda steps, rate: optax.adam(warmup_cosine(steps, rate)))


def loss(task: Task, params: optax.Params, examples: Examples) -> jax.Array:
    """The mean loss on ``examples``."""
    predictions, _ = task.model.apply({"params": params}, examples.inputs, mutable=["batch_stats"])
    if jnp.issubdtype(examples.targets.dtype, jnp.integer):
        classes = jax.nn.one_hot(examples.targets, predictions.shape[-1])
        return optax.softmax_cross_entropy(predictions, classes).mean()
    return optax.squared_error(predictions, examples.targets).mean()


def run(task: Task, entrant: Entrant, rate: float, seed: int) -> Losses:
    """Trains once. The seed picks the batches, and the weights unless they are pretrained."""
    start = initial_params(task, seed)
    end = _train(task, entrant, rate, start, on_device(task).train, batches(task, seed))
    return Losses(score(task, start)[0], *score(task, end))


def score(task: Task, params: optax.Params) -> tuple[float, float]:
    """The loss on the training examples and on those held out."""
    train, held_out = (float(_score(task, params, part)) for part in on_device(task))
    return train, held_out


@functools.cache
def on_device(task: Task) -> Split:
    """The task's examples, as JAX arrays."""
    return jax.device_put(task.load())


def batches(task: Task, seed: int) -> np.ndarray:
    """The rows that each step trains on."""
    rows = len(on_device(task).train.inputs)
    return np.random.default_rng(seed).integers(rows, size=(task.steps, task.batch), dtype=np.int32)


def initial_params(task: Task, seed: int) -> optax.Params:
    """The weights that a run starts from."""
    if task.pretraining:
        return _pretrained(task.pretraining)
    return _init(task, seed, on_device(task).train)


@functools.cache
def _pretrained(task: Task) -> optax.Params:
    start, examples = initial_params(task, 0), on_device(task).train
    return _train(task, ADAM, PRETRAINING_RATE, start, examples, batches(task, 0))


@jax.jit(static_argnums=0)
def _init(task: Task, seed: int, examples: Examples) -> optax.Params:
    return task.model.init(jax.random.key(seed), examples.inputs[:1])["params"]


@jax.jit(static_argnums=0)
def _score(task: Task, params: optax.Params, examples: Examples) -> jax.Array:
    return loss(task, params, jax.tree.map(lambda x: x[: task.scored], examples))


@jax.jit(static_argnums=(0, 1))
def _train(
    task: Task,
    entrant: Entrant,
    rate: float,
    params: optax.Params,
    examples: Examples,
    rows: jax.Array,
) -> optax.Params:
    optimizer = entrant.build(task.steps, rate)
    Carry = tuple[optax.OptState, optax.Params]

    def step(carry: Carry, chosen: jax.Array) -> tuple[Carry, None]:
        state, params = carry
        grads = jax.grad(loss, 1)(task, params, jax.tree.map(lambda x: x[chosen], examples))
        updates, state = optimizer.update(grads, state, params)
        return (state, optax.apply_updates(params, updates)), None

    return entrant.answer(*jax.lax.scan(step, (optimizer.init(params), params), rows)[0])
