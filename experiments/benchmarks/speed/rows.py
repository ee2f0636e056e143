"""The lines of ``speed``'s table."""

from typing import Any

Row = dict[str, Any]


def row(measure: str, ours: float, peer: str, theirs: float) -> Row:
    """Two times, given in seconds, and their ratio."""
    times = {"ours, ms": 1e3 * ours, "peer": peer, "peer, ms": 1e3 * theirs}
    return {"measure": measure, **times, "ratio": ours / theirs}
