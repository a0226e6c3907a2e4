"""What release 0.1.0 offered, and code that its users wrote.

With that release on the path, running this file wrote tests/fixtures/release. Those files are
never written again.
"""

import argparse
import importlib
import inspect
import json
import math
import sys
import warnings
from pathlib import Path

import networkx as nx
import safetensors.torch
import torch

import pyg_ntm
from pyg_ntm.cli import main
from pyg_ntm.cli.program import build_parser
from pyg_ntm.nn import NTM, NTMConv

MODULES = (
    "",
    ".games",
    ".graphs",
    ".evaluation",
    ".plots",
    ".supervised",
    ".nn",
    ".nn.expressivity",
)
EDGES = torch.tensor([[0, 1, 1, 2, 3], [1, 0, 2, 3, 0]])
X = torch.linspace(-1, 1.3, 16).view(2, 4, 2).sin()
SOLVE = {"steps": 5, "iterations": 12, "paths": 32, "seed": 0}
SUPERVISED = (
    "supervised --target kink --graph star --nodes 4 --architecture ntm --runs 3 --epochs 3 "
    "--batch-size 8 --test-samples 16 --seed 0 --json"
)


class OwnWords(pyg_ntm.Game):
    """Its attributes have names to which later releases give a meaning."""

    def __init__(self, graph, early=True):
        words = {
            "discount": 0.8,
            "passive": [0],
            "state_bounds": (-0.1, 0.1),
            "noise_matrix": torch.tensor([0.1, 0.2, 0.3, 0.4]),
            "neighbour_mean": 0.25,
        }
        for name in words if early else ():
            setattr(self, name, words[name])
        super().__init__(graph, horizon=2.0, action_bounds=(-1.5, None))
        for name in () if early else words:
            setattr(self, name, words[name])

    def drift(self, t, x, action):
        return action + self.neighbour_mean + self.state_bounds[1] * len(self.passive)

    def volatility(self, t, x, action):
        return self.noise_matrix

    def running_cost(self, t, x, action):
        return math.exp(-self.discount * t) * (action**2 + self.laplacian(x) ** 2 + x**2)

    def terminal_cost(self, x):
        return x**2


class OwnHelpers(pyg_ntm.Game):
    """The same game, with methods of such names."""

    def __init__(self, graph):
        super().__init__(graph, horizon=2.0, action_bounds=(-1.5, None))

    @property
    def discount(self):
        return 0.8

    def noise_matrix(self, t, x, action):
        return torch.tensor([0.1, 0.2, 0.3, 0.4]).diag()

    def neighbour_mean(self):
        return 0.25

    def drift(self, t, x, action):
        return action + self.neighbour_mean() + 0.1

    def volatility(self, t, x, action):
        return self.noise_matrix(t, x, action).diagonal()

    running_cost, terminal_cost = OwnWords.running_cost, OwnWords.terminal_cost


def layers():
    return {
        "conv": NTMConv(2, 3, EDGES, width=2),
        "ntm": NTM(2, 3, 1, EDGES, depth=3, skip=True),
        "ntm-one-player": NTM(2, 2, 2, EDGES, player=2, act="tanh"),
    }


def episode(game):
    state, total, done = game.reset(2, steps=5, seed=0), 0, False
    while not done:
        state, cost, done = game.step(state, -state.x)
        total = total + cost
    return torch.stack([state.x, total])


def parameters(function):
    """For each: its name, its kind, and whether it may be left out."""
    return [
        [p.name, p.kind.name, p.default is not p.empty]
        for p in inspect.signature(function).parameters.values()
    ]


def flags():
    """For each flag of each command: how many values it takes, and its choices."""
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}": [
            action.nargs,
            action.choices and list(action.choices),
            action.required,
        ]
        for command, parser in {"pyg-ntm": build_parser(), **commands.choices}.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def _names():
    found = {}
    results = ("Equilibrium", "Solution")  # users receive these, and do not build them
    for path in MODULES:
        module = importlib.import_module("pyg_ntm" + path)
        own = [
            n for n, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        for name in getattr(module, "__all__", [n for n in own if n[0] != "_"]):
            value, label = getattr(module, name), f"pyg_ntm{path}:{name}"
            built = not (
                name in results or isinstance(value, type) and issubclass(value, Exception)
            )
            found[label] = parameters(value) if built else None
            for kind in getattr(value, "__mro__", ()):
                for member, item in vars(kind).items():
                    ours = kind.__module__.startswith("pyg_ntm") and member[0] != "_"
                    if ours and (inspect.isfunction(item) or isinstance(item, property)):
                        item = getattr(value, member)
                        wanted = member in ("forward", "reset_parameters") or path != ".nn"
                        if wanted:
                            found[f"{label}.{member}"] = (
                                parameters(item) if callable(item) else None
                            )
    return found | {"pyg_ntm.cli:main": parameters(main)}


def _write(folder):
    def dump(name, record):
        lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(v)}" for key, v in record.items())
        (folder / name).write_text(f"{{\n{lines}\n}}\n")

    warnings.simplefilter("ignore", pyg_ntm.ConvergenceWarning)
    dump("names.json", _names())
    dump("flags.json", flags())
    torch.manual_seed(0)
    expected = {}
    for name, layer in layers().items():
        for weight in layer.parameters():
            weight.data.normal_(0, 0.5)
        safetensors.torch.save_file(layer.state_dict(), folder / f"{name}.safetensors")
        expected[name] = layer(X).tolist()
    game = OwnWords(nx.path_graph(4))
    solved = pyg_ntm.solve(game, **SOLVE, checkpoint=folder / "own-game-checkpoint.safetensors")
    solved.save(folder / "own-game.safetensors")
    expected["episode"] = episode(game).tolist()
    expected["action"] = solved.strategy(0.4, X[..., 0]).tolist()
    expected["cost"] = solved.simulate(2, seed=0).cost.tolist()
    expected["converged action"] = (
        pyg_ntm.solve(game, steps=5, seed=0, tol=1e-4).strategy(0.4, 0.3 * X[..., 0]).tolist()
    )
    expected["attributes"] = [name for name in vars(solved) if name[0] != "_"]
    expected["settings"] = list(solved.settings)
    dump("expected.json", expected)
    main([*SUPERVISED.split(), "--out", str(folder / "supervised")])


if __name__ == "__main__":
    _write(Path(sys.argv[1]))
