"""Keeps finished runs on disk, and compares every optimiser with tuned Adam."""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.stats

from experiments.benchmarks.minibatch import peers, training
from experiments.benchmarks.minibatch.tasks import Task
from experiments.benchmarks.minibatch.training import Entrant, Losses, Setting
from experiments.datasets import DataError

Row = dict[str, object]

_LABELS = {
    training.ADAM: "Adam",
    peers.OURS: "ours",
    peers.AVERAGED: "ours averaged",
    peers.UNLEARNED: "ours unlearned",
    peers.PRODIGY: "Prodigy",
    peers.SCHEDULE_FREE: "Schedule-Free",
}


class Store:
    """The finished runs. The peers' are kept in a JSON file; ours change with the code."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.ours: dict[str, list[float]] = {}
        try:
            self.runs = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
        except ValueError as error:
            raise DataError(f"{path}: damaged ({error}): run again with --restart") from error

    def run(self, key: str, train: Callable[[], Sequence[float]], is_peer: bool) -> list[float]:
        """What ``train`` returns, unless it has been run under this key before."""
        if not is_peer:
            if key not in self.ours:
                self.ours[key] = list(train())
            return self.ours[key]
        if key not in self.runs:
            self.runs[key] = list(train())
            draft = self.path.with_suffix(".part")
            draft.write_text(json.dumps(self.runs), encoding="utf-8")
            draft.replace(self.path)
        return self.runs[key]


class Comparison(NamedTuple):
    """One task's runs, a list over the seeds for Adam at its best and for each other."""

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
    name: str,
    task: Task,
    seeds: Sequence[int],
    store: Store,
    share: float = 1,
    ablate: bool = False,
    brief: bool = False,
) -> Comparison:
    """The runs that are stopped at this ``share`` of the task's steps.

    Each peer gets the better of two choices of moments. Only the whole run has every peer,
    and not if it is ``brief``.
    """
    steps = round(share * task.steps)

    def run(entrant: Entrant, setting: Setting, seed: int) -> Losses:
        key = "/".join(map(str, (name, _LABELS[entrant], *setting, seed)))
        is_peer = entrant not in (peers.OURS, peers.AVERAGED, peers.UNLEARNED)
        return Losses(*store.run(key, lambda: training.run(task, entrant, setting, seed), is_peer))

    def runs(
        entrant: Entrant, rate: float = 1.0, nesterov: bool = False, schedule: int = 0
    ) -> list[Losses]:
        return [run(entrant, Setting(steps, rate, nesterov, schedule), seed) for seed in seeds]

    def tuned(entrant: Entrant, nesterov: bool) -> tuple[float, list[Losses]]:
        rate = peers.best_rate(
            lambda rate, seed: run(entrant, Setting(steps, rate, nesterov), seed).train, seeds
        )
        return rate, runs(entrant, rate, nesterov)

    def best(entrant: Entrant, *schedules: int) -> list[Losses]:
        choices = (runs(entrant, 1.0, n, s) for n in (False, True) for s in schedules)
        return min(choices, key=lambda choice: _mean(choice, "train"))

    adams = [tuned(training.ADAM, nesterov) for nesterov in (False, True)]
    others = {"osgm_adam()": runs(peers.OURS), "osgm_adam, averaged": runs(peers.AVERAGED)}
    if share == 1 and not brief:
        others |= {
            "osgm_adam, cosine": runs(peers.OURS, 1.0, False, peers.COSINE),
            "Adam, default moments": adams[0][1],
            "Prodigy, decay": best(peers.PRODIGY, peers.COSINE, peers.LINEAR),
            "Prodigy, no decay": best(peers.PRODIGY, peers.CONSTANT),
            "Schedule-Free": best(peers.SCHEDULE_FREE, peers.CONSTANT),
        }
    if share == 1 and ablate:
        others["rates at their ceilings"] = runs(peers.UNLEARNED, 0.0)
        others["one tuned rate"] = tuned(peers.UNLEARNED, False)[1]
    return Comparison(*min(adams, key=lambda adam: _mean(adam[1], "train")), others)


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
