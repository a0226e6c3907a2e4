"""Showing a solve's progress: a bar on a terminal, plain lines in a log, or the user's callback."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pyg_ntm.fitting import trainer as training
from pyg_ntm.solvers.gradient.plan import Progress

Callback = Callable[[dict[str, Any]], None]
_SECONDS_BETWEEN_LINES = 10.0
_USUAL_APPROACH = 6  # gradient steps; the approach ends as soon as it has arrived
_LABELS = {
    training.APPROACH: "common strategy",
    training.SETTLE: "common strategy",
    training.HIDDEN: "hidden layers",
    training.OFFSETS: "each player's own",
    training.READOUT: "each player's own",
    training.EVERYTHING: "all layers",
}


class Reporter:
    """Shows nothing. Subclasses override `show`."""

    def __init__(self) -> None:
        self._began = self._stage_began = time.monotonic()
        self._stage_start, self._first_position = -1, 0

    def step(self, progress: Progress) -> None:
        now, start = time.monotonic(), progress.iteration - progress.position
        if start != self._stage_start:
            self._stage_start, self._stage_began = start, now
            self._first_position = progress.position
        total, done = progress.stage.iterations, progress.position - self._first_position
        if progress.stage.rule == training.APPROACH:
            total = min(total, max(_USUAL_APPROACH, progress.position + 1))
        left = (now - self._stage_began) / done * (total - progress.position) if done else None
        self.show(progress, _LABELS.get(progress.stage.rule, "training"), total, left)

    def testing(self, progress: Progress) -> None:
        """A test of equilibrium begins."""

    def show(self, progress: Progress, label: str, total: int, left: float | None) -> None:
        """`left` is the seconds until the next test, where they can be told."""


def _figures(progress: Progress) -> str:
    cost = f"cost {progress.history[-1]['cost']:.4g}" if progress.history else ""
    tests = (entry["residual"] for entry in reversed(progress.history) if "residual" in entry)
    residual = next(tests, None)
    return cost + ("" if residual is None else f", residual {max(residual, 0):.1e}")


class _Calls(Reporter):
    def __init__(self, callback: Callback) -> None:
        super().__init__()
        self._callback, self._last = callback, dict[str, Any]()

    def step(self, progress: Progress) -> None:
        if progress.history[-1] != self._last:
            self._last = progress.history[-1]
            self._callback(dict(self._last))


class _Lines(Reporter):
    _due, _last = 0.0, ""

    def show(self, progress: Progress, label: str, total: int, left: float | None) -> None:
        now, line = time.monotonic(), f"iteration {progress.iteration}: {_figures(progress)}"
        if line != self._last and (now >= self._due or "residual" in progress.history[-1]):
            wait = f", about {left:.0f} s to the next test" if left else ""
            print(f"{line} ({now - self._began:.1f} s{wait})", file=sys.stderr, flush=True)
            self._due, self._last = now + _SECONDS_BETWEEN_LINES, line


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

    def testing(self, progress: Progress) -> None:
        self.bar.update(self._task, description="testing", note=_figures(progress))

    def show(self, progress: Progress, label: str, total: int, left: float | None) -> None:
        note = ("" if left is None else f"{left:.0f} s left, ") + _figures(progress)
        # The last sliver is the test's, which also keeps the clock running.
        self.bar.update(
            self._task, description=label, completed=progress.position, total=total + 0.5, note=note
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
