"""``python -m experiments.benchmarks NAME [FLAGS]`` runs one benchmark.

``NAME --help`` lists its flags. ``--quick`` with no name runs them all briefly, with no data.
"""

import importlib
import pkgutil
import sys
from collections.abc import Sequence

from experiments import benchmarks
from experiments.harness import _cli

NAMES = [module.name for module in pkgutil.iter_modules(benchmarks.__path__) if module.ispkg]


def main(argv: Sequence[str]) -> None:
    """Hands the flags to the named benchmark's ``command.main``."""
    if argv and argv[0] in NAMES:
        names, flags = argv[:1], argv[1:]
    else:
        parser = _cli.Parser("benchmarks", f"{__doc__}\n{_listing()}")
        parser.add_argument("name", nargs="?", choices=NAMES, metavar="NAME")
        options = parser.parse_args(argv)
        if not (options.name or options.quick):
            parser.print_help()
            return
        names = [options.name] if options.name else NAMES
        flags = ["--output", str(options.output), *["--quick"] * options.quick]
    for name in names:
        with _cli.needing_extra():
            command = importlib.import_module(f"{benchmarks.__name__}.{name}.command")
        command.main(flags)


def _listing() -> str:
    packages = (importlib.import_module(f"{benchmarks.__name__}.{name}") for name in NAMES)
    return "\n".join(f"  {n:<14} {p.__doc__}" for n, p in zip(NAMES, packages, strict=True))


if __name__ == "__main__":
    main(sys.argv[1:])
