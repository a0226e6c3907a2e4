"""What the second release (commit 5339f36) offered, and code that its users wrote.

With that release on the path, running this file wrote tests/fixtures/release-2. Those files are
never written again.
"""

import contextlib
import hashlib
import importlib
import inspect
import json
import math
import runpy
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import networkx as nx
import safetensors.torch
import torch

import pyg_ntm
from pyg_ntm.cli import main
from pyg_ntm.games import Cubic, LinearQuadratic, Portfolio
from pyg_ntm.nn import NTM, NTMConv

first = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("released.py"))))
TIMES = (0.0, 0.4, 0.9)
OUTCOME = ("converged", "residual", "residual_stderr", "grid_error", "num_parameters")
SUPERVISED = first.SUPERVISED.replace("--architecture ntm ", "")


class Herding(pyg_ntm.Game):
    """Players pay for effort and for standing apart. With `quartic`, no strategy is affine."""

    def __init__(self, graph, quartic=0.0, **options):
        super().__init__(graph, **options)
        self.quartic = quartic
        self.effort = self.per_player("effort", torch.linspace(1, 2, self.num_players))

    def drift(self, t, x, action):
        return action - 0.3 * x

    def volatility(self, t, x, action):
        return 0.3

    def running_cost(self, t, x, action):
        return self.effort * action**2 / 2 + self.terminal_cost(x)

    def terminal_cost(self, x):
        return (x - self.neighbour_mean(x)) ** 2 / 2 + self.quartic * x**4


class Transfers(Herding):
    """States and actions are vectors, under a matrix of noise and a common noise."""

    def noise_matrix(self, t, x, action):
        return x.new_tensor([[0.3], [-0.2]])

    def common_volatility(self, t, x, action):
        return 0.1

    def running_cost(self, t, x, action):
        return action.square().sum(-1) / 2 + self.terminal_cost(x)

    def terminal_cost(self, x):
        return super().terminal_cost(x).sum(-1)


class Savings(pyg_ntm.Game):
    """Wealth stays positive, so a strategy reads its logarithm."""

    def drift(self, t, x, action):
        return x * (0.1 - action)

    def volatility(self, t, x, action):
        return 0.1 * x

    def running_cost(self, t, x, action):
        return -(action * x).log() + 0.3 * self.neighbour_mean((action * x).log())

    def terminal_cost(self, x):
        return -x.log()

    def initial_state(self, paths, generator=None):
        return (0.3 * torch.randn(paths, self.num_players, generator=generator)).exp()


PAIR, PATH = nx.path_graph(["a", "b"]), nx.path_graph(3)
LOANS = nx.DiGraph([(0, 1, {"w": 3.0}), (1, 0, {"w": 0.5}), (2, 1, {"w": 1.0})])
ENDLESS = {"horizon": math.inf, "discount": 2.0}
BOUNDS = {"action_bounds": (-0.15, [0.1, 0.2]), "state_bounds": (-0.6, None)}
AFFINE, NETWORK = {"steps": 3, "seed": 0}, {"steps": 2, "tol": 0.02, "width": 3, "seed": 0}
GRADIENT = {"steps": 3, "iterations": 12, "paths": 32, "seed": 0}

# For each file: the game, and the arguments of its solve.
ANSWERS = {
    "affine-whole": (lambda: LinearQuadratic(PATH, sigma=[0.1, 0.2, 0.3]), AFFINE),
    "affine-balls": (lambda: Herding(nx.cycle_graph(84)), AFFINE | {"depth": 2, "tol": 0.01}),
    "affine-endless": (lambda: Herding(PATH, passive=[2], **ENDLESS), {"dt": 0.25, "seed": 0}),
    "affine-vectors": (lambda: Transfers(PAIR, state_dim=2, action_dim=2), AFFINE),
    "affine-directed-social": (
        lambda: Herding(pyg_ntm.as_graph(LOANS, weight="w", directed=True), discount=0.5),
        AFFINE | {"objective": "social"},
    ),
    "affine-bounds": (lambda: Herding(PAIR, **BOUNDS), NETWORK),
    "network-for-each": (lambda: Herding(PATH, 0.5), NETWORK),
    "network-for-all": (lambda: Herding(nx.cycle_graph(26), 0.5), NETWORK),
    "network-balls": (lambda: Herding(nx.cycle_graph(84), 0.5), NETWORK | {"depth": 2}),
    "network-endless": (
        lambda: Herding(PAIR, 0.5, **ENDLESS),
        {"dt": 0.25, "tol": 0.02, "width": 3, "seed": 0},
    ),
    "network-bounds": (lambda: Herding(PAIR, 0.5, **BOUNDS), NETWORK),
    "network-vectors": (lambda: Transfers(PAIR, 0.5, state_dim=2, action_dim=2), NETWORK),
    "network-positive": (lambda: Savings(PAIR, action_bounds=(0.01, 1.5)), NETWORK),
    "network-portfolio": (lambda: Portfolio(PAIR), NETWORK),
    "dp": (lambda: Cubic(PATH, a=0.2), GRADIENT),
    "dp-per-player": (lambda: LinearQuadratic(PATH), GRADIENT | {"policy": "ntm-per-player"}),
    "dp-cheb": (lambda: Herding(PATH), GRADIENT | {"policy": "cheb", "width": 2}),
    "dp-gcn": (lambda: Herding(PATH), GRADIENT | {"policy": "gcn", "width": 2}),
    "dp-vectors": (lambda: Transfers(PAIR, state_dim=2, action_dim=2), GRADIENT),
    "bsde": (lambda: LinearQuadratic(PATH), GRADIENT | {"method": "bsde"}),
}

