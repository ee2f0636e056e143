"""Networks of a real size against tuned AdamW, by validation loss, with one seed."""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

import adgd_jax
from experiments.benchmarks.minibatch import data, peers, training
from experiments.benchmarks.minibatch.data import Examples
from experiments.benchmarks.minibatch.models import ResNet, Transformer
from experiments.benchmarks.minibatch.results import Row, Store
from experiments.benchmarks.minibatch.tasks import Task
from experiments.benchmarks.minibatch.training import Entrant, Setting

WEIGHT_DECAY = 0.1
CHUNK = 100  # The examples that are scored at once.

TASKS = {
    "shakespeare": Task(Transformer(160, 4), functools.partial(data.text, 32), 12, 800, 1000),
    "cifar-resnet": Task(ResNet((32, 64, 128)), functools.partial(data.cifar, 32), 32, 800, 2000),
}
QUICK = {"digits": Task(ResNet((4,)), data.digit_images, 16, 60, 300)}

ADAMW = Entrant(lambda setting: training.adamw(setting, WEIGHT_DECAY))
OURS = Entrant(
    lambda setting: adgd_jax.osgm_adam(
        peers.schedule(setting), weight_decay=WEIGHT_DECAY, mask=training.matrices
    )
)


class _Run(NamedTuple):
    params: optax.Params
    statistics: chex.ArrayTree
    state: optax.OptState


def _loss(logits: jax.Array, labels: chex.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels.astype(int)).mean()


@jax.jit(static_argnums=(0, 1), donate_argnums=3)
def _step(task: Task, entrant: Entrant, setting: Setting, run: _Run, batch: Examples) -> _Run:
    def loss(params: optax.Params) -> tuple[jax.Array, chex.ArrayTree]:
        variables = {"params": params, **run.statistics}
        logits, statistics = task.model.apply(variables, batch.inputs, mutable=["batch_stats"])
        return _loss(logits, batch.targets), statistics

    grads, statistics = jax.grad(loss, has_aux=True)(run.params)
    updates, state = entrant.build(setting).update(grads, run.state, run.params)
    return _Run(optax.apply_updates(run.params, updates), statistics, state)


@jax.jit(static_argnums=(0, 1))
def _start(task: Task, entrant: Entrant, setting: Setting, inputs: jax.Array) -> _Run:
    variables = dict(task.model.init(jax.random.key(0), inputs))
    params = variables.pop("params")
    return _Run(params, variables, entrant.build(setting).init(params))


@jax.jit(static_argnums=0)
def _score(task: Task, variables: chex.ArrayTree, batch: Examples) -> tuple[jax.Array, jax.Array]:
    logits = jnp.asarray(task.model.apply(variables, batch.inputs))
    return _loss(logits, batch.targets), jnp.mean(logits.argmax(-1) == batch.targets)


def train(task: Task, entrant: Entrant, setting: Setting) -> list[float]:
    """The validation loss and accuracy, with BatchNorm's running statistics, and the size."""
    examples, held_out = task.load()
    run = _start(task, entrant, setting, examples.inputs[:1])
    batches = np.random.default_rng(0).integers(
        len(examples.inputs), size=(setting.steps, task.batch)
    )
    for rows in batches:
        run = _step(task, entrant, setting, run, Examples(*(x[rows] for x in examples)))
    variables = {"params": run.params, **run.statistics}
    scores = [
        _score(task, variables, Examples(*(x[i : i + CHUNK] for x in held_out)))
        for i in range(0, task.scored, CHUNK)
    ]
    return [*np.mean(scores, axis=0).tolist(), optax.tree.size(run.params)]


def compare(name: str, task: Task, steps: int, store: Store) -> list[Row]:
    """A row for each run. AdamW's rate is swept with Nesterov's moments, then tried without."""
    found: dict[str, list[float]] = {}

    def run(label: str, entrant: Entrant, setting: Setting) -> float:
        key = "/".join(map(str, (name, "ours" if entrant is OURS else "AdamW", *setting)))
        found[label] = store.run(key, lambda: train(task, entrant, setting), entrant is ADAMW)
        return found[label][0]

    def adamw(rate: float, nesterov: bool) -> float:
        label = f"AdamW, {rate:.2g}, {'Nesterov' if nesterov else 'default'} moments"
        return run(label, ADAMW, Setting(steps, rate, nesterov))

    rate = peers.best_rate(lambda rate, _: adamw(rate, True), [0], margin=1)
    best = min(adamw(rate, True), adamw(rate, False))
    run("osgm_adam, no schedule", OURS, Setting(steps))
    run("osgm_adam, cosine", OURS, Setting(steps, schedule=peers.COSINE))
    return [
        {
            "optimiser": label,
            "parameters": size,
            "validation loss": loss,
            "over AdamW's best": loss / best,
            "accuracy": accuracy,
        }
        for label, (loss, accuracy, size) in sorted(found.items())
    ]
