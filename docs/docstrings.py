"""Prepares the docstrings for the API reference, and makes a faulty one end the build."""

import logging
from typing import Any

import griffe


class SingleColons(griffe.Extension):
    """A docstring opens a formula with two colons, as in reStructuredText. Shows one."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("::\n", ":\n")


class Strict(logging.Handler):
    """Zensical's --strict covers links, but only prints the warnings about docstrings."""

    def emit(self, record: logging.LogRecord) -> None:
        raise ValueError(record.getMessage())


logging.getLogger().addHandler(Strict(logging.WARNING))
