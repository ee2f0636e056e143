"""The command line that the experiments share."""

import argparse
import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NoReturn

import jax

from experiments.datasets import DataError


class Parser(argparse.ArgumentParser):
    """A parser with ``--quick`` and ``--output``, whose errors take one line.

    Args:
        name: The command, without ``python -m experiments.``. Its last word names its folder.
        description: What ``--help`` says of it.
    """

    def __init__(self, name: str, description: str | None) -> None:
        super().__init__(
            prog=f"python -m experiments.{name}",
            description=description,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        self.name = name = name.split()[-1]
        self.add_argument(
            "--quick", action="store_true", help="a short run on bundled or generated data"
        )
        self.add_argument(
            "--output",
            type=Path,
            default=Path("results"),
            metavar="FOLDER",
            help=f"write to FOLDER/{name}, or FOLDER/{name}-quick (default: %(default)s)",
        )

    def add_parts(self, parts: Mapping[str, str]) -> None:
        """Adds a flag for each part, from its name and what it does. See `chosen`."""
        for part, text in parts.items():
            self.add_argument(f"--{part}", action="store_true", help=f"only {text}")

    def error(self, message: str) -> NoReturn:
        """Exits without the usage, which would bury the cause."""
        self.exit(2, f"error: {message} (see --help)\n")

    def run(
        self,
        experiment: Callable[[argparse.Namespace], object],
        argv: Sequence[str] | None = None,
        *,
        x64: bool = True,
    ) -> None:
        """Calls ``experiment`` with the options, by default in float64.

        ``options.output`` is then the experiment's own folder, and exists. Bad data or a folder
        that cannot be written end the program with one line.
        """
        options = self.parse_args(argv)
        options.output /= f"{self.name}-quick" if options.quick else self.name
        try:
            options.output.mkdir(parents=True, exist_ok=True)
            with needing_extra(), jax.enable_x64(x64):
                experiment(options)
        except (DataError, OSError) as error:
            self.exit(1, f"error: {error}\n")
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            self.exit(130)


@contextlib.contextmanager
def needing_extra() -> Iterator[None]:
    """Ends the program with one line if a package that the experiments need is not installed."""
    try:
        yield
    except ModuleNotFoundError as error:
        sys.exit(f'error: {error.name} is missing: run pip install ".[experiments]"')


def chosen(options: argparse.Namespace, parts: Iterable[str]) -> list[str]:
    """The parts whose flags were given, or all of them if none was."""
    return [part for part in parts if getattr(options, part)] or list(parts)


def positive_int(text: str) -> int:
    """The ``type`` of an option that counts something."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive whole number, got {text!r}")
    return int(text)


def positive_float(text: str) -> float:
    """The ``type`` of an option that is a positive, finite number."""
    try:
        if 0 < float(text) < float("inf"):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a positive number, got {text!r}")
