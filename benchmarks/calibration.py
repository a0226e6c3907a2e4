"""Hold the test of equilibrium against the truth, for solves stopped midway and spoilt answers.

    python benchmarks/calibration.py [CASE ...] [--figure FILE]

The truth is the exact equilibrium, or for a game with none known a brute-force judge that shares no
code with the test. The error is the mean square distance to the right action, over the action's
mean square. A *false pass* has an error above three times `tol`. A *false alarm* fails although
even its error over the action's variance, which no choice of a zero flatters, is below a third
of `tol`, and the worst player's is below a third of its limit.
"""

import argparse
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import networkx as nx
import torch
from matplotlib.figure import Figure
from suite import games
from suite.cases import GROUPS, Case
from torch import Tensor

import pyg_ntm
from pyg_ntm.evaluation.judging import judge
from pyg_ntm.evaluation.strategies import as_strategy
from pyg_ntm.model.stepper import Stepper, Strategy, rollout

STEPS, TOL, FLOOR = 50, 1e-3, 1e-6
Exact = Callable[[int, Tensor], Tensor]


class Point(NamedTuple):
    case: str
    kind: str
    error: float
    over_variance: float
    residual: float
    passed: bool

    @property
    def fault(self) -> str:
        if self.passed:
            return "FALSE PASS" * (self.error > 3 * TOL)
        return "FALSE ALARM" * (self.over_variance < TOL / 3)


class Capacity(games.Plain):
    """After Reynolds (1987): firms build capacity, and cannot sell it back."""

    def drift(self, t, x, action):
        return action - 0.1 * x

    def volatility(self, t, x, action):
        return self.noise * x

    def running_cost(self, t, x, action):
        return 2.5 * action + 2 * action**2 - 10 * x * (1 + x.sum(1, keepdim=True)) ** -0.8


class Oil(Capacity):
    """After Harris, Howison and Sircar (2010): Cournot producers, whose wells run dry."""

    def drift(self, t, x, action):
        return -action

    def running_cost(self, t, x, action):
        return -action * (100 - 4 * action.sum(1, keepdim=True)) + 100 * action**2 / (x.relu() + 1)


def unsolved(family: type, **parameters) -> Case:
    frame = {"discount": 0.08, "action_bounds": (0, None)}
    return Case(lambda: family(nx.path_graph(2), horizon=10, frame=frame, **parameters), None)


CASES = GROUPS["affine"] | GROUPS["nonlinear"]
CASES |= {name: GROUPS["paper"][name] for name in ("lq-karate", "portfolio-cycle", "cubic-pair")}
CASES |= {"hubs-500": GROUPS["large"]["hubs-500"]}
CASES |= {
    "capacity": unsolved(Capacity, noise=0.2, start=[0.5, 4.0]),
    "oil": unsolved(Oil, noise=0.05, start=[40.0, 100.0]),
}


def brute_force(stepper: Stepper, strategy: Strategy, step: int, x: Tensor) -> Tensor:
    """`[states, N, 1]`: the squared distance to the vertex of a parabola through three costs.

    Two halves of the paths each give a distance, and their product has none of their noise.
    """
    played, pairs, source = stepper.act(strategy, step * stepper.h, x), 64, stepper.generator(step)
    width = 0.02 * played.square().mean().sqrt()
    shape, misses = (3, len(x), 2, 2 * pairs), []

    def noise(_: int) -> tuple[Tensor, Tensor]:
        half = stepper.draw(len(x) * 2 * pairs, source)
        both = (torch.stack([part, -part], 1).flatten(0, 1) for part in half)
        return tuple(part.repeat(3, 1, 1) for part in both)

    for player in range(stepper.players):
        low, high = stepper.low[player, 0], stepper.high[player, 0]
        centre = played[:, player].clamp(low + width, high - width)
        first = played[None, :, None, None].repeat(3, 1, *shape[2:], 1, 1)
        first[..., player, 0] = (centre + width * torch.arange(-1, 2)[:, None, None])[..., None]

        def deviating(t: float, y: Tensor, first: Tensor = first) -> Tensor:
            return first.flatten(0, 3) if t == step * stepper.h else strategy(t, y)

        start, cost = x[None, :, None, None].expand(*shape, -1, -1).flatten(0, 3), 0.0
        for now in rollout(stepper, deviating, start, noise, step):
            cost = cost + stepper.decay**now.number * now.move.cost
        cost = cost + stepper.decay**stepper.steps * stepper.final_cost(now.after)
        less, same, more = cost[:, player].view(shape).mean(-1)
        best = centre - width * (more - less) / (2 * (less - 2 * same + more).mean(-1, True).abs())
        misses.append((best.clamp(low, high) - played[:, player]).prod(-1, True))
    return torch.stack(misses, 1)


