"""Keeps the peers' runs on disk, and compares every optimiser with tuned Adam."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.stats

from experiments.benchmarks.minibatch import peers, training
from experiments.benchmarks.minibatch.tasks import Task
from experiments.benchmarks.minibatch.training import Entrant, Losses
from experiments.datasets import DataError

Row = dict[str, object]


class Store:
    """The finished runs, in a JSON file that is rewritten after each."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self.runs = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
        except ValueError as error:
            raise DataError(f"{path}: damaged ({error}): run again with --restart") from error

    def run(self, label: str, task: Task, entrant: Entrant, rate: float, seed: int) -> Losses:
        """`training.run`, unless it has been run under this label before."""
        key = f"{label}/{rate}/{seed}"
        if key not in self.runs:
            self.runs[key] = training.run(task, entrant, rate, seed)
            draft = self.path.with_suffix(".part")
            draft.write_text(json.dumps(self.runs), encoding="utf-8")
            draft.replace(self.path)
        return Losses(*self.runs[key])


class Comparison(NamedTuple):
    """One task's runs, a list over the seeds for Adam at its best rate and for each other."""

    rate: float
    adam: list[Losses]
    others: dict[str, list[Losses]]

    def ratios(self, part: str) -> dict[str, float]:
        """Each optimiser's mean loss over Adam's, on the ``part`` "train" or "held_out"."""
        return {
            name: _mean(runs, part) / _mean(self.adam, part) for name, runs in self.others.items()
        }


def _mean(runs: Sequence[Losses], part: str) -> float:
    mean = np.mean([getattr(run, part) for run in runs])
    return float(mean if np.isfinite(mean) else np.inf)


def compare(
    name: str, task: Task, ours: Mapping[str, Entrant], seeds: Sequence[int], store: Store
) -> Comparison:
    """Runs ``ours`` afresh, and those of the peers' runs that ``store`` lacks."""

    def adam(rate: float, seed: int) -> Losses:
        return store.run(f"{name}/Adam", task, training.ADAM, rate, seed)

    rate = peers.best_rate(lambda rate, seed: adam(rate, seed).train, seeds)
    others = {key: [training.run(task, ours[key], 1.0, seed) for seed in seeds] for key in ours}
    for key, peer in peers.TUNING_FREE.items():
        others[key] = [store.run(f"{name}/{key}", task, peer, 1.0, seed) for seed in seeds]
    return Comparison(rate, [adam(rate, seed) for seed in seeds], others)


def by_task(comparisons: Mapping[str, Comparison], part: str) -> list[Row]:
    """A row for each task: Adam's rate and loss, and the others' losses over it."""
    return [
        {"task": name, "Adam's rate": f"{one.rate:.2g}", "Adam's loss": _mean(one.adam, part)}
        | one.ratios(part)
        for name, one in comparisons.items()
    ]


def summary(comparisons: Sequence[Comparison]) -> list[Row]:
    """A row for each optimiser. A run has diverged if it ends above its initial loss, or at NaN."""
    rows: list[Row] = []
    for name in comparisons[0].others:
        train, held_out = (
            [c.ratios(part)[name] for c in comparisons] for part in ("train", "held_out")
        )
        runs = [run for one in comparisons for run in one.others[name]]
        rows.append(
            {
                "optimiser": name,
                "training loss": float(scipy.stats.gmean(train)),
                "worst task": max(train),
                "validation loss": float(scipy.stats.gmean(held_out)),
                "runs diverged": sum(not run.train <= run.initial for run in runs),
            }
        )
    return rows
