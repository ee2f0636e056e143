"""The tables of ``reliability``."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from experiments.benchmarks.reliability.runs import Run


def summary(runs: Sequence[Run], keys: Sequence[str]) -> list[dict[str, Any]]:
    """The measures, for each group of runs that agree in the fields ``keys``."""
    groups = collections.defaultdict(list)
    for run in runs:
        groups[tuple(getattr(run, key) for key in keys)].append(run)
    return [dict(zip(keys, name, strict=True)) | _measures(rows) for name, rows in groups.items()]


def _measures(runs: Sequence[Run]) -> dict[str, Any]:
    verdicts = collections.Counter(run.verdict for run in runs)
    extra = [run.extra for run in runs if np.isfinite(run.extra)]
    return {
        "runs": len(runs),
        "false": verdicts["false success"],
        "by 10×": sum(run.verdict == "false success" and not run.excess < 10 for run in runs),
        "failures": verdicts["failure"],
        "%": 100 * verdicts["failure"] / len(runs),
        "at the answer": sum(run.verdict == "failure" and run.excess <= 1 for run in runs),
        "no minimum": verdicts["no minimum"],
        "other minima": verdicts["other minimum"] + verdicts["flat valley"],
        "median evals": round(np.median([run.evals for run in runs])),
        "extra, %": 100 * np.median(extra) if extra else None,
    }


def listing(runs: Sequence[Run]) -> str:
    """A line for each false success and each failure, with the call that rebuilds its instance."""
    return "\n".join(
        f"{run.verdict:13} rebuild{run[1:7]}  {run.status} {run.cause}, "
        f"{run.evals} evals, excess {run.excess:.2g}"
        for verdict in ("false success", "failure")
        for run in runs
        if run.verdict == verdict
    )
