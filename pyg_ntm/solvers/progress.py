"""Showing a solve's progress: a bar on a terminal, plain lines in a log, or the user's callback."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Entry = dict[str, Any]  # of a history
Callback = Callable[[Entry], None]
_SECONDS_BEFORE_A_LINE, _SECONDS_BETWEEN_LINES = 0.5, 3.0


class Reporter:
    """Shows nothing. Subclasses override `show`."""

    def __init__(self) -> None:
        self._began = self._stage_began = time.monotonic()
        self._label, self._first, self._done = "preparing", 0, 0
        self._total: int | None = None
        self._left: float | None = None  # seconds until the stage ends, where they can be told
        self._cost: float | None = None
        self._residual: float | None = None

    def step(self, entry: Entry, label: str, done: int, total: int | None) -> None:
        """`done` of the `total` steps are done, in the stage that `label` names."""
        now = time.monotonic()
        if label != self._label or done < self._done:
            self._label, self._first, self._stage_began = label, done, now
        self._done, self._total, timed = done, total, done - self._first
        self._left = (now - self._stage_began) / timed * (total - done) if timed and total else None
        # A sweep's cost is that of the strategy before it, which may be a wild first guess.
        self._cost = None if "sweep" in entry else entry["cost"]
        self.show(entry)

    def testing(self) -> None:
        """A test of equilibrium begins."""
        self._label, self._left = "testing", None
        self.show(None)

    def tested(self, entry: Entry) -> None:
        """`entry` is the last one again, with the test's figures."""
        if self._residual is None or entry["residual"] < self._residual:
            self._residual = entry["residual"]
        self._label = "tested"
        self.show(entry)

    def show(self, entry: Entry | None) -> None:
        """Something has changed: the history's last `entry`, or else only the stage."""

    def _figures(self) -> list[str]:
        figures = [] if self._cost is None else [f"cost {self._cost:.4g}"]
        if self._residual is not None:
            figures.append(f"best residual {max(self._residual, 0):.1e}")
        return figures + ([f"about {self._left:.0f} s left of it"] if self._left else [])


class _Calls(Reporter):
    def __init__(self, callback: Callback) -> None:
        super().__init__()
        self._callback = callback

    def show(self, entry: Entry | None) -> None:
        if entry is not None:
            self._callback(dict(entry))


class _Lines(Reporter):
    """A thread keeps the time, so that no long stretch of work is silent."""

    def __init__(self) -> None:
        super().__init__()
        self._iteration, self.ended = 0, threading.Event()
        threading.Thread(target=self._keep_time, daemon=True).start()

    def show(self, entry: Entry | None) -> None:
        if entry is not None:
            self._iteration = entry["iteration"]
            if self._iteration == 1 or "residual" in entry:
                self._print()

    def _keep_time(self) -> None:
        wait = _SECONDS_BEFORE_A_LINE
        while not self.ended.wait(wait):
            self._print()
            wait = _SECONDS_BETWEEN_LINES

    def _print(self) -> None:
        parts = [self._label]
        if self._done and not self._label.startswith("test"):
            parts.append(f"step {self._done}" + (f" of {self._total}" if self._total else ""))
        line = f"iteration {self._iteration}: {', '.join(parts + self._figures())}"
        sys.stderr.write(f"{line} ({time.monotonic() - self._began:.1f} s)\n")
        sys.stderr.flush()


class _Bar(Reporter):
    def __init__(self) -> None:
        from rich import console, progress

        super().__init__()
        self.bar = progress.Progress(
            "{task.description}",
            progress.BarColumn(bar_width=12),
            progress.TimeElapsedColumn(),
            "{task.fields[note]}",
            console=console.Console(stderr=True),
            transient=True,
            refresh_per_second=4,
        )
        self._task = self.bar.add_task(self._label, total=None, note="")

    def show(self, entry: Entry | None) -> None:
        # The last sliver is the test's, which also keeps the clock running.
        total, note = (self._total or self._done + 20) + 0.5, ", ".join(self._figures())
        self.bar.update(
            self._task, description=self._label, completed=self._done, total=total, note=note
        )


@contextmanager
def reporting(choice: bool | Callback | None, is_first_rank: bool) -> Iterator[Reporter]:
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not is_first_rank or choice is False or (choice is None and not on_terminal):
        yield Reporter()
    elif callable(choice):
        yield _Calls(choice)
    elif not on_terminal:
        lines = _Lines()
        try:
            yield lines
        finally:
            lines.ended.set()
    else:
        reporter = _Bar()
        with reporter.bar:
            yield reporter
