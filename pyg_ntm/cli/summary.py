"""The summary of a solve, for a person or for a script."""

import json
import math
from typing import Any

from pyg_ntm.cli.console import one_line

_LABELS = {"nash_gap": "Nash gap", "cost": "Costs", "error": "Error"}


def as_json(record: dict[str, Any]) -> str:
    # JSON has no NaN or infinity, so those become null.
    finite = json.loads(json.dumps(record, default=str), parse_constant=lambda _: None)
    return json.dumps(finite, indent=2)


def as_text(record: dict[str, Any]) -> str:
    rows = [("Game", _game(record)), ("Solver", _solver(record)), *_verdict(record)]
    for key, describe in (("nash_gap", _gap), ("cost", _costs), ("error", _error)):
        missing = record[key] is None
        lines = [f"not measured: {record['missing'][key]}"] if missing else describe(record)
        rows += [(_LABELS[key] if index == 0 else "", line) for index, line in enumerate(lines)]
    if "files" in record:
        files = [name for name in record["files"] if not name.endswith(".png")]
        figures = len(record["files"]) - len(files)
        files += [f"{figures} figures"] if figures else []
        rows.append(("Files", f"in {record['out']}: {', '.join(files)}"))
    left_out = {name: why for name, why in record["missing"].items() if name not in _LABELS}
    rows += [("", f"{name} was not written: {why}") for name, why in left_out.items()]
    return "\n" + "\n".join(f"{label:<10}{one_line(text)}" for label, text in rows)


def _game(record: dict[str, Any]) -> str:
    game = record["game"]
    parts = [f"{name}={value!r:.40}" for name, value in game["set"].items()]
    parts += [f"{name} by player" for name in game["by_player"]]
    planner = ", the planner's optimum" if record["settings"]["objective"] == "social" else ""
    return game["name"] + (f" ({', '.join(parts)})" if parts else "") + planner


def _solver(record: dict[str, Any]) -> str:
    settings = record["settings"]
    method = "backward induction"
    if settings["method"] != "induction":
        method = "{method}, {policy} policy, {schedule} schedule".format(**settings)
    grid = "no horizon, steps" if record["endless"] else _count(settings["steps"], "step")
    return f"{method}, {grid} of {record['dt']:.3g}, seed {settings['seed']}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _verdict(record: dict[str, Any]) -> list[tuple[str, str]]:
    sweeps = record["sweeps"]
    effort = _count(sweeps, "sweep") if sweeps else _count(record["iterations"], "iteration")
    test = f"residual {record['residual']:.1e}, tolerance {record['settings']['tol']:g}"
    verdict = "converged" if record["converged"] else "NOT converged"
    rows = [("Result", f"{verdict}: {test} ({effort}, {record['seconds']:.1f} s)")]
    if worst := record["worst_residual"]:
        rows.append(("", "largest residual {residual:.1e} (player {player})".format(**worst)))
    if not record["converged"]:
        rows.append(("", record["message"]))
    if record["periods"]:
        rows.append(("Grid", "the game's own periods"))
    elif record["grid_error"] is not None and math.isfinite(record["grid_error"]):
        rows.append(("Grid", f"{record['grid_error']:.1e} from the continuous game (estimated)"))
    return rows + [("Warning", note) for note in record["notes"] if record["converged"]]


def _gap(record: dict[str, Any]) -> list[str]:
    gap, everyone = record["nash_gap"], record["graph"]["players"] - record["passive"]
    judged = _count(gap["players"], "player")
    judged += "" if gap["players"] == everyone else f" sampled from {everyone:,}"
    if not gap["gain"]:
        return [f"0: no better response was found, for {judged}"]
    return [
        f"{_percent(gap['share'])} of what acting can save, for the worst of {judged} "
        f"(mean {_percent(gap['mean_share'])})",
        f"player {gap['player']} could save {gap['gain']:.2g} ± {gap['stderr']:.1g} by deviating",
    ]


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def _costs(record: dict[str, Any]) -> list[str]:
    cost = record["cost"]
    ends = (
        "{end} {cost:.4g} ± {stderr:.1g} (player {player})".format(end=end, **cost[end])
        for end in ("lowest", "highest")
    )
    return ["mean {mean:.4g} ± {stderr:.1g}, on {paths:,} paths".format(**cost), *ends]


def _error(record: dict[str, Any]) -> list[str]:
    return [f"{record['error']:.1e} against the exact equilibrium (relative mean square)"]
