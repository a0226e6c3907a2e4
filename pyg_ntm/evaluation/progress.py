"""Showing how far a long check has got."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_LINES = 10.0


@contextmanager
def showing(label: str, choice: bool | None) -> Iterator[Callable[[float], None]]:
    """Yields a function of the share that is done: a bar on a terminal, or if asked for, lines."""
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if choice is False or (choice is None and not on_terminal):
        yield lambda share: None
    elif on_terminal:
        from rich import console, progress

        with progress.Progress(console=console.Console(stderr=True), transient=True) as bar:
            task = bar.add_task(label, total=1.0)
            yield lambda share: bar.update(task, completed=share)
    else:
        began = due = time.monotonic()

        def line(share: float) -> None:
            nonlocal due
            if (now := time.monotonic()) >= due:
                print(f"{label}: {share:.0%} ({now - began:.1f} s)", file=sys.stderr, flush=True)
                due = now + _SECONDS_BETWEEN_LINES

        yield line
