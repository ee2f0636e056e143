"""The tables of ``benchmark_reliability``, from one record for each run."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from adgd_jax import Status
from experiments.benchmarks.reliability.runs import Runs
from experiments.harness._table import Rows


def records(runs: Runs, extra: np.ndarray | None) -> list[dict[str, Any]]:
    """A row for each instance. ``index`` is its place in `Runs`."""
    false_success, other, accurate = runs.false_success, runs.other_minimum, runs.accurate
    return [
        {
            "solver": runs.solver,
            "family": runs.family.name,
            "dtype": runs.dtype,
            "index": index,
            "seed": case.seed,
            "start": case.start,
            "units": f"±{case.decades} decades" if case.decades else "natural",
            "status": Status(runs.status[index]).name,
            "evals": int(runs.evals[index]),
            "error": float(runs.error[index]),
            "accurate": bool(accurate[index]),
            "false success": bool(false_success[index]),
            "other minimum": bool(other[index]),
            "extra": np.nan if extra is None else float(extra[index]),
        }
        for index, case in enumerate(runs.instances)
    ]


def summary(rows: Rows, keys: Sequence[str]) -> list[dict[str, Any]]:
    """The measures, for each group of records that agree in ``keys``."""
    groups: dict[tuple[str, ...], list[Any]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return [dict(zip(keys, name, strict=True)) | _measures(rows) for name, rows in groups.items()]


def _measures(rows: Rows) -> dict[str, Any]:
    failures = [row for row in rows if row["status"] != Status.CONVERGED.name]
    extra = [row["extra"] for row in rows if np.isfinite(row["extra"])]
    return {
        "runs": len(rows),
        "false successes": sum(row["false success"] for row in rows),
        "failures": len(failures),
        "failures, %": 100 * len(failures) / len(rows),
        "failed at the answer": sum(row["accurate"] for row in failures),
        "other minima": sum(row["other minimum"] for row in rows),
        "median evals": round(np.median([row["evals"] for row in rows])),
        "median extra, %": 100 * np.median(extra) if extra else None,
    }
