"""The default method against L-BFGS-B: calls and time to a tolerance, and runs at all defaults."""

import itertools
from pathlib import Path
from typing import Any

import jax
import scipy.stats

import adgd_jax
from experiments.benchmarks.bounded import solvers
from experiments.benchmarks.bounded.case import Case, Cases
from experiments.harness._progress import progress
from experiments.harness._report import Report
from experiments.harness._timing import least_times

OURS = "minimize"
#: SciPy's default memory, and that of ``osgm_lbfgs``.
MEMORIES = {"SciPy 10": 10, "SciPy 30": 30}


def _build(cases: Cases, name: str) -> Case:
    case = cases[name]()
    return case._replace(args=jax.device_put(case.args))


def _summary(ratios: dict[str, float]) -> dict[str, Any]:
    worst, mean = max(ratios, key=ratios.__getitem__), scipy.stats.gmean(list(ratios.values()))
    return {"geometric mean": mean, "worst": ratios[worst], "on": worst}


def calls(report: Report, title: str, cases: Cases, cache: Path) -> None:
    """Reports the calls to the tolerance."""
    outcomes, rows = {}, []
    for name in progress(list(cases), title):
        case = _build(cases, name)
        runs = {OURS: solvers.ours(case)}
        runs |= {peer: solvers.peer(case, memory, cache) for peer, memory in MEMORIES.items()}
        outcomes[name], ours, theirs = runs, runs[OURS], runs["SciPy 10"]
        rows.append(
            {
                "case": name,
                **{solver: run.calls if run.solved else None for solver, run in runs.items()},
                "ratio": ours.calls / theirs.calls,
                "value less SciPy's": f"{ours.value - theirs.value:.0e}",
                "calls outside": ours.outside,
            }
        )
    note = f"calls until the residual has fallen by {solvers.REDUCTION:g}"
    report.table("calls", title, note, rows, ".2f")

    def against(peer: str) -> dict[str, Any]:
        solved = (sum(runs[who].solved for runs in outcomes.values()) for who in (OURS, peer))
        ratios = {name: runs[OURS].calls / runs[peer].calls for name, runs in outcomes.items()}
        return {"against": peer, "solved": " / ".join(map(str, solved)), **_summary(ratios)}

    note = f"ratios on {len(rows)} problems; an unsolved run counts as {solvers.BUDGET:,}"
    report.table("ratios", title, note, [against(peer) for peer in MEMORIES], ".2f")


def _warm_times(case: Case, cache: Path) -> dict[str, Any]:
    x0, memory = jax.device_put(case.start), MEMORIES["SciPy 10"]
    options: dict[str, Any] = {"prox": solvers.operator(case), "tol": solvers.tolerance(case)}
    needed = solvers.peer(case, memory, cache).calls

    def ours() -> adgd_jax.Result:
        return adgd_jax.minimize(case.fun, x0, args=case.args, max_steps=solvers.BUDGET, **options)

    def theirs() -> Any:
        # It stops by count, so that it is not charged for working out the residual.
        count = itertools.count(1)
        return solvers.lbfgsb(
            case, lambda *_: next(count) == needed, **solvers.without_tests(memory)
        )

    mine, peers = least_times([ours, theirs], turns=3)
    times = {f"{OURS}, ms": 1e3 * mine, "SciPy 10, ms": 1e3 * peers}
    return {**times, "ratio": mine / peers, "solved": str(bool(ours().success))}


def times(report: Report, title: str, cases: Cases, cache: Path) -> None:
    """Reports the warm time to the tolerance, with one compiled loss for both."""
    rows = [
        {"case": name, **_warm_times(_build(cases, name), cache)}
        for name in progress(list(cases), "time")
    ]
    report.table("times", title, "least warm time", rows, ".2f")
    ratios = _summary({row["case"]: row["ratio"] for row in rows})
    report.table("time_ratios", title, "warm time over SciPy's", [ratios], ".2f")


def defaults(report: Report, title: str, cases: Cases, cache: Path) -> None:
    """Reports what each solver claims and reaches with no option set."""
    rows = []
    for name in progress(list(cases), title):
        case = _build(cases, name)
        runs = {OURS: solvers.ours(case, defaults=True), "SciPy": solvers.peer(case, None, cache)}
        patient = solvers.peer(case, MEMORIES["SciPy 30"], cache)
        least = min(run.value for run in (patient, *runs.values()))
        rows += [
            {
                "case": name,
                "solver": solver,
                "claims success": str(run.solved),
                "calls": run.calls,
                "above the least value": run.value - least,
                "calls outside": run.outside,
            }
            for solver, run in runs.items()
        ]
    note = "all defaults; the least value is of these runs and SciPy's to the tolerance"
    report.table("defaults", title, note, rows)
