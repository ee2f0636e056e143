"""Runs a contender over several seeds, at its best rate if that is to be swept."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from experiments.networks.checkpoints import History
from experiments.networks.optimizers import CONTENDERS, Contender
from experiments.networks.training import Trainer

# A sweep that has not found a peak after this many rates gives up.
_MOST_RATES = 9


class Outcome(NamedTuple):
    """How a contender did.

    Attributes:
        contender: The contender, with the rate that was chosen.
        curves: The fields of `Trainer.run`'s history, each with a row for a seed.
        sweep: The mean final accuracy at each rate that was tried.
    """

    contender: Contender
    curves: dict[str, np.ndarray]
    sweep: dict[float, float]

    @property
    def accuracies(self) -> np.ndarray:
        """The final test accuracy of each seed."""
        return self.curves["accuracy"][:, -1]

    def accuracy_within(self, gradients: int) -> float:
        """The mean accuracy after the last epoch that ``gradients`` pay for; NaN if none."""
        epochs = np.sum(self.curves["gradients"][0] <= gradients)
        return self.curves["accuracy"][:, epochs - 1].mean() if epochs else np.nan


def evaluate(trainer: Trainer, name: str, seeds: Sequence[int], epochs: int) -> Outcome:
    """Trains the contender ``name`` once for each seed, and for each rate of its sweep."""
    contender = CONTENDERS[name]
    if contender.halved:
        epochs = max(epochs // 2, 1)
    if not contender.swept:
        return _over_seeds(trainer, name, contender, seeds, epochs)

    outcomes = {}

    def accuracy(rate: float) -> float:
        at_rate = dataclasses.replace(contender, settings={"rate": rate})
        outcomes[rate] = _over_seeds(trainer, name, at_rate, seeds, epochs)
        return float(outcomes[rate].accuracies.mean())

    sweep = climb(accuracy, contender.settings["rate"])
    return outcomes[max(sweep, key=sweep.__getitem__)]._replace(sweep=sweep)


def climb(score: Callable[[float], float], start: float) -> dict[float, float]:
    """The scores of rates a factor of 2 apart, from ``start`` until the best has two neighbours."""
    scores = {start: score(start)}
    while len(scores) < _MOST_RATES:
        best = max(scores, key=scores.__getitem__)
        untried = [rate for rate in (best / 2, best * 2) if rate not in scores]
        if not untried:
            break
        scores[untried[0]] = score(untried[0])
    return dict(sorted(scores.items()))


def _over_seeds(
    trainer: Trainer, name: str, contender: Contender, seeds: Sequence[int], epochs: int
) -> Outcome:
    def run(seed: int) -> History:
        rate = f", rate {contender.settings['rate']:g}" if contender.swept else ""
        title = f"{contender.label}{rate}, seed {seed}"
        with tqdm(desc=title, total=epochs, unit="epoch", leave=False, disable=None) as bar:

            def report(history: History) -> None:
                bar.set_postfix(accuracy=history["accuracy"][-1], refresh=False)
                bar.update(len(history["accuracy"]) - bar.n)

            return trainer.run(name, contender, seed, epochs, report)

    histories = [run(seed) for seed in seeds]
    curves = {key: np.array([history[key] for history in histories]) for key in histories[0]}
    return Outcome(contender, curves, {})
