"""`pyg-ntm solve`: from a graph file to an equilibrium, a summary, a table and figures."""

import argparse
import contextlib
import os
import sys
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyg_ntm import ConvergenceWarning
from pyg_ntm.cli import graph as graph_command
from pyg_ntm.cli.console import one_line, say, working_on
from pyg_ntm.cli.folder import EQUILIBRIUM, Folder
from pyg_ntm.cli.game_flags import add_game_flags, build_game, import_named
from pyg_ntm.cli.graph_flags import add_graph_flags
from pyg_ntm.runtime import checks

if TYPE_CHECKING:
    from pyg_ntm.equilibrium import Equilibrium
    from pyg_ntm.model.game import Game
    from pyg_ntm.runtime.distributed import Ranks

# The arguments of `solve` that take a value: type, placeholder and help. It has their defaults.
_VALUES: dict[str, tuple[type, str, str]] = {
    "method": (str, "NAME", "induction (backward), dp (direct parameterisation), bsde (Deep BSDE)"),
    "policy": (str, "NAME", "ntm (default), ntm-per-player, fnn, cheb, gcn, or module:function"),
    "schedule": (str, "NAME", "joint (default), or fictitious play: alternating, simultaneous"),
    "objective": (str, "NAME", "nash (default), or social for the planner's optimum"),
    "steps": (int, "N", "time steps of the Euler grid (default: 50)"),
    "dt": (float, "X", "the length of a time step, in place of --steps; needed with no horizon"),
    "time_limit": (float, "SECONDS", "stop about then, with the best answer so far"),
    "tol": (float, "X", "the largest residual that counts as converged (default: 1e-3)"),
    "depth": (int, "N", "how many hops the policy sees"),
    "width": (int, "N", "the channels of a layer"),
    "knots": (int, "N", "at how many times the weights are stored"),
    "iterations": (int, "N", "a fixed number of gradient steps"),
    "paths": (int, "N", "sampled states for each time step, or paths in a gradient step"),
    "rounds": (int, "N", "a fixed number of rounds of fictitious play"),
    "round_iterations": (int, "N", "each player's gradient steps in a round"),
    "learning_rate": (float, "X", "train every weight with Adam, from this rate"),
    "preset": (str, "NAME", "paper: the paper's networks and schedule, which take hours"),
    "seed": (int, "N", "makes the result repeatable (default: a new one, which is printed)"),
    "device": (str, "NAME", "cpu (default), cuda, cuda:1, ..."),
}
_SWITCHES = {
    "fused": "use the tuned kernels on a CPU",
    "share_paths": "under torchrun, solve one game together",
    "progress": "show progress on stderr",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the subcommand's flags."""
    parser.usage = "%(prog)s [FILE] [--game NAME] [--set NAME=VALUE] [--out DIR] [options]"
    parser.description = (
        "Compute the Nash equilibrium of a game on a graph, and end with a summary: whether it "
        "converged, the grid's error, the Nash gap, the costs, and the error where an exact answer "
        "is cheap."
    )
    parser.epilog = "Example: pyg-ntm solve edges.csv --set a=0.2 --players table.csv --out results"
    graph_command.add_file_argument(parser)
    _add_result_flags(parser)
    add_game_flags(parser)
    group = parser.add_argument_group("the solver", "It chooses whatever has no default here.")
    for name, (kind, placeholder, purpose) in _VALUES.items():
        flag = "--" + name.replace("_", "-")
        group.add_argument(flag, type=kind, metavar=placeholder, help=purpose)
    group.add_argument(
        "--start",
        type=Path,
        metavar="FILE",
        help="begin from an earlier equilibrium of these players: its file, or its --out folder",
    )
    for name, purpose in _SWITCHES.items():
        _add_switch(group, name, purpose)
    add_graph_flags(parser)


def _add_result_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("results")
    place = group.add_mutually_exclusive_group()
    place.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help=f"write {EQUILIBRIUM} (as the solve goes), players.csv, simulation.csv, "
        "summary.json and figures; the same command resumes, and another run's results are never "
        "replaced",
    )
    place.add_argument(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="write only the equilibrium, as the solve goes, and resume from it",
    )
    group.add_argument("--json", action="store_true", help="print the summary as JSON")
    group.add_argument(
        "--cost-paths",
        type=int,
        metavar="N",
        help="paths for the expected costs (default: from 8192 down to 32 on a huge graph)",
    )
    _add_switch(group, "gap", "measure the Nash gap")
    _add_switch(group, "error", "measure the error, where an exact answer is cheap")
    _add_switch(group, "figures", "draw figures in DIR")


