"""Stochastic AdGD against SGD, Adam, Prodigy and DoG on neural networks.

ResNet-18 and DenseNet-121 train on CIFAR-10 for 200 epochs, which takes an accelerator. For a CPU
there are a small BatchNorm network (8 epochs on 10,000 images) and an MLP on scikit-learn's digits
(40 epochs). Each batch is spread over all the devices that JAX finds.

Run the same command again to go on from where it was stopped.
"""

import argparse
import shutil
from collections.abc import Sequence
from typing import NamedTuple

import jax

from experiments.harness import _cli
from experiments.harness._progress import progress
from experiments.networks import comparison, data, report
from experiments.networks.optimizers import CONTENDERS, PAPER, TUNED
from experiments.networks.training import Trainer


class Plan(NamedTuple):
    """What a model does unless the options say otherwise."""

    epochs: int
    train_size: int | None
    optimizers: Sequence[str]


_LARGE = Plan(200, None, [*PAPER, "adsgd-cosine"])
PLANS = {
    "resnet18": _LARGE,
    "densenet121": _LARGE,
    "small": Plan(8, 10_000, [*PAPER, *TUNED]),
    "mlp": Plan(40, None, [*PAPER, *TUNED]),
}
QUICK = Plan(6, 512, ["adsgd-1-0.02", "adsgd-cosine", "sgd", "adam"])


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the command."""
    parser = _cli.Parser("cifar", __doc__)
    count = {"type": _cli.positive_int, "metavar": "N"}
    options: dict[str, dict] = {
        "--model": {
            "nargs": "+",
            "choices": PLANS,
            "help": "what to train (default: resnet18 densenet121, or small if quick)",
        },
        "--optimizers": {
            "nargs": "+",
            "choices": [*CONTENDERS, "all"],
            "metavar": "NAME",
            "help": f"all, or any of {', '.join(CONTENDERS)}; the numbers are α and γ",
        },
        "--seeds": {**count, "default": 3, "help": "runs of each optimiser (default: 3)"},
        "--epochs": {**count, "help": "the length of a run, and of its schedule"},
        "--train-size": {**count, "help": "use only the first N training images"},
        "--test-size": {**count, "help": "use only the first N test images of CIFAR-10"},
        "--width": {**count, "help": "channels of the first layer (the paper's networks have 64)"},
        "--batch-size": {**count, "default": 128, "help": "over all devices (default: 128)"},
        "--checkpoint-every": {
            "type": _cli.positive_float,
            "default": 60.0,
            "metavar": "SECONDS",
            "help": "save at the end of an epoch once this time has passed (default: 60)",
        },
        "--restart": {"action": "store_true", "help": "discard these models' saved runs first"},
    }
    for flag, keywords in options.items():
        parser.add_argument(flag, **keywords)

    def experiment(options: argparse.Namespace) -> None:
        for model in options.model or (["small"] if options.quick else ["resnet18", "densenet121"]):
            _compare(model, options, parser)
        print(f"\nThe figures and their numbers are in {options.output}")

    parser.run(experiment, argv, x64=False)


def _compare(model: str, options: argparse.Namespace, parser: _cli.Parser) -> None:
    plan = QUICK if options.quick else PLANS[model]
    epochs, names = options.epochs or plan.epochs, options.optimizers or plan.optimizers
    images = _load(model, options.train_size or plan.train_size, options.test_size, options.quick)
    steps = epochs * (len(images.train.labels) // options.batch_size)
    if not steps:
        parser.error(f"a batch of {options.batch_size} is more than all the training images")
    folder = options.output / "checkpoints"
    trainer = Trainer(
        model, images, options.batch_size, folder, options.checkpoint_every, options.width
    )

    print(f"\n{model}, {trainer.parameter_count:,} parameters: {images.note}")
    devices = f"{jax.device_count()} {jax.default_backend()} device(s)"
    print(f"{epochs} epoch(s), batch {options.batch_size}, {options.seeds} seed(s), {devices}")
    if plan is _LARGE and not options.width and jax.default_backend() == "cpu":
        print("In full, this takes months on a CPU: --model small takes minutes.")
    if trainer.folder.exists():
        if options.restart:
            shutil.rmtree(trainer.folder)
        else:
            print(f"Going on from the runs in {trainer.folder}; --restart discards them.")
    print(flush=True)

    outcomes = {
        name: comparison.evaluate(trainer, name, range(options.seeds), epochs)
        for name in progress(list(CONTENDERS) if "all" in names else names, model)
    }
    report.write(options.output, model, outcomes, steps)


def _load(model: str, train_size: int | None, test_size: int | None, quick: bool) -> data.Data:
    if model == "mlp":
        return data.digits(train_size)
    return (
        data.generated(train_size) if quick and train_size else data.cifar10(train_size, test_size)
    )


if __name__ == "__main__":
    main()
