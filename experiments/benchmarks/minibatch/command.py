"""Trains networks with osgm_adam, tuned Adam and optax's tuning-free optimisers.

Its parts are "held-out", "development" and "delicate" (fine-tuning and a SIREN), small tasks scored
by their final loss over that of Adam at its best; "stress", runs that can collapse; "large", two
networks of a real size; and "time", that of an update. The peers' runs are kept in the output
folder and are not repeated.
"""

import argparse
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import optax

import adgd_jax
from experiments.benchmarks.minibatch import large, results, stress, tasks, training, update_time
from experiments.benchmarks.minibatch.tasks import Task
from experiments.harness import _cli
from experiments.harness._progress import progress
from experiments.harness._report import Report

T = TypeVar("T")

STOPS = {"a quarter": 0.25, "half": 0.5}
Builds = dict[str, Callable[[int], optax.GradientTransformation]]
OURS: Builds = {
    "osgm_adam()": lambda steps: adgd_jax.osgm_adam(),
    "osgm_adam, averaged": lambda steps: adgd_jax.osgm_adam(average=True),
}
STRESSED: Builds = OURS | {
    "Adam, 0.01": lambda steps: optax.adam(0.01),
    "Prodigy, cosine": lambda steps: optax.contrib.prodigy(training.cosine(steps)),
}


def _chosen(
    options: argparse.Namespace, group: Mapping[str, T], quick: Mapping[str, T]
) -> dict[str, T]:
    group = quick if options.quick else group
    return {name: task for name, task in group.items() if name in (options.tasks or group)}


def _store(options: argparse.Namespace) -> results.Store:
    return results.Store(options.output / "peers.json")


def losses(
    title: str, group: Mapping[str, Task], options: argparse.Namespace, report: Report
) -> None:
    """Reports a group of small tasks, run to the end and stopped early."""
    if not (group := _chosen(options, group, tasks.QUICK)):
        return
    store, seeds = _store(options), range(options.seeds or (1 if options.quick else 3))
    note = f"over tuned Adam's, {len(seeds)} seed(s)"

    def compare(share: float) -> dict[str, results.Comparison]:
        return {
            name: results.compare(
                name, group[name], seeds, store, share, options.ablation, options.brief
            )
            for name in progress(list(group), title)
        }

    found = compare(1)
    for part, label in (("train", "training loss"), ("held_out", "validation loss")):
        report.table(part, title, f"{label} {note}", results.by_task(found, part), ".3f")
    rows = results.summary(list(found.values()))
    for label, share in STOPS.items():
        for row in results.summary(list(compare(share).values())):
            rows.append(row | {"optimiser": f"{row['optimiser']}, stopped at {label}"})
    report.table("summary", title, f"geometric means {note}", rows, ".3f")


def collapses(options: argparse.Namespace, report: Report) -> None:
    """Reports the runs that can collapse."""
    group = _chosen(options, stress.TASKS, stress.QUICK)
    seeds = range(options.seeds or (2 if options.quick else 8))
    names = progress(list(group), "Stress")
    builds = OURS if options.brief else STRESSED
    if rows := [row for n in names for row in stress.compare(n, group[n], builds, seeds)]:
        report.table("stress", "Stress", f"{len(seeds)} seed(s)", rows, ".3g")


def networks(options: argparse.Namespace, report: Report) -> None:
    """Reports the networks of a real size."""
    for name, task in _chosen(options, large.TASKS, large.QUICK).items():
        steps = options.steps or task.steps
        rows = large.compare(name, task, steps, _store(options))
        report.table("large", name, f"{steps} batches of {task.batch}, one seed", rows, ".3f")


def times(options: argparse.Namespace, report: Report) -> None:
    """Reports the time of an update."""
    side, turns = (10, 1) if options.quick else (1000, 10)
    rows = update_time.compare({"osgm_adam": adgd_jax.osgm_adam()}, side, turns)
    note = f"over Adam's, {update_time.LEAVES * side**2:,} float32 parameters"
    report.table("update_time", "Time of an update", note, rows, ".2f")


PARTS: dict[str, Callable[[argparse.Namespace, Report], None]] = {
    "held-out": functools.partial(losses, "Held-out tasks", tasks.HELD_OUT),
    "development": functools.partial(losses, "Development tasks", tasks.DEVELOPMENT),
    "delicate": functools.partial(losses, "Delicate tasks", tasks.DELICATE),
    "stress": collapses,
    "large": networks,
    "time": times,
}
TASKS: dict[str, Mapping[str, object]] = {
    "held-out": tasks.HELD_OUT,
    "development": tasks.DEVELOPMENT,
    "delicate": tasks.DELICATE,
    "stress": stress.TASKS,
    "large": large.TASKS,
}


def measure(options: argparse.Namespace) -> None:
    """Prints and saves the tables."""
    if options.restart:
        (options.output / "peers.json").unlink(missing_ok=True)
    having = [part for part, group in TASKS.items() if set(group) & set(options.tasks or ())]
    report = Report()
    for part in options.parts or having or ["held-out"]:
        PARTS[part](options, report)
    report.save(options.output)


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the benchmark."""
    parser = _cli.Parser("benchmarks minibatch", __doc__)
    names = [name for group in TASKS.values() for name in group]
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, help="default: held-out, or those of --tasks")
    add("--tasks", nargs="+", choices=names, metavar="TASK", help=f"any of {', '.join(names)}")
    add("--seeds", type=_cli.positive_int, metavar="N", help="default: 3, and 8 for stress")
    add("--steps", type=_cli.positive_int, metavar="N", help="the length of the large runs")
    add("--ablation", action="store_true", help="also with rates that are not learned")
    add("--brief", action="store_true", help="of the small runs, only ours and tuned Adam's")
    add("--restart", action="store_true", help="discard the saved runs, as after changing a task")
    options = parser.parse_args(argv)
    if options.quick and options.tasks:
        parser.error("--quick has tasks of its own, so it takes no --tasks")
    parser.run(measure, argv, x64=False)
