"""The experiments' progress bar."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def progress(items: Sequence[T], title: str, label: Callable[[T], str] = str) -> Iterator[T]:
    """Yields ``items`` under a bar that names the one in hand, and is erased at the end."""
    layout = "{desc}: {n}/{total} |{bar:20}| {elapsed}{postfix}"
    with tqdm(total=len(items), desc=title, leave=False, bar_format=layout) as bar:
        for item in items:
            bar.set_postfix_str(label(item))
            yield item
            bar.update()
