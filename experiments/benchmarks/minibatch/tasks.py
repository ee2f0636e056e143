"""The tasks. None can be fitted exactly, so that a ratio of final losses means something."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import flax.linen as nn

from experiments.benchmarks.minibatch import data, pretrained
from experiments.benchmarks.minibatch.models import (
    MLP,
    CharacterMLP,
    ConvNet,
    Linear,
    Recommender,
    Recurrent,
    Siren,
    Transformer,
)


class Task(NamedTuple):
    """A training run. The loss is the cross-entropy for integer targets, else the squared error.

    Attributes:
        model: The network.
        load: Gives its examples.
        batch: The examples in a step, drawn with replacement.
        steps: The length of the run.
        scored: How many examples of each part the final losses are taken over, at most.
        pretraining: The task whose trained weights this one starts from.
    """

    model: nn.Module
    load: Callable[[], data.Split]
    batch: int
    steps: int
    scored: int = 16_384
    pretraining: "Task | None" = None


_covtype = partial(data.table, "covtype100k", standardise=True)
_early_plays, _late_plays = (partial(data.text, 8, True, part) for part in ((0, 0.8), (0.8, 1)))

# The constants of `osgm_adam` were chosen on these.
DEVELOPMENT = {
    "mnist-mlp": Task(MLP((32, 32, 10)), data.mnist, 64, 3000),
    "cifar-mlp-short": Task(MLP((32, 10)), partial(data.cifar, 8), 1024, 300),
    "covtype-deep": Task(MLP((32, 32, 32, 32, 2)), _covtype, 256, 2000),
    "covtype-long": Task(MLP((32, 16, 2)), _covtype, 16, 30_000),
    "cifar-convnet": Task(ConvNet((8, 16)), partial(data.cifar, 16), 32, 1000, 4096),
    "transformer": Task(Transformer(32, 1), partial(data.text, 16), 16, 1000, 1024),
    "gru": Task(Recurrent(32), partial(data.text, 16), 16, 800, 1024),
    "movielens": Task(Recommender(8), data.movielens, 256, 4000),
    "autoencoder": Task(MLP((48, 8, 48, 196), "tanh"), data.mnist_pixels, 64, 2000),
    "covtype-raw": Task(Linear(2), partial(data.table, "covtype100k"), 128, 5000),
    "a9a-linear": Task(Linear(2), partial(data.table, "a9a"), 16, 600),
    "wide-transformer": Task(Transformer(96, 3), partial(data.text, 32), 8, 600, 512),
    "wide-mlp": Task(MLP((256, 256, 256, 10)), partial(data.cifar, 8), 64, 1200, 8192),
    "text-fine-tuning": Task(
        CharacterMLP(96),
        _late_plays,
        16,
        400,
        pretraining=Task(CharacterMLP(96), _early_plays, 256, 5000),
    ),
}
# These were set aside before any constant was chosen.
HELD_OUT = {
    "mnist-convnet": Task(ConvNet((8, 16)), data.mnist, 64, 600, 4096),
    "transformer-post-norm": Task(Transformer(24, 2, False), partial(data.text, 16), 32, 400, 1024),
    "text-mlp-long": Task(CharacterMLP(32), partial(data.text, 8, True), 32, 20_000),
    "movielens-mlp": Task(Recommender(8, 16), data.movielens, 1024, 1000),
    "housing-raw": Task(Linear(1), partial(data.table, "housing"), 32, 10_000),
    "mnist-fine-tuning": Task(
        MLP((64, 32, 10)),
        partial(data.mnist, (-3, 3)),
        32,
        300,
        pretraining=Task(MLP((64, 32, 10)), data.mnist, 128, 4000),
    ),
}
# Runs whose weights must stay small, or near where they are. They too guided the constants.
DELICATE = {
    "siren": Task(Siren((64, 64, 64)), data.photograph, 256, 2000),
    "minilm": Task(pretrained.Top(), pretrained.passages, 8, 200, 600),
    "minilm-lora": Task(pretrained.Top(8), pretrained.passages, 8, 200, 600),
}
QUICK = {"digits": Task(MLP((8, 10)), data.digits, 32, 300)}
