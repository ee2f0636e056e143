"""What a comparison of methods leaves behind: tables, figures, and the numbers behind both."""

import argparse
import dataclasses
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from experiments.harness import _cli, _figures, _records
from experiments.harness._figures import Panel
from experiments.harness._table import Rows, format_table


@dataclasses.dataclass
class Report:
    """Prints tables as they come, and gathers them with the figures' panels."""

    tables: dict[str, list[dict]] = dataclasses.field(default_factory=dict)
    figures: dict[str, list[Panel]] = dataclasses.field(default_factory=dict)

    def table(
        self, name: str, problem: str, note: str, rows: Rows, float_format: str = ".1e"
    ) -> None:
        """Prints one problem's rows, and adds them to the table ``name``."""
        print(f"\n{problem}: {note}\n\n{format_table(rows, float_format)}", flush=True)
        self.tables.setdefault(name, []).extend({"problem": problem, **row} for row in rows)

    def panel(self, name: str, panel: Panel) -> None:
        """Adds a panel to the figure ``name``."""
        self.figures.setdefault(name, []).append(panel)

    def save(self, folder: Path) -> None:
        """Writes each table as CSV, and each figure as JSON and PNG."""
        for name, rows in self.tables.items():
            _records.write_csv(folder / f"{name}.csv", rows)
        for name, panels in self.figures.items():
            _records.write_json(folder / f"{name}.json", [vars(panel) for panel in panels])
            _redraw(folder / f"{name}.json")


def run_parts(
    parts: Mapping[str, Callable[[argparse.Namespace, Report], None]], options: argparse.Namespace
) -> None:
    """Runs the parts whose flags were given, or all, and saves the report after each."""
    report = Report()
    for name in _cli.chosen(options, parts):
        parts[name](options, report)
        report.save(options.output)


class Command(_cli.Parser):
    """The command line of a comparison. It adds ``--calls`` and ``--redraw``.

    Args:
        name: As for `Parser`.
        description: As for `Parser`.
        calls: The default budget of each method.
        quick_calls: That with ``--quick``.
    """

    def __init__(self, name: str, description: str | None, calls: int, quick_calls: int) -> None:
        super().__init__(name, description)
        self._calls = {False: calls, True: quick_calls}
        self.add_argument(
            "--calls",
            type=_cli.positive_int,
            metavar="N",
            help=f"oracle calls for each method (default: {calls}, or {quick_calls} if quick)",
        )
        self.add_argument(
            "--redraw", action="store_true", help="only draw the last run's saved numbers again"
        )

    def report(
        self, measure: Callable[[argparse.Namespace, Report], None], argv: Sequence[str] | None
    ) -> None:
        """Lets ``measure`` fill a report, and saves it."""

        def experiment(options: argparse.Namespace) -> None:
            if options.redraw:
                if not (saved := sorted(options.output.glob("*.json"))):
                    self.error(f"{options.output} holds no numbers to draw")
                for path in saved:
                    _redraw(path)
            else:
                options.calls = options.calls or self._calls[options.quick]
                report = Report()
                measure(options, report)
                report.save(options.output)
            print(f"\nThe figures and their numbers are in {options.output}")

        self.run(experiment, argv)


def _redraw(path: Path) -> None:
    panels = [Panel(**fields) for fields in json.loads(path.read_text(encoding="utf-8"))]
    _figures.save(_figures.draw(panels), path.with_suffix(".png"))
