"""Times each public call beside the peer that a user would pick, in float64.

A row is TASK/MODE/SIZE. Its mode is plain, jit, vmap or grad, the last without jit. It runs in a
new process, where we go first. "First" includes compiling; "warm" is the least of the later calls,
and "compiled" counts what the second calls compile. "Gap" is the answers' relative distance.
"""

import argparse
import itertools
import resource
import time
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import adgd_jax
from experiments.benchmarks.calls import fits, job, solves, steps
from experiments.harness import _cli, _timing
from experiments.harness._process import in_new_process
from experiments.harness._progress import progress
from experiments.harness._report import Report

TASKS = solves.TASKS | fits.TASKS | steps.TASKS
CLOCKS = {"wall": time.perf_counter, "cpu": time.process_time}
# The rows of the manual's table.
MANUAL = [
    "curve_fit/plain/50",
    "minimize/plain/4",
    "logistic",
    "minimize/grad/4",
    "fit_with_diffrax",
    "fit_with_optimistix",
    "bootstrap",
    "curve_fit/vmap/50",
    "constrained/vmap/4",
    "bounded/vmap/4",
    "multistart/plain/90",
    "multistart/plain/130",
    "denoising/plain/30000",
    "denoising/plain/40000",
    "isotonic/plain/150",
    "isotonic/plain/151",
    "isotonic/plain/290",
    "isotonic/plain/310",
    "bundle_adjustment/plain",
    "bundle_adjustment_with_pattern/plain",
    "sensor_network/plain",
    "global_fit/plain",
    "rosenbrock/jit/2",
    "scipy_method/plain/40",
    "adgd_update",
]
# The warm calls of a row take about this many seconds, or this many turns.
_WARM_SECONDS, _MOST_TURNS = 2.0, 50

Row = tuple[str, str, int]


def rows(selection: str) -> Iterator[Row]:
    """The rows of TASK, TASK/MODE or TASK/MODE/SIZE. A size need not be one of the task's own."""
    name, mode, size = (*selection.split("/", 2), "", "")[:3]
    if name not in TASKS or mode not in ("", *TASKS[name].modes):
        raise argparse.ArgumentTypeError(f"there is no row {selection!r}: --list shows them")
    task = TASKS[name]
    sizes = [_cli.positive_int(size)] if size else task.sizes
    return itertools.product([name], [mode] if mode else task.modes, sizes)


def measure(name: str, mode: str, size: int, clock: str) -> dict[str, Any]:
    """One row of the table."""
    jax.config.update("jax_enable_x64", True)
    jax.jit(abs)(1.0)  # The first compilation of a process also starts XLA.
    calls, now = job.calls(TASKS[name].make(size), mode), CLOCKS[clock]
    answers, firsts = zip(*(_timing.timed(call, now) for call in calls.values()), strict=True)

    events: list[str] = []

    def listen(event: str, duration_secs: float, **_: str | int) -> None:
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    turns = [[_timing.timed(call, now)[1] for call in calls.values()]]
    compiled = sum(event.endswith("backend_compile_duration") for event in events)
    while len(turns) < _MOST_TURNS and np.sum(turns) < _WARM_SECONDS:
        turns.append([_timing.timed(call, now)[1] for call in calls.values()])
    warms = np.min(turns, axis=0)

    row: dict[str, Any] = {"row": f"{name}/{mode}/{size}", "peer": ", ".join(list(calls)[1:])}
    for kind, (ours, *peer) in ("first", firsts), ("warm", warms):
        row |= {f"{kind}, s": ours, f"{kind} ratio": ours / peer[0] if peer else None}
    return row | {"compiled": compiled, "gap": _gap(*answers)}


def _gap(ours: Any, theirs: Any = None) -> float | None:
    if theirs is None:
        return None
    return float(np.linalg.norm(np.ravel(ours - theirs)) / np.linalg.norm(np.ravel(theirs)))


def memory_growth(count: int) -> float:
    """The KiB that a solve adds to the process, if its loss calls a jitted helper. For Linux."""
    helper = jax.jit(lambda x: jnp.sum(jnp.where(x > 0, x, 2 * x) ** 2))

    def peak_after(solves: int) -> int:
        for target in np.random.default_rng(0).normal(size=(solves, 3)):
            adgd_jax.minimize(lambda x, y: helper(x - y), np.zeros(3), args=(target,))
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    before = peak_after(count // 10)
    return (peak_after(count) - before) / count


def run(options: argparse.Namespace) -> None:
    """Prints the table, and saves it after each row."""
    if options.memory:
        _print_memory(options.quick)
        return
    default = ["curve_fit/plain/50"] if options.quick else MANUAL if options.manual else TASKS
    chosen = list(itertools.chain(*(options.only or map(rows, default))))
    if options.list:
        print("\n".join("/".join(map(str, row)) for row in chosen))
        return
    found = []
    for row in progress(chosen, "calls"):
        found.append(in_new_process(measure, *row, options.clock))
        Report({"calls": found}).save(options.output)
    Report().table("calls", "Ours, and ours over the peer's", f"{options.clock} time", found, ".3g")
    if options.manual:
        _print_memory(options.quick)


def _print_memory(is_quick: bool) -> None:
    count = 20 if is_quick else 2_400
    print(f"{in_new_process(memory_growth, count):.2f} KiB a solve, over {count:,} solves")


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the benchmark."""
    parser = _cli.Parser("benchmarks calls", __doc__)
    add = parser.add_argument
    add("--only", nargs="+", type=rows, metavar="TASK[/MODE[/SIZE]]", help="only these rows")
    add("--manual", action="store_true", help="only the rows of the manual's table")
    add("--memory", action="store_true", help="only the growth of memory over many solves")
    add("--list", action="store_true", help="only name the rows")
    add("--clock", choices=CLOCKS, default="wall", help="cpu suits one core of a busy machine")
    parser.run(run, argv)