def _add_switch(group: Any, name: str, purpose: str) -> None:
    flag = "--" + name.replace("_", "-")
    group.add_argument(
        flag, action=argparse.BooleanOptionalAction, default=True, help=f"{purpose} (default: yes)"
    )


def run(args: argparse.Namespace) -> int:
    """Solve, judge the answer, write the results, and print the summary."""
    if args.cost_paths is not None:
        checks.count("--cost-paths", args.cost_paths, minimum=2)
    output = sys.stdout
    with contextlib.ExitStack() as stack:
        if args.json:  # whatever the user's own game prints must not spoil the JSON
            stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        # Importing PyTorch takes seconds. A log needs no line for that, nor does a second process.
        watched = args.progress and sys.stderr.isatty() and os.environ.get("RANK", "0") == "0"
        with working_on("starting", watched):
            graph, facts = graph_command.read(args)
        game, setup = build_game(args, graph, facts["notes"])
        facts |= graph_command.counts(graph)  # The table of players may have added some.
        ranks = _join(args)
        folder = _claim(args.out, ranks, stack)
        if ranks.rank == 0:
            print("\n".join(map(one_line, graph_command.heading(facts))), flush=True)
        checkpoint = args.checkpoint if args.out is None else args.out / EQUILIBRIUM
        try:
            equilibrium, seconds = _solve(game, args, checkpoint)
            if ranks.rank == 0:
                record = {"graph": facts, "game": setup, "seconds": seconds}
                print(_conclude(equilibrium, record, args, folder), file=output)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(_after_interrupt(checkpoint)) from None
    return 0


def _join(args: argparse.Namespace) -> "Ranks":
    """Meet torchrun's other processes before anything is printed or written."""
    import torch

    from pyg_ntm.runtime import distributed

    try:
        device = torch.device(distributed.local_device(args.device or "cpu"))
    except RuntimeError:
        raise ValueError(f"unknown device {args.device!r}: try cpu, cuda or cuda:1") from None
    return distributed.join(device) if args.share_paths else distributed.ALONE


def _claim(path: Path | None, ranks: "Ranks", stack: contextlib.ExitStack) -> Folder | None:
    """The first rank takes the folder, and all stop if it may not."""
    folder, refusal = None, None
    if path is not None and ranks.rank == 0:
        try:
            folder = Folder(path, stack)
        except ValueError as error:
            refusal = str(error)
    if refusal := ranks.from_first(refusal):
        raise ValueError(refusal)
    return folder


def _solve(
    game: "Game", args: argparse.Namespace, checkpoint: Path | None
) -> "tuple[Equilibrium, float]":
    from pyg_ntm import load, solve
    from pyg_ntm.runtime import distributed

    given = {name: getattr(args, name) for name in (*_VALUES, *_SWITCHES)}
    options = {name: value for name, value in given.items() if value is not None}
    if ":" in options.get("policy", ""):
        options["policy"] = import_named(options["policy"], "--policy")
    if args.start is not None:
        options["start"] = load(args.start / EQUILIBRIUM if args.start.is_dir() else args.start)
    resumes = checkpoint is not None and checkpoint.is_file()
    began = time.monotonic()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the summary says it
        warnings.filterwarnings("ignore", "the time step of .* is coarse")  # and this
        equilibrium = solve(game, **options, checkpoint=checkpoint)
    if resumes and args.progress and distributed.is_first():
        say(f"note: this took up the work in {checkpoint}")
    return equilibrium, time.monotonic() - began


def _conclude(
    equilibrium: "Equilibrium",
    record: dict[str, Any],
    args: argparse.Namespace,
    folder: Folder | None,
) -> str:
    from pyg_ntm.cli import files, summary
    from pyg_ntm.cli.findings import Findings

    findings = Findings.measure(equilibrium, args)
    record = findings.record() | record
    if folder is not None:
        contents = {"players.csv": files.players_table(findings)}
        with findings.attempt("simulation.csv"), working_on("simulating paths", args.progress):
            contents["simulation.csv"] = files.simulation_table(findings)
        if args.figures:
            with working_on("drawing the figures", args.progress):
                contents |= files.figures(findings)
        record = folder.write(contents, record)
    if args.json and not equilibrium.converged:
        say(f"warning: not converged: {equilibrium.message}")
    return summary.as_json(record) if args.json else summary.as_text(record)


def _after_interrupt(checkpoint: Path | None) -> str:
    if checkpoint is None:
        return "interrupted; with --out DIR a solve keeps its work, and can be resumed"
    if not checkpoint.is_file():
        return "interrupted before there was anything to keep"
    return f"interrupted; the work is kept in {checkpoint}, and the same command resumes it"
