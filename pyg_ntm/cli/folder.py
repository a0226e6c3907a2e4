"""The folder of --out. A file in it is replaced only if this same run wrote it.

`solve` refuses the equilibrium's file if another run made it. The other files belong to that one,
and summary.json has their checksums, which tell them from a user's own files and edits.
"""

import contextlib
import hashlib
import json
import os
import sys
from pathlib import Path
from typing import Any

from pyg_ntm.cli.summary import as_json

EQUILIBRIUM, _SUMMARY = "equilibrium.safetensors", "summary.json"
_FIGURES = ("paths", "strategy", "convergence", "influence", "cost", "residual", "nash_gap")
_RESULTS = (_SUMMARY, "players.csv", "simulation.csv", *(f"{name}.png" for name in _FIGURES))


class Folder:
    """Checks the folder before any work is done, and holds it until `stack` is closed."""

    def __init__(self, path: Path, stack: contextlib.ExitStack) -> None:
        self.path = path
        self._make(stack)
        self._lock(stack)
        for name in self._taken(self._unchanged()):
            raise ValueError(
                f"{path / name} already exists, and is not as this run wrote it: "
                "move it, or give another --out. Nothing was changed"
            )

    def _taken(self, ours: dict[str, Any]) -> list[str]:
        return [name for name in _RESULTS if name not in ours and os.path.lexists(self.path / name)]

    def _make(self, stack: contextlib.ExitStack) -> None:
        if self.path.is_dir():
            return
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise ValueError(f"--out {self.path} cannot be made a folder: {reason}") from None
        stack.callback(self._remove_if_empty)

    def _remove_if_empty(self) -> None:
        with contextlib.suppress(OSError):
            self.path.rmdir()

    def _lock(self, stack: contextlib.ExitStack) -> None:
        """The system frees this lock however the process ends. Some file systems have none."""
        if sys.platform == "win32":
            return
        import fcntl

        try:
            descriptor = os.open(self.path, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(
                f"another run is writing to {self.path}: wait for it, or give another --out"
            ) from None
        except OSError:
            return

    def _unchanged(self) -> dict[str, str | None]:
        """The results that are still as they were written, with their checksums."""
        try:
            written = dict(json.loads((self.path / _SUMMARY).read_bytes())["sha256"])
        except (KeyError, OSError, TypeError, ValueError):
            return {}
        if not self._matches(EQUILIBRIUM, written.get(EQUILIBRIUM)):
            return {}
        kept = {name: written[name] for name in _RESULTS if self._matches(name, written.get(name))}
        return kept | {_SUMMARY: None}

    def _matches(self, name: str, checksum: str | None) -> bool:
        return (self.path / name).is_file() and _checksum(self.path / name) == checksum

    def write(self, contents: dict[str, bytes], record: dict[str, Any]) -> dict[str, Any]:
        """Write `contents` and the summary, and return `record` with the files added."""
        from pyg_ntm.solvers.checkpoint import uninterrupted

        ours = self._unchanged()
        taken = self._taken(ours)
        missing = dict.fromkeys(taken, "another file took its name during the solve")
        contents = {name: content for name, content in contents.items() if name not in taken}
        checksums = {name: checksum for name, checksum in ours.items() if checksum}
        checksums |= {name: hashlib.sha256(c).hexdigest() for name, c in contents.items()}
        checksums[EQUILIBRIUM] = _checksum(self.path / EQUILIBRIUM)
        record = record | {
            "missing": record["missing"] | missing,
            "out": str(self.path),
            "files": [EQUILIBRIUM, *(n for n in _RESULTS if n in checksums or n == _SUMMARY)],
            "sha256": checksums,
        }
        if _SUMMARY not in taken:  # first, so that a crash leaves no file that it does not list
            contents = {_SUMMARY: f"{as_json(record)}\n".encode()} | contents
        drafts = {name: self.path / f".{name}.{os.getpid()}.part" for name in contents}
        try:
            for name, content in contents.items():
                drafts[name].write_bytes(content)
            with uninterrupted():
                for name, draft in drafts.items():
                    draft.replace(self.path / name)
        finally:
            for draft in drafts.values():
                draft.unlink(missing_ok=True)
        return record


def _checksum(path: Path) -> str:
    total = hashlib.sha256()
    with open(path, "rb") as file:
        while block := file.read(2**20):
            total.update(block)
    return total.hexdigest()