# The same, and when Ctrl-C was pressed: at an iteration, just after the first test of equilibrium,
# or as the second test began.
_ROUNDS = GRADIENT | {"iterations": None, "rounds": 2, "round_iterations": 3}
_NARROW = NETWORK | {"tol": 1e-3, "width": 1}
CHECKPOINTS = {
    "stopped-at-once": (lambda: Herding(PATH), AFFINE, 1),
    "stopped-affine": (lambda: Herding(nx.cycle_graph(84)), AFFINE | {"depth": 2}, "tested"),
    "stopped-network": (lambda: Herding(PAIR, 2.0), _NARROW, 3),
    "stopped-untested": (lambda: Herding(PAIR, 2.0), _NARROW, "testing"),
    "stopped-newton": (lambda: Cubic(PATH, a=0.2), GRADIENT | {"iterations": 104}, 96),
    "stopped-adam": (lambda: Herding(PATH), GRADIENT | {"learning_rate": 0.05}, 6),
    "stopped-bsde": (lambda: LinearQuadratic(PATH), GRADIENT | {"method": "bsde"}, 6),
    "stopped-alternating": (
        lambda: LinearQuadratic(PATH),
        _ROUNDS | {"policy": "fnn", "width": 3, "schedule": "alternating"},
        5,
    ),
    "stopped-simultaneous": (
        lambda: LinearQuadratic(PATH),
        _ROUNDS | {"policy": "ntm-per-player", "schedule": "simultaneous"},
        4,
    ),
    "stopped-paper": (lambda: LinearQuadratic(PATH), _ROUNDS | {"preset": "paper"}, 11),
    "stopped-paper-bsde": (
        lambda: LinearQuadratic(PATH),
        _ROUNDS | {"preset": "paper", "method": "bsde"},
        11,
    ),
}


def layers():
    return {
        "conv-max": NTMConv(2, 2, first.EDGES, aggr="max", skip=True, bias=False),
        "conv-lazy": NTMConv(-1, 3, first.EDGES, subgraphs=True, flow="target_to_source"),
        "ntm": NTM(2, 3, 2, first.EDGES, depth=3, width=2, act="prelu"),
    }


def actions(answer, x):
    return torch.stack([answer.strategy(t, x) for t in TIMES])


def digest(script):
    return hashlib.sha256(script.read_text(encoding="utf-8").encode()).hexdigest()[:16]


def _defaults():
    """Every argument's default that is a plain value."""
    found = {}
    for label, signature in first._names().items():
        module, _, path = label.partition(":")
        value = importlib.import_module(module)
        for name in path.split(".") if signature else ():
            value = getattr(value, name)
        if signature and (plain := defaults(value)):
            found[label] = plain
    return found


def defaults(function):
    return {
        name: parameter.default
        for name, parameter in inspect.signature(function).parameters.items()
        if isinstance(parameter.default, str | int | float)
    }


def _interrupt(game, options, path, moment):
    tests = []

    def press(entry):
        tests.extend([entry] * ("residual" in entry))
        if entry["iteration"] == moment or (moment == "tested" and tests):
            raise KeyboardInterrupt

    def testing(reporter):
        if moment == "testing" and tests:
            raise KeyboardInterrupt

    with (
        mock.patch("pyg_ntm.solvers.progress.Reporter.testing", testing),
        contextlib.suppress(KeyboardInterrupt),
    ):
        pyg_ntm.solve(game, **options, checkpoint=path, progress=press)


def _write(folder, examples):
    def dump(name, record):
        lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(v)}" for key, v in record.items())
        (folder / name).write_text(f"{{\n{lines}\n}}\n")

    warnings.simplefilter("ignore")
    dump("names.json", first._names())
    dump("defaults.json", _defaults())
    dump("flags.json", first.flags())
    dump("examples.json", {path.name: digest(path) for path in sorted(examples.glob("*.py"))})
    torch.manual_seed(0)
    tensors, outcomes = {}, {}
    for name, layer in layers().items():
        layer(first.X)
        for weight in layer.parameters():
            weight.data.normal_(0, 0.5)
        safetensors.torch.save_file(layer.state_dict(), folder / f"{name}.safetensors")
        tensors[name] = layer(first.X).detach()
    for name, (make, options, *moment) in (ANSWERS | CHECKPOINTS).items():
        path = folder / f"{name}.safetensors"
        if moment:
            _interrupt(make(), options, path, *moment)
            with tempfile.TemporaryDirectory() as spare:
                ended = pyg_ntm.solve(make(), **options, checkpoint=shutil.copy(path, spare))
        else:
            ended = pyg_ntm.solve(make(), **options)
            ended.save(path)
        saved = pyg_ntm.load(path, game=make())
        x = tensors[f"{name}.x"] = ended.simulate(4, seed=1).x[1]
        tensors[f"{name}.action"] = actions(saved, x)
        tensors[f"{name}.cost"] = saved.simulate(2, seed=0).cost
        if moment:
            tensors[f"{name}.resumed"] = actions(ended, x)
        outcomes[name] = {key: getattr(saved, key) for key in OUTCOME}
        outcomes[name] |= {"iterations": len(saved.history), "settings": saved.settings}
    dump("outcomes.json", outcomes)
    run = saved.simulate(2, seed=0)
    results = {"Equilibrium": saved, "Simulation": run, "NashGap": saved.nash_gap([0], seed=0)}
    dump("attributes.json", {k: [n for n in dir(v) if n[0] != "_"] for k, v in results.items()})
    tensors = {name: tensor.contiguous() for name, tensor in tensors.items()}
    safetensors.torch.save_file(tensors, folder / "expected.safetensors")
    main([*SUPERVISED.split(), "--out", str(folder / "supervised")])


if __name__ == "__main__":
    _write(Path(sys.argv[1]), Path(pyg_ntm.__file__).parents[1] / "examples")
