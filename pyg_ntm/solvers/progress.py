"""Showing a solve's progress: a bar on a terminal, plain lines in a log, or the user's callback."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Entry = dict[str, Any]  # of a history
Callback = Callable[[Entry], None]
_SECONDS_BETWEEN_LINES = 10.0


class Reporter:
    """Shows nothing. Subclasses override `show`."""

    def __init__(self) -> None:
        self._began = self._stage_began = time.monotonic()
        self._label, self._first, self._done = "", 0, 0
        self._residual: float | None = None

    def step(self, entry: Entry, label: str, done: int, total: int | None) -> None:
        """`done` of the `total` steps are done, in the stage that `label` names."""
        now = time.monotonic()
        if label != self._label or done < self._done:
            self._label, self._first, self._stage_began = label, done, now
        self._done, timed = done, done - self._first
        left = (now - self._stage_began) / timed * (total - done) if timed and total else None
        self.show(entry, total, left)

    def testing(self) -> None:
        """A test of equilibrium begins."""

    def tested(self, entry: Entry) -> None:
        """`entry` is the last one again, with the test's figures."""
        self._residual = entry["residual"]
        self.show(entry, self._done, None)

    def show(self, entry: Entry, total: int | None, left: float | None) -> None:
        """`left` is the seconds until the next test, where they can be told."""

    def _figures(self, entry: Entry) -> str:
        residual = "" if self._residual is None else f", residual {max(self._residual, 0):.1e}"
        return f"cost {entry['cost']:.4g}{residual}"


class _Calls(Reporter):
    def __init__(self, callback: Callback) -> None:
        super().__init__()
        self._callback = callback

    def show(self, entry: Entry, total: int | None, left: float | None) -> None:
        self._callback(dict(entry))


class _Lines(Reporter):
    _due = 0.0

    def show(self, entry: Entry, total: int | None, left: float | None) -> None:
        now = time.monotonic()
        if now >= self._due or "residual" in entry:
            wait = f", about {left:.0f} s to the next test" if left else ""
            line = f"iteration {entry['iteration']}: {self._figures(entry)}"
            print(f"{line} ({now - self._began:.1f} s{wait})", file=sys.stderr, flush=True)
            self._due = now + _SECONDS_BETWEEN_LINES


class _Bar(Reporter):
    def __init__(self) -> None:
        from rich import console, progress

        super().__init__()
        self.bar = progress.Progress(
            "{task.description}",
            progress.BarColumn(bar_width=16),
            progress.TimeElapsedColumn(),
            "{task.fields[note]}",
            console=console.Console(stderr=True),
            transient=True,
            refresh_per_second=4,
        )
        self._task = self.bar.add_task("preparing", total=None, note="")

    def testing(self) -> None:
        self.bar.update(self._task, description="testing")

    def show(self, entry: Entry, total: int | None, left: float | None) -> None:
        note = ("" if left is None else f"{left:.0f} s left, ") + self._figures(entry)
        # The last sliver is the test's, which also keeps the clock running.
        total = total or self._done + 20
        self.bar.update(
            self._task, description=self._label, completed=self._done, total=total + 0.5, note=note
        )


@contextmanager
def reporting(choice: bool | Callback | None, is_first_rank: bool) -> Iterator[Reporter]:
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not is_first_rank or choice is False or (choice is None and not on_terminal):
        yield Reporter()
    elif callable(choice):
        yield _Calls(choice)
    elif not on_terminal:
        yield _Lines()
    else:
        reporter = _Bar()
        with reporter.bar:
            yield reporter
