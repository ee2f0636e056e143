"""The table and the figures of a comparison."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.harness import _records
from experiments.harness._style import STYLES
from experiments.harness._table import format_table
from experiments.networks.comparison import Outcome
from experiments.networks.optimizers import PAPER

# Each panel's x and y.
_PANELS = (
    ("epoch", "accuracy"),
    ("gradients", "accuracy"),
    ("epoch", "step_size"),
    ("epoch", "loss"),
)
_AXES = {
    "epoch": "Epoch",
    "gradients": "Minibatch gradients",
    "accuracy": "Test accuracy, %",
    "step_size": r"Step size, $\|$update$\|/\|$gradient$\|$",
    "loss": "Training loss",
}


def write(folder: Path, model: str, outcomes: Mapping[str, Outcome], steps: int) -> None:
    """Prints the table, and saves it with the figures and their numbers.

    Args:
        folder: Where to save them.
        model: The start of each file's name.
        outcomes: By the contender's name.
        steps: The steps of a whole run, which are the gradients of a run of SGD.
    """
    rows = [_row(outcome, steps) for outcome in outcomes.values()]
    print(format_table(rows, ".2f"))
    for outcome in outcomes.values():
        if outcome.sweep:
            scores = ", ".join(f"{score:.2f} at {rate:g}" for rate, score in outcome.sweep.items())
            print(f"Sweep of {outcome.contender.label}: {scores}")
    _records.write_csv(folder / f"{model}.csv", rows)
    numbers = {name: {**each.curves, "sweep": each.sweep} for name, each in outcomes.items()}
    _records.write_json(folder / f"{model}.json", numbers)
    for group, in_paper in (("paper", True), ("tuned", False)):
        if shown := [each for name, each in outcomes.items() if (name in PAPER) == in_paper]:
            # In full colour: a palette would give the pale bands the wrong hues.
            _draw(shown).savefig(folder / f"{model}-{group}.png", dpi=90)


def _row(outcome: Outcome, steps: int) -> dict[str, Any]:
    contender, curves, accuracies = outcome.contender, outcome.curves, outcome.accuracies
    return {
        "optimiser": contender.label,
        "rate": f"{contender.settings['rate']:g}" if "rate" in contender.settings else "",
        "accuracy": accuracies.mean(),
        "± sd": accuracies.std(ddof=1) if len(accuracies) > 1 else None,
        "gradients": int(curves["gradients"][0, -1]),
        f"accuracy by {steps:,}": outcome.accuracy_within(steps),
        "training loss": f"{curves['loss'][:, -1].mean():.3g}",
    }


def _draw(outcomes: list[Outcome]) -> Figure:
    """The mean over the seeds, in a band from the least to the greatest."""
    figure = Figure(figsize=(9, 6.6), layout="constrained")
    for ax, (x_key, y_key) in zip(figure.subplots(2, 2).flat, _PANELS, strict=True):
        for contender, curves, _ in outcomes:
            y = curves[y_key]
            x = curves["gradients"][0] if x_key == "gradients" else 1 + np.arange(y.shape[1])
            color = STYLES[contender.color].color
            ax.plot(x, y.mean(axis=0), contender.dashes, color=color, label=contender.label)
            ax.fill_between(x, y.min(axis=0), y.max(axis=0), color=color, alpha=0.1, linewidth=0)
        ax.set(xlabel=_AXES[x_key], ylabel=_AXES[y_key])
        if y_key != "accuracy" and ax.dataLim.ymax > 10 * ax.dataLim.minposy:
            ax.set_yscale("log")
        ax.locator_params(axis="x", integer=True)
        ax.grid(color="0.92")
    figure.legend(handles=list(ax.lines), loc="outside lower center", ncols=3, frameon=False)
    return figure
