"""Tables for the terminal."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

Rows = Sequence[Mapping[str, Any]]


def format_table(rows: Rows, float_format: str = ".1e") -> str:
    """Rows with the same keys as an aligned Markdown table.

    Examples:
        >>> print(format_table([{"method": "GD", "calls": None}, {"method": "AG", "calls": 2693}]))
        | method | calls |
        |--------|-------|
        | GD     |     - |
        | AG     | 2,693 |
    """
    columns = []
    for key in rows[0]:
        cells = [key, *(_cell(row[key], float_format) for row in rows)]
        width = max(map(len, cells))
        align = str.ljust if all(isinstance(row[key], str) for row in rows) else str.rjust
        header, *body = (f" {align(cell, width)} " for cell in cells)
        columns.append([header, "-" * len(header), *body])
    return "\n".join(f"|{'|'.join(line)}|" for line in zip(*columns, strict=True))


def _cell(value: Any, float_format: str) -> str:
    if value is None:
        return "-"
    if isinstance(value, Integral):
        return f"{value:,}"
    return format(value, float_format) if isinstance(value, Real) else str(value)
