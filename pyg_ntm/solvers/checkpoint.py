"""A file that is written as a solve goes, and that the same solve resumes from."""

import dataclasses
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch import Tensor

from pyg_ntm.equilibrium import Equilibrium, container, identity, loading
from pyg_ntm.model.game import Game
from pyg_ntm.policies.architecture import Architecture
from pyg_ntm.policies.modules import Factory
from pyg_ntm.runtime.distributed import Ranks
from pyg_ntm.solvers.settings import Settings

_SHORTEST_WAIT = 0.25  # seconds between writes
_WAIT_FOR_A_WRITE = 30  # so that writing takes about 3% of the time


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until a change of state is complete."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    pending: list[Any] = []
    signal.signal(signal.SIGINT, lambda *received: pending.append(received))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if pending:
        previous(*pending[0])


class Checkpoint:
    """An equilibrium's file, with the training state added until the solve ends."""

    def __init__(
        self,
        path: Path | None,
        game: Game,
        settings: Settings,
        seed: int | None,
        ranks: Ranks,
        any_method: bool = False,
    ) -> None:
        """With `any_method`, a file of direct parameterisation is taken too."""
        self._any_method, self._has_warned = any_method, False
        self.path, self.game, self.ranks = path, game, ranks
        self._saved: tuple[dict[str, Any], dict[str, Tensor]] | None = None
        self._due = 0.0
        if path is None:
            return
        self._description = identity.describe(game)
        # One rank reads, since the others may not share its disk.
        found: Any = None
        if ranks.rank == 0:
            try:
                found = self._open(path, settings, seed)
            except ValueError as refusal:
                found = ValueError(
                    f"{refusal}. The checkpoint was left as it is: give another path"
                )
        found = ranks.from_first(found)
        if isinstance(found, ValueError):
            raise found
        self._saved = found

    def _open(self, path: Path, settings: Settings, seed: int | None) -> Any:
        container.check_destination(path)
        if not path.exists():
            return None
        record, tensors = container.read(path)
        if reason := identity.difference(self.game, record["game"], tensors, start=True):
            raise ValueError(f"the checkpoint {path} is for another game: {reason}")
        wanted = dataclasses.asdict(settings) | ({} if seed is None else {"seed": seed})
        if self._any_method and record["outcome"]["settings"]["method"] == "dp":
            del wanted["method"]
        for name, value in wanted.items():
            if (saved := record["outcome"]["settings"].get(name)) != value:
                raise ValueError(
                    f"the checkpoint {path} was made with other settings: "
                    f"{name}={saved!r}, not {value!r}"
                )
        if "training" not in record and record["outcome"]["residual"] is None:
            raise ValueError(f"{path} holds an unfinished strategy, but no state to resume from")
        return record, tensors

    @property
    def seed(self) -> int | None:
        return self._saved and self._saved[0]["outcome"]["settings"]["seed"]

    @property
    def method(self) -> str | None:
        return self._saved and self._saved[0]["outcome"]["settings"]["method"]

    def strategy(self, factory: Factory | None = None) -> Equilibrium:
        """The saved strategy or, of a gradient method that had not finished, the best so far."""
        assert self._saved is not None
        record, tensors = self._saved
        if "best.common" in tensors:
            best = {f"policy.{k[5:]}": v for k, v in tensors.items() if k.startswith("best.")}
            record, tensors = record | {"architecture": vars(self.architecture())}, tensors | best
        return loading.assemble(self.game, record, tensors, factory)

    def architecture(self) -> Architecture:
        """That of a gradient method's `strategy`. Release 0.1.0 enlarged networks as it went."""
        assert self._saved is not None
        record = self._saved[0]
        return Architecture(**record["training"].get("best", record)["architecture"])

    def forget(self) -> None:
        """Free what was read."""
        self._saved = None

    def finished(self, factory: Factory | None) -> Equilibrium | None:
        if self._saved is None or "training" in self._saved[0]:
            return None
        return self.strategy(factory)

    def training(self) -> tuple[dict[str, Any], dict[str, Tensor], list[dict[str, Any]]] | None:
        """The saved training record, tensors and history, if there are any."""
        if self._saved is None:
            return None
        record, tensors = self._saved
        return record["training"], tensors, record["outcome"]["history"]

    def is_due(self, now: bool = False) -> bool:
        writes = self.path is not None and self.ranks.rank == 0
        return writes and (now or time.monotonic() >= self._due)

    def write(
        self,
        equilibrium: Equilibrium,
        training: dict[str, Any] | None = None,
        state: dict[str, Tensor] | None = None,
    ) -> None:
        if self.path is None or self.ranks.rank:
            return
        began = time.monotonic()
        record, tensors = equilibrium._contents(self._description)
        weights = (part for name, part in tensors.items() if name.startswith("policy."))
        if not all(part.sum().isfinite() for part in weights):
            return  # the last good one stays
        with uninterrupted():
            record |= {} if training is None else {"training": training}
            try:
                container.write(self.path, record, tensors | (state or {}))
                self._has_warned = False
            except (OSError, ValueError) as error:
                self._warn(error, finished=training is None)
        ended = time.monotonic()
        self._due = ended + max(_SHORTEST_WAIT, _WAIT_FOR_A_WRITE * (ended - began))

    def _warn(self, error: Exception, finished: bool) -> None:
        if finished or not self._has_warned:
            rest = "Save the result elsewhere" if finished else "The solve goes on"
            warnings.warn(
                f"the checkpoint {self.path} could not be written ({error}). Any earlier one is "
                f"kept. {rest}",
                stacklevel=2,
            )
        self._has_warned = True
