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


class Setting(NamedTuple):
    """What may change between an optimiser's runs. It is traced, so that they share one program.

    Attributes:
        steps: The length of the run.
        rate: A learning rate, which the tuning-free methods ignore.
        nesterov: Whether the moments are Nesterov's with b2 = 0.99, and not optax's defaults.
        schedule: Which of its schedules an optimiser takes, if it has several.
    """

    steps: int
    rate: float = 1.0
    nesterov: bool = False
    schedule: int = 0


class Entrant(NamedTuple):
    """An optimiser in the comparison.

    Attributes:
        build: Makes it from a setting.
        answer: The weights to score, from its last state and parameters.
    """

    build: Callable[[Setting], optax.GradientTransformation]
    answer: Callable[[optax.OptState, optax.Params], optax.Params] = lambda state, params: params


class Losses(NamedTuple):
    """The loss on the training examples before and after a run, and on those held out after it."""

    initial: float
    train: float
    held_out: float


def cosine(steps: int) -> optax.Schedule:
    """A cosine decay from 1 to zero. Unlike optax's, it takes a traced length."""
    return lambda count: (1 + jnp.cos(jnp.pi * count / steps)) / 2


def warmed_up(decay: Callable[[int], optax.Schedule], steps: int) -> optax.Schedule:
    """A linear warm-up to 1, and then ``decay`` over the remaining steps."""
    warmup = round(WARMUP_SHARE * steps)
    rest = decay(steps - warmup)
    return lambda count: jnp.where(count < warmup, (count + 1) / warmup, rest(count - warmup))


def adamw(setting: Setting, weight_decay: float = 0.0) -> optax.GradientTransformation:
    """AdamW with a warm-up and a cosine decay."""
    shape = warmed_up(cosine, setting.steps)

    def build(b2: float, nesterov: bool) -> optax.GradientTransformation:
        return optax.adamw(
            lambda count: setting.rate * shape(count),
            b2=b2,
            weight_decay=weight_decay,
            mask=matrices,
            nesterov=nesterov,
        )

    ours, default = build(0.99, True), build(0.999, False)
    return optax.GradientTransformation(
        default.init,
        lambda *args: jax.lax.cond(setting.nesterov, ours.update, default.update, *args),
    )


def matrices(params: optax.Params) -> chex.ArrayTree:
    """The usual mask for weight decay."""
    return jax.tree.map(lambda x: x.ndim > 1, params)


ADAM = Entrant(adamw)


def loss(task: Task, params: optax.Params, examples: Examples) -> jax.Array:
    """The mean loss on ``examples``."""
    predictions, _ = task.model.apply({"params": params}, examples.inputs, mutable=["batch_stats"])
    if jnp.issubdtype(examples.targets.dtype, jnp.integer):
        classes = jax.nn.one_hot(examples.targets, predictions.shape[-1])
        return optax.softmax_cross_entropy(predictions, classes).mean()
    return optax.squared_error(predictions, examples.targets).mean()


def run(task: Task, entrant: Entrant, setting: Setting, seed: int) -> Losses:
    """Trains once. The seed picks the batches, and the weights unless they are pretrained."""
    start = initial_params(task, seed)
    end = _train(task, entrant, setting, start, on_device(task).train, batches(task, seed))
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
    setting = Setting(task.steps, PRETRAINING_RATE)
    return _train(task, ADAM, setting, start, examples, batches(task, 0))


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
    setting: Setting,
    params: optax.Params,
    examples: Examples,
    rows: jax.Array,
) -> optax.Params:
    optimizer = entrant.build(setting)
    Carry = tuple[optax.OptState, optax.Params]

    def step(t: jax.Array, carry: Carry) -> Carry:
        state, params = carry
        grads = jax.grad(loss, 1)(task, params, jax.tree.map(lambda x: x[rows[t]], examples))
        updates, state = optimizer.update(grads, state, params)
        return state, optax.apply_updates(params, updates)

    return entrant.answer(
        *jax.lax.fori_loop(0, setting.steps, step, (optimizer.init(params), params))
    )
