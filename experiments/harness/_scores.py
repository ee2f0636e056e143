"""Turns a race into a table and a panel."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from experiments.harness._figures import Panel
from experiments.harness._race import Run
from experiments.harness._report import Report
from experiments.harness._style import STYLES


@dataclasses.dataclass(frozen=True)
class Score:
    """How far an iterate is from the solution: by f − f*, or without f*, by the gradient's norm.

    Attributes:
        target: The error that counts as solved.
        optimal_value: f*.
        relative: Whether the gradient's norm is divided by the first.
    """

    target: float
    optimal_value: float | None = None
    relative: bool = False

    def errors(self, run: Run) -> np.ndarray:
        """The error of each iterate. A gap is never below the rounding of f*."""
        if self.optimal_value is None:
            norms = np.asarray(run.history.residual)
            return norms / norms[0] if self.relative else norms
        rounding = np.finfo(float).eps * abs(self.optimal_value)
        return np.maximum(run.history.value - self.optimal_value, rounding)

    def calls(self, run: Run) -> int | None:
        """The oracle calls until the target was first met, if it was."""
        solved = run.history.value_evals[self.errors(run) <= self.target]
        return int(solved[0]) if len(solved) else None

    def row(self, run: Run) -> dict[str, Any]:
        """A run's line in the table."""
        errors, spent = self.errors(run), run.history.value_evals
        error = "gradient" if self.optimal_value is None else "gap"
        return {
            "method": STYLES[run.name].label,
            "rate": run.rate,
            f"calls to {self.target:.0e}": self.calls(run),
            f"least {error}": np.nanmin(errors),
            f"last {error}": errors[-1],
            "calls a step": f"{(spent[-1] - 1) / max(len(spent) - 1, 1):.2f}",
        }

    def panel(self, title: str, runs: Sequence[Run]) -> Panel:
        """The errors against oracle calls. A run that blows up leaves by the top."""
        curves = {run.name: (run.history.value_evals, self.errors(run)) for run in runs}
        errors = np.concatenate([errors for _, errors in curves.values()])
        shown = errors[(errors > 0) & (errors <= 1e4 * errors[0])]
        ylim = None
        if len(shown):
            ylim = max(shown.min(), 1e-4 * self.target * min(errors[0], 1)) / 2, 2 * shown.max()
        norm = r"$\|\nabla f\| \,/\, \|\nabla f(x_0)\|$" if self.relative else r"$\|\nabla f\|$"
        ylabel = norm if self.optimal_value is None else "$f - f^*$"
        return Panel(title, "Oracle calls", ylabel, curves, ylim)

    def record(
        self, report: Report, title: str, note: str, runs: Sequence[Run], name: str = "convergence"
    ) -> None:
        """Adds a race to the table and the figure called ``name``."""
        report.table(name, title, note, [self.row(run) for run in runs])
        report.panel(name, self.panel(title, runs))
