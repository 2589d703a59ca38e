"""Progress bars for long work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Advance = Callable[[float], object]


def no_progress(amount: float) -> None:
    """Stands in for a bar that nobody asked for."""


@contextmanager
def progress_bar(show: bool, label: str, total: float | None) -> Iterator[Advance]:
    """Yield a function that advances a bar by some part of `total`, or counts steps if that is unknown."""
    if not show:
        yield no_progress
        return
    from tqdm import tqdm

    layout = "{l_bar}{bar}| {elapsed}<{remaining}" if total else "{desc}: step {n} [{elapsed}]"
    with tqdm(total=total or None, desc=label, bar_format=layout) as bar:
        yield lambda amount: bar.update(min(amount, total - bar.n) if total else amount)
        if total:
            bar.update(total - bar.n)
