"""The parser, and how a run ends: an error is one line and a non-zero exit."""

import argparse
import io
import os
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from pyg_ntm import DivergenceError, __version__
from pyg_ntm.cli import device, graph, solve, supervised
from pyg_ntm.cli.console import say

_COMMANDS = {
    "solve": (solve, "compute the Nash equilibrium of a game on a graph"),
    "graph": (graph, "show what is read from a graph file"),
    "device": (device, "check a GPU against the CPU, and compare their speeds"),
    "supervised": (supervised, "compare architectures on the paper's target functions"),
}
_EXAMPLES = """\
examples:
  pyg-ntm solve                          a game on the karate club
  pyg-ntm graph edges.csv                check how a file is read
  pyg-ntm solve edges.csv --out results  solve it, and write a table and figures

`pyg-ntm COMMAND --help` lists a command's flags."""
_FAILED, _MISUSED, _INTERRUPTED, _BROKEN_PIPE = 1, 2, 130, 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _refuse(f"{message} (see {self.prog} --help)")
        sys.exit(_MISUSED)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="pyg-ntm",
        description="Nash equilibria of stochastic differential games on graphs.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"pyg-ntm {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for name, (module, purpose) in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose)
        module.add_arguments(command)
        command.add_argument("--debug", action="store_true", help="show an error's traceback")
        command.set_defaults(run=module.run, parser=command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    parser = build_parser()
    args, unknown = parser.parse_known_args(argv)
    if unknown:
        getattr(args, "parser", parser).error(f"unrecognized arguments: {' '.join(unknown)}")
    if args.command is None:
        parser.print_help()
        return _MISUSED
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the locale cannot show
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            status = args.run(args)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt as stop:
        _refuse(str(stop) or "interrupted", kind="")
        return _INTERRUPTED
    except BrokenPipeError:
        # As after `| head`. Python flushes once more at exit, which must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except Exception as error:
        if args.debug:
            raise
        _report(error)
        return _FAILED


def _report(error: Exception) -> None:
    place = _place_in_users_code(error)
    if isinstance(error, ValueError | DivergenceError):
        _refuse(f"{error}{place}")
    elif isinstance(error, OSError):
        say(f"pyg-ntm: error: {error}{place}")
    else:
        kind = type(error).__name__
        say(f"pyg-ntm: error: {kind}: {error}{place}; --debug shows the traceback")


def _refuse(message: str, kind: str = "error: ") -> None:
    """Under torchrun every process meets the same refusal, so one on each machine says it."""
    if os.environ.get("LOCAL_RANK", "0") == "0":
        say(f"pyg-ntm: {kind}{message}")


def _place_in_users_code(error: BaseException) -> str:
    libraries = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    not_theirs = (*libraries, str(Path(__file__).parents[1]) + os.sep, "<")
    for frame in reversed(traceback.extract_tb((error.__cause__ or error).__traceback__)):
        if not frame.filename.startswith(not_theirs) and "site-packages" not in frame.filename:
            return f" ({Path(frame.filename).name}, line {frame.lineno})"
    return ""
