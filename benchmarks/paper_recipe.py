"""The paper's training recipe in plain PyTorch: the baseline for every time that we report.

It follows Hu, Long and Zhou, "Finite-Agent Stochastic Differential Games on Large Graphs: II.
Graph-Based Architectures", on the linear-quadratic game: one masked dense network for each player
and time step, and one player trained at a time. A few gradient steps are timed, and multiplied out
to the paper's 40 rounds x N players x 150 steps. For the 10-cycle that is T_paper.

    python benchmarks/paper_recipe.py --players 10 100
"""

import argparse
import statistics
import time

import networkx as nx
import torch
from torch import Tensor, nn

from pyg_ntm.runtime import memory

ROUNDS, EPOCHS, PATHS, STEPS, WIDTH, RATE = 40, 150, 256, 50, 3, 1e-3
A, SIGMA, EPS, C, HORIZON, SPREAD = 0.1, 0.5, 1.0, 1.0, 1.0, 0.5


class MaskedLinear(nn.Linear):
    """A dense layer whose weights count only where `mask` is 1."""

    def __init__(self, mask: Tensor) -> None:
        super().__init__(mask.shape[1], mask.shape[0])
        nn.init.xavier_uniform_(self.weight)
        self.mask = mask

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.linear(x, self.weight * self.mask, self.bias)


class MaskedNTM(nn.Module):
    """One player's action at one time: a hidden layer with a skip connection, then a readout."""

    def __init__(self, mask: Tensor, player: int) -> None:
        super().__init__()
        self.channels = MaskedLinear(mask.repeat(WIDTH, 1))
        self.gates = nn.Parameter(nn.init.xavier_uniform_(torch.empty(WIDTH, len(mask))))
        self.bias = nn.Parameter(torch.zeros(len(mask)))
        self.readout = MaskedLinear(mask[player : player + 1])

    def forward(self, x: Tensor) -> Tensor:
        channels = torch.relu(self.channels(x)).view(len(x), WIDTH, -1)
        return self.readout(x + (self.gates * channels).sum(1) + self.bias)


class Recipe:
    """Every player's networks on a cycle, and the gradient step of fictitious play."""

    def __init__(self, players: int) -> None:
        memory.require(
            4 * STEPS * WIDTH * players**2 * (3 * players + 2 * PATHS),
            f"the paper's recipe for {players:,} players",
            "time a smaller cycle",
        )
        laplacian = nx.normalized_laplacian_matrix(nx.cycle_graph(players)).toarray()
        self.laplacian = torch.tensor(laplacian, dtype=torch.float32)
        mask = (self.laplacian != 0).float()
        self.networks = [
            nn.ModuleList(MaskedNTM(mask, player) for _ in range(STEPS)).requires_grad_(False)
            for player in range(players)
        ]
        self.optimizers = [torch.optim.Adam(own.parameters(), RATE) for own in self.networks]

    def cost(self, player: int) -> Tensor:
        """The player's mean cost over fresh paths. The others react to the states."""
        h = HORIZON / STEPS
        x = SPREAD * (2 * torch.rand(PATHS, len(self.networks)) - 1)
        cost = torch.zeros(PATHS)
        for step in range(STEPS):
            action = torch.cat([own[step](x) for own in self.networks], dim=1)
            gap = -x @ self.laplacian
            cost = cost + h * (action[:, player] ** 2 + EPS * gap[:, player] ** 2) / 2
            x = x + h * (A * gap + action) + SIGMA * h**0.5 * torch.randn_like(x)
        return (cost + C * (x @ self.laplacian[:, player]) ** 2 / 2).mean()

    def train(self, player: int, epochs: int) -> list[float]:
        """Improve one player's networks, and return the seconds that each step took."""
        self.networks[player].requires_grad_(True)
        seconds = []
        for _ in range(epochs):
            start = time.perf_counter()
            self.optimizers[player].zero_grad()
            self.cost(player).backward()
            self.optimizers[player].step()
            seconds.append(time.perf_counter() - start)
        self.networks[player].requires_grad_(False)
        return seconds


def step_seconds(n: int = 10, repeats: int | None = None) -> float:
    """The median time of a gradient step on the `n`-cycle, after one step to warm up."""
    repeats = max(3, 200 // n) if repeats is None else repeats
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        return statistics.median(Recipe(n).train(0, 1 + repeats)[1:])


def paper_seconds(n: int = 10) -> float:
    """The time of the paper's whole schedule on the `n`-cycle. By default that is T_paper."""
    return step_seconds(n) * ROUNDS * n * EPOCHS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--players", type=int, nargs="+", default=[10], help="the cycles' sizes")
    for n in parser.parse_args().players:
        total = paper_seconds(n)
        print(
            f"{n}-cycle, {torch.get_num_threads()} threads: {total / (ROUNDS * n * EPOCHS):.3f} s "
            f"a step, {total / 3600:,.1f} hours for {ROUNDS} x {n} x {EPOCHS} steps"
        )


if __name__ == "__main__":
    main()
