"""Writes the numbers behind tables and figures."""

import csv
import json
import math
from pathlib import Path
from typing import Any

from experiments.harness._table import Rows


def write_csv(path: Path, rows: Rows) -> None:
    """Writes rows with the same keys. ``None`` becomes an empty cell."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def write_json(path: Path, data: Any) -> None:
    """Writes nested dicts, lists and arrays. JSON has no NaN or infinity: they become null."""
    path.write_text(json.dumps(_plain(data), allow_nan=False), encoding="utf-8")


def _plain(data: Any) -> Any:
    if hasattr(data, "tolist"):
        data = data.tolist()
    if isinstance(data, dict):
        return {key: _plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_plain(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data
