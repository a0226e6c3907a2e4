"""The benchmark's entry point."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from pyg_ntm.runtime import checks, seeds, threads
from pyg_ntm.supervised.experiment import Experiment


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
    with threads.sharing_cores():
        experiment = Experiment.plan(
            name,
            graph,
            architecture,
            depth=depth,
            width=width,
            act=act,
            player=player,
            model_graph=model_graph,
            epochs=epochs,
            lr=lr,
            batch_size=batch_size,
            test_samples=test_samples,
            device=device,
        )
        return experiment.run(runs, seed, progress)
