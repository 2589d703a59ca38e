"""Progress bars for long work, and batches between which Ctrl-C is seen."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

Advance = Callable[[float], object]
_TICK = 0.5  # seconds between two redraws of a bar that does not advance
_bar: ContextVar[Any] = ContextVar("nsform_bar", default=None)


def batches(count: int, size: int = 2**15) -> list[slice]:
    """Runs of `count` tiles. A compiled call is deaf to Ctrl-C, and takes seconds to fill a fresh gigabyte."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def no_progress(amount: float) -> None:
    """Stands in for a bar that nobody asked for."""


def show_stage(work: str, j: int, depth: int) -> None:
    """Say on the open bar, if there is one, which scale is at work. One step of an iteration can take a minute."""
    if (bar := _bar.get()) is not None:
        bar.set_postfix_str(f"{work} scale {j + 1} of {depth}", refresh=False)


@contextmanager
def progress_bar(show: bool, label: str, total: float | None) -> Iterator[Advance]:
    """Yield a function that advances a bar by some part of `total`, or counts steps if that is unknown."""
    if not show:
        yield no_progress
        return
    from tqdm import tqdm

    layout = "{l_bar}{bar}| {elapsed}<{remaining}" if total else "{desc}: step {n} [{elapsed}{postfix}]"
    with tqdm(total=total or None, desc=label, bar_format=layout) as bar:
        done = threading.Event()

        def keep_time() -> None:
            while not done.wait(_TICK):
                bar.refresh()

        (clock := threading.Thread(target=keep_time, daemon=True)).start()
        token = _bar.set(bar)
        try:
            # Retries overrun the total, and the bar must not be full before the work is done.
            yield lambda amount: bar.update(max(min(amount, 0.99 * total - bar.n), 0) if total else amount)
        finally:
            _bar.reset(token)
            bar.set_postfix_str("", refresh=False)
            done.set()
            clock.join(_TICK)  # Ctrl-C may have struck while this thread held tqdm's lock
        if total:
            bar.update(total - bar.n)
