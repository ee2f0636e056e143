"""Draws figures from plain numbers, so that saved ones can be drawn again."""

import dataclasses
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from experiments.harness._style import style


@dataclasses.dataclass
class Panel:
    """One pair of axes, with a logarithmic y.

    Attributes:
        title: The problem.
        xlabel: What x is.
        ylabel: What y is.
        curves: For each key of ``STYLES``, its x and y.
        ylim: The range of y to show, if not all.
        xscale: ``"linear"`` or ``"log"``.
    """

    title: str
    xlabel: str
    ylabel: str
    curves: dict[str, tuple[Any, Any]]
    ylim: tuple[float, float] | None = None
    xscale: str = "linear"


def draw(panels: Sequence[Panel]) -> Figure:
    """The panels in a grid, above one legend."""
    columns = len(panels) if len(panels) <= 3 else 2 if len(panels) == 4 else 3
    rows = math.ceil(len(panels) / columns)
    width = max(7.0, min(10.5, 4.6 * columns))
    methods = {method for panel in panels for method in panel.curves}
    legend_columns = min(len(methods), int(width / 2.2))
    height = 3.1 * rows + 0.24 * math.ceil(len(methods) / legend_columns) + 0.2
    figure = Figure(figsize=(width, height), layout="constrained")
    lines: dict[str, Any] = {}
    for number, panel in enumerate(panels, start=1):
        lines |= _draw_panel(figure.add_subplot(rows, columns, number), panel)
    legend = figure.legend(
        handles=list(lines.values()),
        loc="outside lower center",
        ncols=legend_columns,
        frameon=False,
    )
    for line in legend.get_lines():
        line.set_linewidth(1.5)
    return figure


def save(figure: Figure, path: Path) -> None:
    """Writes a PNG with a palette, which is about a quarter of the size of matplotlib's own."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    with Image.open(buffer) as image:
        small = image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    # Quantizing averages the background with the palest edges.
    small.putpalette([255 if level > 250 else level for level in small.getpalette() or []])
    small.save(path, optimize=True)


def _draw_panel(ax: Axes, panel: Panel) -> dict[str, Any]:
    ax.set_yscale("log", nonpositive="mask")
    if panel.ylim is not None:
        ax.set_ylim(*panel.ylim)
    ax.set(title=panel.title, xlabel=panel.xlabel, ylabel=panel.ylabel, xscale=panel.xscale)
    ax.grid(color="0.92")
    if panel.xscale == "linear":
        ax.locator_params(axis="x", nbins=5)
    curves = {method: np.array(curve, float) for method, curve in panel.curves.items()}
    return {method: _draw_curve(ax, method, x, y) for method, (x, y) in curves.items()}


def _draw_curve(ax: Axes, method: str, x: np.ndarray, y: np.ndarray) -> Any:
    """A jagged curve is drawn thin and beneath the smooth ones, which it would hide."""
    rises = np.sum(y[1:] > 1.1 * y[:-1])
    width = 0.6 if rises > 100 else 1.3
    return ax.plot(x, y, linewidth=width, zorder=3 - rises / len(y), **style(method))[0]