def true_errors(stepper: Stepper, strategy: Strategy, exact: Exact | None) -> tuple[float, float]:
    """Over the actions' mean square; and over each one's variance: the mean, or the worst / 10."""
    paths = min(500, 20_000 // stepper.players)
    noise, misses, actions = stepper.noise(paths, stepper.generator(1)), [], []
    for now in rollout(stepper, strategy, stepper.initial(paths, 1), noise):
        if exact is not None:
            right = exact(now.number, now.x.reshape(paths, *stepper.game.state_shape))
            actions.append(right.reshape(now.action.shape))
            misses.append((now.action - actions[-1]).square())
            continue
        actions.append(now.action)
        if now.number % 5 == 2:
            misses.append(brute_force(stepper, strategy, now.number, now.x[now.number :][:6]))
    miss, action = torch.cat(misses).nanmean(0), torch.cat(actions)
    variance = (action - action.nanmean(0)).square().nanmean(0)
    own = (miss / variance).nanmean(-1)
    error = miss.nansum() / action.square().nanmean(0).nansum()
    return float(error), float(own.nanmean().maximum(own.nan_to_num(0).max() / 10))


def trials(game: pyg_ntm.Game, stepper: Stepper) -> Iterator[tuple[str, Strategy]]:
    def solved(**options) -> Strategy:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return as_strategy(stepper, pyg_ntm.solve(game, seed=0, progress=False, **options))

    for iterations in (2, 6):
        try:
            yield f"dp, {iterations} steps", solved(method="dp", iterations=iterations)
        except pyg_ntm.DivergenceError:
            break
    yield "rough", solved(tol=0.1)
    yield "solved", (strategy := solved())
    wave = 9 / game.horizon
    for by in (0.003, 0.06):
        yield f"scaled {by}", lambda t, x, by=by: (1 - by) * strategy(t, x)
        yield f"wavy {by}", lambda t, x, by=by: (1 + 2 * by * math.sin(wave * t)) * strategy(t, x)
    yield "one step", lambda t, x: (1 - 0.7 * (round(t / stepper.h) == 17)) * strategy(t, x)


@torch.no_grad()
def points(name: str, case: Case) -> Iterator[Point]:
    game = case.game()
    stepper, exact = Stepper(game, STEPS), case.exact and case.exact(game, STEPS)
    for seed, (kind, trial) in enumerate(trials(game, stepper)):
        if exact is None and kind == "one step":
            continue  # the brute-force judge samples the steps
        verdict = judge(stepper, trial, social=False, tol=TOL, seed=seed)
        errors = true_errors(stepper, trial, exact)
        yield Point(name, kind, *errors, verdict.value, verdict.passed(TOL))


def draw(found: list[Point], path: str) -> None:
    figure = Figure(figsize=(5.6, 4.8), dpi=130, layout="constrained")
    axes, ends = figure.subplots(), torch.tensor([FLOOR / 2, 10])
    axes.fill_between(ends, ends / 3, 3 * ends, color="0.9", label="within a factor of 3")
    for passed, marker, label in ((True, "o", "passed"), (False, "x", "failed")):
        place = torch.tensor([(p.error, p.residual) for p in found if p.passed == passed])
        axes.scatter(*place.reshape(-1, 2).clamp(FLOOR, 5).t(), s=18, marker=marker, label=label)
    axes.axhline(TOL, color="C3", linestyle="--", linewidth=1, label="tol")
    axes.set(xscale="log", yscale="log", xlabel="true error", ylabel="residual")
    axes.legend(loc="upper left")
    figure.savefig(path)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE")
    parser.add_argument("--figure", metavar="FILE")
    args = parser.parse_args()
    if unknown := set(args.names) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    found = []
    for name in args.names or CASES:
        for point in points(name, CASES[name]):
            found.append(point)
            line = "{:16}{:13} error {:.1e}  over variance {:.1e}  residual {:.1e}  passed {}"
            print(line.format(*point), point.fault, flush=True)
        if args.figure:
            draw(found, args.figure)
    faults = [point.fault for point in found]
    strict = sum(not point.passed and point.error < TOL / 3 for point in found)
    print(
        f"{len(found)} verdicts on {len({point.case for point in found})} games: "
        f"{faults.count('FALSE PASS')} false passes, {faults.count('FALSE ALARM')} false alarms, "
        f"and {strict} failures with an error below a third of tol"
    )
    return int(any(faults))


if __name__ == "__main__":
    sys.exit(main())
