"""The tables and the figure of ``lbfgs``. Each table is printed, and saved as CSV."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.stats
from matplotlib.figure import Figure

from experiments.benchmarks.lbfgs.solvers import MEMORY, OPTAX, OURS, SCIPY, Outcome, Outcomes
from experiments.harness import _figures, _records
from experiments.harness._style import style
from experiments.harness._table import Rows, format_table

# The colour and the dashes of each solver.
_STYLES = {
    OURS: ("osgm_lbfgs", "-"),
    "osgm_lbfgs 10": ("osgm_lbfgs", "--"),
    SCIPY: ("scipy", "--"),
    f"SciPy {MEMORY}": ("scipy", "-"),
    OPTAX: ("optax_lbfgs", "--"),
    "osgm momentum": ("osgm_momentum", "-"),
}


def calls(outcomes: Outcomes, folder: Path) -> None:
    """Reports the calls on the main suite, their ratios and their performance profile."""
    rows = _call_rows(outcomes)
    _table(folder / "calls", "Calls (a number in a name is the memory; a dash is unsolved)", rows)
    pairs = [(name, SCIPY) for name in list(rows[0])[1:] if name != SCIPY]
    pairs.insert(1, (OURS, f"SciPy {MEMORY}"))
    ratios = [{"calls of": a, "over those of": b, **_compare(outcomes, a, b)} for a, b in pairs]
    _table(folder / "call_ratios", f"Ratios over {len(rows)} problems", ratios)
    _figures.save(_profile(outcomes), folder / "profile.png")


def cutest(outcomes: Outcomes, folder: Path) -> None:
    """Reports the calls on CUTEst's problems, and their ratios."""
    _records.write_csv(folder / "cutest.csv", _call_rows(outcomes))
    both = {label: row for label, row in outcomes.items() if all(o.solved for o in row.values())}
    ratios = [
        {"problems": f"{title}, {len(group)}", **_compare(group, OURS, SCIPY)}
        for title, group in (("all", outcomes), ("solved by both", both))
        if group
    ]
    _table(folder / "cutest_ratios", f"Calls of {OURS} over those of {SCIPY}", ratios)


def times(seconds: dict[str, Any], folder: Path) -> None:
    """Reports the warm and the first solves, and their ratios."""
    columns = [(OURS, "warm"), (SCIPY, "warm"), (OPTAX, "warm"), (OURS, "first"), (OPTAX, "first")]
    rows = [
        {"problem": label, **{f"{name}, {kind}": 1e3 * row[name][kind] for name, kind in columns}}
        for label, row in seconds.items()
    ]
    _table(folder / "times", "Milliseconds", rows, ",.1f")

    def against(kind: str, *peers: str) -> dict[str, Any]:
        best = {label: min(row[peer][kind] for peer in peers) for label, row in seconds.items()}
        return _summary({label: row[OURS][kind] / best[label] for label, row in seconds.items()})

    ratios = [
        {"time": "warm, over the faster peer's", **against("warm", SCIPY, OPTAX)},
        {"time": "first call, over optax's", **against("first", OPTAX)},
    ]
    _table(folder / "time_ratios", f"Ratios over {len(rows)} problems", ratios)


def _table(stem: Path, title: str, rows: Rows, float_format: str = ".2f") -> None:
    print(f"\n{title}\n\n{format_table(rows, float_format)}", flush=True)
    _records.write_csv(stem.with_suffix(".csv"), rows)


def _call_rows(outcomes: Outcomes) -> Rows:
    return [
        {"problem": label, **{name: _calls(outcome) for name, outcome in row.items()}}
        for label, row in outcomes.items()
    ]


def _calls(outcome: Outcome) -> int | None:
    return outcome.calls if outcome.solved else None


def _summary(ratios: dict[str, float]) -> dict[str, Any]:
    worst, mean = max(ratios, key=ratios.__getitem__), scipy.stats.gmean(list(ratios.values()))
    return {"geometric mean": mean, "worst": ratios[worst], "on": worst}


def _compare(outcomes: Outcomes, name: str, peer: str) -> dict[str, Any]:
    solved = (sum(row[who].solved for row in outcomes.values()) for who in (name, peer))
    ratios = {label: row[name].calls / row[peer].calls for label, row in outcomes.items()}
    return {"solved": " / ".join(map(str, solved)), **_summary(ratios)}


def _profile(outcomes: Outcomes) -> Figure:
    """Dolan and Moré's performance profile."""
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    ax, factors = figure.subplots(), np.logspace(0, 2, 400)
    for name in next(iter(outcomes.values())):
        ratios = [
            row[name].calls / min(o.calls for o in row.values()) if row[name].solved else np.inf
            for row in outcomes.values()
        ]
        shares = np.mean(np.array(ratios)[:, None] <= factors[None], axis=0)
        method, dashes = _STYLES.get(name, (name, "-"))
        ax.plot(factors, shares, color=style(method)["color"], linestyle=dashes, label=name)
    ax.set(xscale="log", xlim=(1, 100), ylim=(0, 1.02), ylabel="share of problems solved")
    ax.set_xlabel("calls, as a multiple of the fewest that any solver needed")
    ax.grid(color="0.92")
    figure.legend(loc="outside right upper", frameon=False)
    return figure
