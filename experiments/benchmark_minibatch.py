"""Trains small networks with osgm_adam, tuned Adam and optax's tuning-free optimisers.

Each figure is a final loss over that of Adam at its best rate. The tasks that osgm_adam's constants
were chosen on are reported apart from those that were held out. The peers' runs are kept in the
output folder and are not repeated.
"""

import argparse
from collections.abc import Sequence

import adgd_jax
from experiments.benchmarks.minibatch import results, tasks, update_time
from experiments.benchmarks.minibatch.peers import cosine
from experiments.benchmarks.minibatch.training import Entrant
from experiments.harness import _cli
from experiments.harness._progress import progress
from experiments.harness._report import Report

OURS = {"osgm_adam": Entrant(lambda steps, _: adgd_jax.osgm_adam(cosine(steps)))}
VARIANTS = {
    "Adam's moments": Entrant(
        lambda steps, _: adgd_jax.osgm_adam(cosine(steps), b2=0.999, nesterov=False)
    ),
    "no schedule": Entrant(lambda steps, _: adgd_jax.osgm_adam()),
}
GROUPS = {"Development tasks": tasks.DEVELOPMENT, "Held-out tasks": tasks.HELD_OUT}


def losses(options: argparse.Namespace, report: Report) -> None:
    """Reports each group of tasks, and then all of them together."""
    path = options.output / "peers.json"
    if options.restart:
        path.unlink(missing_ok=True)
    store, seeds = results.Store(path), range(options.seeds or (1 if options.quick else 3))
    ours = OURS | VARIANTS if options.variants else OURS
    note = f"over tuned Adam's, {len(seeds)} seed(s)"
    finished = {}
    for title, group in ({"Quick task": tasks.QUICK} if options.quick else GROUPS).items():
        names = [name for name in group if not options.tasks or name in options.tasks]
        if not names:
            continue
        found = {
            n: results.compare(n, group[n], ours, seeds, store) for n in progress(names, title)
        }
        for part, label in (("train", "training loss"), ("held_out", "validation loss")):
            report.table(part, title, f"{label} {note}", results.by_task(found, part), ".3f")
        finished[title] = list(found.values())
    if len(finished) > 1:
        finished["All tasks"] = [one for group in finished.values() for one in group]
    for title, runs in finished.items():
        report.table("summary", title, f"geometric means {note}", results.summary(runs), ".3f")


def times(options: argparse.Namespace, report: Report) -> None:
    """Reports the time of an update."""
    side, turns = (10, 1) if options.quick else (1000, 10)
    rows = update_time.compare({"osgm_adam": adgd_jax.osgm_adam()}, side, turns)
    note = f"over Adam's, {update_time.LEAVES * side**2:,} float32 parameters"
    report.table("update_time", "Time of an update", note, rows, ".2f")


def measure(options: argparse.Namespace) -> None:
    """Prints and saves the tables."""
    report = Report()
    (times if options.update_time else losses)(options, report)
    report.save(options.output)


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the benchmark."""
    parser = _cli.Parser("benchmark_minibatch", __doc__)
    names = [name for group in GROUPS.values() for name in group]
    add = parser.add_argument
    add("--tasks", nargs="+", choices=names, metavar="TASK", help=f"any of {', '.join(names)}")
    add("--seeds", type=_cli.positive_int, metavar="N", help="default: 3, or 1 if quick")
    add("--variants", action="store_true", help="also with Adam's moments, and with no schedule")
    add("--restart", action="store_true", help="discard the peers' saved runs")
    add("--update-time", action="store_true", help="only time an update against Adam's")
    options = parser.parse_args(argv)
    if options.quick and options.tasks:
        parser.error("--quick has a task of its own, so it takes no --tasks")
    parser.run(measure, argv, x64=False)


if __name__ == "__main__":
    main()
