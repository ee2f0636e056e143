"""Trains one model with one optimiser, with each batch spread over all the devices."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from chex import ArrayTree, Numeric
from flax import nnx
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from experiments.networks.checkpoints import Checkpoints, History
from experiments.networks.data import Data, Split, batches, standardize
from experiments.networks.models import MODELS
from experiments.networks.optimizers import SCHEDULES, Contender, Family

_TEST_BATCH = 500


class TrainState(NamedTuple):
    """The model's parameters, BatchNorm's statistics and the optimiser's state."""

    params: ArrayTree
    stats: ArrayTree
    opt_state: optax.OptState


class Trainer:
    """Trains the model named ``model`` on ``data``, reusing compiled steps between runs.

    Args:
        model: A key of `MODELS`.
        data: What to train and test on.
        batch_size: The images in a step, over all the devices.
        folder: Where the runs keep their checkpoints.
        interval: The least number of seconds between two checkpoints.
        width: The width of the first layer, if not the model's own.
    """

    def __init__(
        self,
        model: str,
        data: Data,
        batch_size: int,
        folder: Path,
        interval: float,
        width: int | None = None,
    ) -> None:
        self.data, self.batch_size = data, batch_size
        name = f"{model}-width-{width}" if width else model
        sizes = f"{len(data.train.labels)}-{len(data.test.labels)}"
        self.folder = folder / f"{name}-{data.name}-{sizes}-batch-{batch_size}"
        self._interval = interval
        self._build = functools.partial(MODELS[model], width=width) if width else MODELS[model]
        mesh = Mesh(jax.devices(), ("batch",))
        self._everywhere = NamedSharding(mesh, PartitionSpec())
        self._by_row = NamedSharding(mesh, PartitionSpec("batch"))

        outline = nnx.eval_shape(lambda: self._build(nnx.Rngs(0)))
        self.parameter_count = sum(x.size for x in jax.tree.leaves(_arrays(outline, nnx.Param)))
        self._training_graph = nnx.graphdef(outline)
        outline.eval()
        self._testing_graph = nnx.graphdef(outline)

        jit = functools.partial(
            jax.jit, in_shardings=self._everywhere, out_shardings=self._everywhere
        )
        self.step = jit(self._step, static_argnames="family", donate_argnames="state")
        self._count_correct = jit(self._correct)

    def init(self, contender: Contender, seed: int) -> TrainState:
        """The state before the first step, on every device."""
        model = self._build(nnx.Rngs(seed))
        params, stats = _arrays(model, nnx.Param), _arrays(model, nnx.BatchStat)
        opt_state = contender.family(1.0, **contender.settings).init(params)
        # Copies, since some optimisers keep the very arrays of params, and a step donates both.
        state = jax.tree.map(np.array, TrainState(params, stats, opt_state))
        return jax.device_put(state, self._everywhere)

    def run(
        self,
        name: str,
        contender: Contender,
        seed: int,
        epochs: int,
        report: Callable[[History], None] = lambda history: None,
    ) -> History:
        """Trains, or goes on from a checkpoint, and calls ``report`` after each epoch.

        Returns:
            For each epoch: the test ``accuracy`` in percent, the mean training ``loss``, the
            median ``step_size`` ‖update‖/‖gradient‖, and the ``gradients`` so far.
        """
        settings = [f"{key}-{value:g}" for key, value in contender.settings.items()]
        folder = self.folder / "-".join([name, *settings, f"epochs-{epochs}-seed-{seed}"])
        checkpoints = Checkpoints(folder, self._interval)
        if (history := checkpoints.finished()) is not None:
            return history
        history = {"accuracy": [], "loss": [], "step_size": [], "gradients": []}
        state, history = checkpoints.restore(self.init(contender, seed), history)

        steps = len(self.data.train.labels) // self.batch_size
        done = np.arange(epochs * steps).reshape(epochs, steps) / (epochs * steps)
        factors = np.asarray(SCHEDULES[contender.schedule](done), np.float32)
        for epoch in range(len(history["loss"]), epochs):
            rows = []
            stream = batches(self.data.train, self.batch_size, seed, epoch)
            for batch, factor in zip(stream, factors[epoch], strict=True):
                state, row = self.step(state, batch, contender.family, factor, contender.settings)
                rows.append(row)
            losses, step_sizes = np.transpose(jax.device_get(rows))
            extra_gradients = optax.tree.get(state.opt_state, "grad_evals", 0)
            history["accuracy"].append(self.accuracy(state))
            history["loss"].append(float(np.mean(losses)))
            history["step_size"].append(float(np.median(step_sizes)))
            history["gradients"].append((epoch + 1) * steps + int(extra_gradients))
            checkpoints.save(epoch + 1, state, history)
            report(history)
        checkpoints.finish(history)
        return history

    def accuracy(self, state: TrainState) -> float:
        """The percentage of the test set that is classified correctly."""
        inputs, labels = self.data.test
        parts = (slice(start, start + _TEST_BATCH) for start in range(0, len(labels), _TEST_BATCH))
        counts = [
            self._count_correct(state.params, state.stats, Split(inputs[part], labels[part]))
            for part in parts
        ]
        return 100 * int(sum(jax.device_get(counts))) / len(labels)

    def _spread(self, batch: Split) -> tuple[jax.Array, jax.Array]:
        """Shards a batch. Unlike ``device_put``, this takes any number of rows."""
        inputs, labels = jax.lax.with_sharding_constraint(batch, self._by_row)
        return standardize(inputs), labels

    def _step(
        self, state: TrainState, batch: Split, family: Family, factor: Numeric, settings: ArrayTree
    ) -> tuple[TrainState, jax.Array]:
        inputs, labels = self._spread(batch)

        def loss_and_stats(params: ArrayTree) -> tuple[jax.Array, ArrayTree]:
            model = nnx.merge(self._training_graph, params, state.stats)
            losses = optax.softmax_cross_entropy_with_integer_labels(model(inputs), labels)
            return losses.mean(), _arrays(model, nnx.BatchStat)

        (loss, stats), grads = jax.value_and_grad(loss_and_stats, has_aux=True)(state.params)
        optimizer = optax.with_extra_args_support(family(factor, **settings))
        updates, opt_state = optimizer.update(
            grads,
            state.opt_state,
            state.params,
            grad=grads,
            value_fn=lambda params: loss_and_stats(params)[0],
        )
        params = optax.apply_updates(state.params, updates)
        step_size = optax.tree.norm(updates) / optax.tree.norm(grads)
        return TrainState(params, stats, opt_state), jnp.stack([loss, step_size])

    def _correct(self, params: ArrayTree, stats: ArrayTree, batch: Split) -> jax.Array:
        inputs, labels = self._spread(batch)
        logits = nnx.merge(self._testing_graph, params, stats)(inputs)
        return jnp.sum(logits.argmax(axis=-1) == labels)


def _arrays(model: nnx.Module, kind: type[nnx.Variable]) -> ArrayTree:
    """The variables of one kind, as nested dicts of arrays."""
    return nnx.to_pure_dict(nnx.state(model, kind))
