"""One cell of the benchmark: its settings, and its runs trained as one stacked model."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch_geometric.data import Data

from pyg_ntm.errors import DivergenceError
from pyg_ntm.runtime import checks, seeds, threads
from pyg_ntm.supervised import networks
from pyg_ntm.supervised.graphs import dense_laplacian, small_graph
from pyg_ntm.supervised.sampling import LatinHypercubes
from pyg_ntm.supervised.targets import TARGETS, build_target

# The paper's width and activation for each architecture.
_SHAPES = {"fnn": (32, "tanh"), "ntm": (3, "relu"), "cheb": (64, "relu"), "gcn": (64, "relu")}
ARCHITECTURES = tuple(_SHAPES)
# Its epochs and learning rate for each target. QUAD, RQ and KINK train as NL does.
_SCHEDULES = {"lq": (2000, 1e-3), "lqmh": (4000, 1e-3), "nl": (6000, 5e-3), "nlm": (8000, 1e-2)}
# Spectral networks start at twice that rate, and halve it every so many epochs.
_SPECTRAL = ("cheb", "gcn")
_HALF_LIFE = 500
# Activations in one stack. On a CPU they should stay in the cache; a GPU wants far more.
_CPU_STACK_FLOATS = 2**20
_GPU_STACK_FLOATS = 2**27
_MAX_RUN_FLOATS = 2**29


def run(
    name: str,
    graph: Any,
    architecture: str = "ntm",
    *,
    runs: int,
    seed: int | None = None,
    depth: int = 3,
    width: int | None = None,
    act: str | None = None,
    player: int | None = None,
    model_graph: Any = None,
    epochs: int | None = None,
    lr: float | None = None,
    batch_size: int = 256,
    test_samples: int = 25_000,
    device: torch.device | str | None = None,
    progress: Callable[[float], object] | None = None,
) -> np.ndarray:
    """Fit a target several times over, and test each fit.

    Each run has its own first weights, its own fresh Latin hypercube at every epoch, its own Adam
    state and its own test samples. The runs train together as one stacked model. The defaults are
    the paper's settings.

    Args:
        name: The :func:`target`.
        graph: Anything that :func:`~pyg_ntm.as_graph` takes.
        architecture: ``"fnn"``, ``"ntm"``, ``"cheb"`` (Chebyshev) or ``"gcn"`` (Kipf and Welling).
        runs: The number of independent runs.
        seed: Fixes the result. More runs with one seed extend the list of fewer, up to rounding.
        depth: The paper's K: ``depth - 1`` hidden layers and a readout.
        width: The FNN's neurons (32), the NTM's channels (3) or a convolution's features (64).
        act: ``"relu"`` or ``"tanh"``. By default tanh for the FNN, and ReLU for the others.
        player: The position of the player that the NTM is built for. Targets belong to player 0,
            so any other is the paper's misspecified NTM.
        model_graph: Build the network on this graph, while the target stays on ``graph``.
        epochs: The number of gradient steps: 2,000 to 8,000 by default, according to the target.
        lr: Adam's learning rate. For ``"cheb"`` and ``"gcn"`` it halves every 500 epochs.
        batch_size: Samples in an epoch.
        test_samples: Samples in the test.
        device: Where to train. By default, the CPU.
        progress: Called now and then with the fraction of the work that is done.

    Returns:
        Each run's relative mean-square error on its test samples, of shape ``[runs]``.

    Raises:
        ValueError: If an argument is out of range, or means nothing for the architecture.
        DivergenceError: If a run's error is not finite.
    """
    runs = checks.count("runs", runs)
    seed = seeds.resolve(seed)
    if progress is not None and not callable(progress):
        raise ValueError(f"progress must be a function of the fraction done, got {progress!r}")
    shape: Any = dict(depth=depth, width=width, act=act, player=player, model_graph=model_graph)
    effort: Any = dict(epochs=epochs, lr=lr, batch_size=batch_size, test_samples=test_samples)
    with threads.sharing_cores():
        experiment = Experiment(name, graph, architecture, **shape, **effort, device=device)
        return experiment.run(runs, seed, progress)


class Experiment:
    """One cell of the benchmark. It checks the arguments of `run`, and fills in the paper's."""

    def __init__(
        self,
        name: str,
        graph: Any,
        architecture: str,
        *,
        depth: int = 3,
        width: int | None = None,
        act: str | None = None,
        player: int | None = None,
        model_graph: Any = None,
        epochs: int | None = None,
        lr: float | None = None,
        batch_size: int = 256,
        test_samples: int = 25_000,
        device: torch.device | str | None = None,
    ) -> None:
        checks.option("target", name, TARGETS)
        checks.option("architecture", architecture, _SHAPES)
        usual_width, usual_act = _SHAPES[architecture]
        usual_epochs, usual_lr = _SCHEDULES.get(name, _SCHEDULES["nl"])
        usual_lr *= 2 if architecture in _SPECTRAL else 1
        graph = small_graph(graph)
        if name != "nlm" and 0 not in graph.edge_index:
            raise ValueError(
                f"the first player, {graph.names[0]!r}, has no neighbour, so target {name!r} is "
                "zero and a relative error means nothing: put another player first"
            )
        self.architecture, self.device = architecture, _device(device)
        self.model_graph = _model_graph(model_graph, graph, architecture)
        self.depth = checks.count("depth", depth, 2)
        self.width = checks.count("width", usual_width if width is None else width)
        self.act = checks.option("act", usual_act if act is None else act, networks.ACTIVATIONS)
        self.player = _player(player, graph, architecture)
        self.epochs = checks.count("epochs", usual_epochs if epochs is None else epochs, 0)
        self.lr = checks.positive("lr", usual_lr if lr is None else lr)
        self.batch_size = checks.count("batch_size", batch_size)
        self.test_samples = checks.count("test_samples", test_samples)
        self.graph, self.target = graph, build_target(name, graph)
        if max(self._floats()) > _MAX_RUN_FLOATS:
            raise ValueError(
                "one run would need several GiB: lower width, depth, batch_size or test_samples"
            )

    @threads.sharing_cores()
    def run(
        self, runs: int, seed: int, progress: Callable[[float], object] | None = None
    ) -> np.ndarray:
        """Train and test the runs, in as few stacks as suit the device."""
        streams = np.random.SeedSequence(seed).spawn(runs)
        errors: list[float] = []
        for stack in np.array_split(np.arange(runs), math.ceil(runs / self._stack_size())):
            generators = [np.random.default_rng(streams[i]) for i in stack]
            training, testing = self._sampler(generators), self._sampler(generators)
            with torch.inference_mode(False), torch.enable_grad():
                model, size = self.network(generators), len(stack) * self._floats()[0]
                for epoch in self.train(model, training):
                    threads.adapt(size)
                    if progress and epoch % 100 == 0:
                        progress((len(errors) + len(stack) * epoch / self.epochs) / runs)
            errors += self.test(model, testing).tolist()
            if not np.isfinite(errors).all():
                raise DivergenceError(f"a run's error is not finite: lower lr from {self.lr:g}")
        if progress:
            progress(1.0)
        return np.array(errors)

    def network(self, generators: networks.Generators) -> nn.Module:
        """A new stacked network, with one run for each generator."""
        graph = self.model_graph
        shape: dict[str, Any] = {"depth": self.depth, "width": self.width, "act": self.act}
        model: nn.Module
        if self.architecture == "fnn":
            model = networks.StackedFNN(generators, graph.num_nodes, **shape)
        elif self.architecture == "ntm":
            model = networks.StackedNTM(generators, graph, player=self.player, **shape)
        elif self.architecture == "cheb":
            filters = networks.chebyshev_filters(dense_laplacian(graph))
            model = networks.StackedSpectral(generators, filters, **shape)
        else:
            model = networks.StackedSpectral(generators, networks.kipf_filters(graph), **shape)
        return model.to(self.device)

    def train(self, model: nn.Module, sampler: LatinHypercubes) -> Iterator[int]:
        """Train the model in place, yielding the number of each epoch as it ends."""
        fused = self.device.type in ("cpu", "cuda")
        optimizer = torch.optim.Adam(model.parameters(), self.lr, fused=fused)
        for epoch in range(self.epochs):
            if self.architecture in _SPECTRAL:
                optimizer.param_groups[0]["lr"] = self.lr * 0.5 ** (epoch // _HALF_LIFE)
            x = sampler.draw(self.batch_size).to(self.device)
            # A sum over runs, not a mean, gives each the gradient that it would have alone.
            loss = nn.functional.mse_loss(model(x), self.target(x.mT), reduction="sum")
            optimizer.zero_grad()
            (loss / self.batch_size).backward()
            optimizer.step()
            yield epoch

    @torch.no_grad()
    def test(self, model: nn.Module, sampler: LatinHypercubes) -> Tensor:
        """The paper's relative mean-square error of each run."""
        missed, total = torch.zeros(2, len(sampler.states), dtype=torch.float64)
        for x in sampler.draw(self.test_samples).split(self.batch_size, dim=2):
            x = x.to(self.device).contiguous()
            truth = self.target(x.mT)
            missed += (model(x) - truth).square().sum(1).cpu()
            total += truth.square().sum(1).cpu()
        return missed / (total + 1e-8)

    def _sampler(self, generators: networks.Generators) -> LatinHypercubes:
        states = [int(generator.integers(2**63)) for generator in generators]
        return LatinHypercubes(states, self.model_graph.num_nodes)

    def _floats(self) -> tuple[int, int]:
        """Roughly how many numbers one run touches in an epoch, and holds in its test."""
        nodes, width, layers = self.model_graph.num_nodes, self.width, self.depth - 1
        fused = self.act == "relu" and self.device.type == "cpu"
        if self.architecture == "fnn":
            units, weights = 2 * width, width * max(nodes, width * (layers > 1))
        elif self.architecture == "ntm":
            units = nodes if fused else nodes * width
            weights = width * (self.model_graph.num_edges + nodes if fused else nodes**2)
        else:
            units = nodes * (2 if fused and layers == 2 else width)
            weights = 2 * width * (width if layers > 2 else 1)
        epoch = self.batch_size * (nodes + layers * units) + 4 * layers * weights
        return epoch, nodes * self.test_samples

    def _stack_size(self) -> int:
        on_cpu = self.device.type == "cpu"
        room = _CPU_STACK_FLOATS * threads.allowed() if on_cpu else _GPU_STACK_FLOATS
        epoch, test = self._floats()
        return max(1, min(room // epoch, _MAX_RUN_FLOATS // 8 // test))


def _model_graph(source: Any, graph: Data, architecture: str) -> Data:
    if source is None:
        return graph
    if architecture == "fnn":
        raise ValueError("an FNN is built on no graph: leave model_graph out")
    other = small_graph(source)
    if other.num_nodes != graph.num_nodes:
        raise ValueError(
            f"model_graph has {other.num_nodes} players and the target's graph has "
            f"{graph.num_nodes}: they must have the same number"
        )
    return other


def _player(player: int | None, graph: Data, architecture: str) -> int:
    if player is None:
        return 0
    if architecture != "ntm":
        raise ValueError(f"only the NTM is built for a player: leave it out for {architecture!r}")
    if checks.count("player", player, 0) >= graph.num_nodes:
        raise ValueError(f"player must be from 0 to {graph.num_nodes - 1}, got {player}")
    return int(player)


def _device(device: torch.device | str | None) -> torch.device:
    try:
        return torch.empty(0, device="cpu" if device is None else device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"cannot use device {device!r} ({reason}): try 'cpu'") from error
