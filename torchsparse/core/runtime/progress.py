"""Progress bars."""

from collections.abc import Iterable
from typing import Any


def progress_bar(label: str, show: bool, items: Iterable[Any] | None = None, **options: Any) -> Any:
    """A tqdm bar, over ``items`` if given, that leaves no line behind."""
    from tqdm.auto import tqdm

    return tqdm(items, desc=label, disable=not show, leave=False, **options)
