"""Judges a strategy by brute force, with no exact answer and none of the package's own checks.

At states on and beside the strategy's paths, one player changes one action for one step, and
everyone then plays on. A parabola through three such costs gives that player's best action. The
error is the mean square of (best - played) over that of played. The distances that two independent
halves of the paths give are multiplied, so that their noise does not add to it.
"""

from typing import NamedTuple

import torch

from pyg_ntm.model.stepper import Stepper

TIMES = 8  # at which states are judged
VISITS = 256  # paths from which those states are taken
NUDGE = 0.02  # of an action's root mean square
OUTWARDS = 0.2  # of a state's distance from the mean: how far it is moved off its path


class Judgement(NamedTuple):
    error: float
    stderr: float


class Rollouts:
    """An Euler scheme of its own. The package gives it only the game's bounds and discount."""

    def __init__(self, game, strategy, steps, seed):
        self.rules, self.game = Stepper(game, steps), game.to(dtype=torch.float64)
        self.strategy, self.steps, self.h = strategy, steps, game.horizon / steps
        self.box = [end.reshape(game.state_shape) for end in (self.rules.floor, self.rules.ceiling)]
        self.source = torch.Generator().manual_seed(seed)

    def normal(self, *shape):
        return torch.randn(shape, generator=self.source, dtype=torch.float64)

    def play(self, step, x):
        return self.strategy(step * self.h, x).double()

    def move(self, step, x, action, draw):
        game, t, root = self.game, step * self.h, self.h**0.5
        after = x + self.h * game.drift(t, x, action)
        after = after + root * game.volatility(t, x, action) * draw(x.shape[1:])
        if (common := game.common_volatility(t, x, action)) is not None:
            after = after + root * common * draw((1, *x.shape[2:]))
        return after.clamp(*self.box)

    def visit(self):
        """The states and the actions of the strategy's own paths, by step."""
        x = self.game.initial_state(VISITS, self.source).double().clamp(*self.box)
        states, actions = [], []
        for step in range(self.steps):
            states.append(x)
            actions.append(self.play(step, x))
            x = self.move(step, x, actions[-1], lambda shape: self.normal(VISITS, *shape))
        return torch.stack(states), torch.stack(actions)

    def costs(self, first, x, trials, paths):
        """`[trials, states, 2, N]`: each first action's costs-to-go, on each half of the paths.

        Every trial meets the same noise. Each draw is used with the four pairs of signs for the
        first step and the later ones.
        """
        count, states = trials.shape[:2]

        def noise(signs):
            def draw(shape):
                z = self.normal(states, 2, paths // 8, *shape)
                z = z / z.square().mean(2, keepdim=True).sqrt()
                z = torch.cat([sign * z for sign in signs], 2)
                return z.expand(count, *z.shape).reshape(-1, *shape)

            return draw

        x = x.expand(count, *x.shape).flatten(0, 1).repeat_interleave(paths, 0)
        action = trials.reshape(-1, *self.game.action_shape).repeat_interleave(paths, 0)
        total, weight, signs = 0, 1.0, (1, -1, 1, -1)
        for step in range(first, self.steps):
            action = action if step == first else self.play(step, x)
            total = total + weight * self.h * self.game.running_cost(step * self.h, x, action)
            x = self.move(step, x, action, noise(signs))
            weight, signs = weight * self.rules.decay, (1, 1, -1, -1)
        total = total + weight * self.game.terminal_cost(x)
        return total.view(count, states, 2, paths // 2, -1).mean(3)

    def miss(self, step, x, player, component, nudge, paths):
        """`[states]`: the squared distance from the action played to the best one."""
        played = self.play(step, x).reshape(len(x), self.game.num_players, -1)
        low, high = (end[player, component] for end in (self.rules.low, self.rules.high))
        own, trials = played[:, player, component], played.repeat(3, 1, 1, 1)
        centre = own.clamp(low + nudge, high - nudge)
        trials[..., player, component] = centre + nudge * torch.arange(-1, 2)[:, None]
        less, same, more = self.costs(step, x, trials, paths)[..., player]
        curve = (less - 2 * same + more).mean(1, keepdim=True).abs()
        curve = curve.clamp(min=0.2 * curve.median())  # noise can flatten a state's parabola
        best = centre[:, None] - nudge * (more - less) / (2 * curve)
        return (best.clamp(low, high) - own[:, None]).prod(1)


@torch.no_grad()
def judge(game, strategy, steps=50, players=4, states=8, paths=256, seed=0) -> Judgement:
    """Of so many `players`, drawn at random, at so many `states` for each time."""
    rollouts = Rollouts(game, strategy, steps, seed)
    visited, actions = rollouts.visit()
    size = actions.square().mean((0, 1)).reshape(game.num_players, -1)
    nudges = NUDGE * size.maximum(1e-2 * size.mean(0)).clamp(min=1e-12).sqrt()
    order = torch.randperm(game.num_players, generator=rollouts.source)
    judged = order[rollouts.rules.active[order]][:players].tolist()
    misses = torch.zeros(TIMES, states, dtype=torch.float64)
    for slot in range(TIMES):
        step = round((slot + 0.5) * steps / TIMES - 0.5)
        x, everywhere = visited[step, slot * states : (slot + 1) * states], visited[step]
        x = (x + OUTWARDS * (x - everywhere.mean(0))).clamp(*everywhere.aminmax(dim=0))
        for player in judged:
            for component, nudge in enumerate(nudges[player]):
                misses[slot] += rollouts.miss(step, x, player, component, nudge, paths)
    total = size.sum(1)
    each = misses.flatten() / total[judged].clamp(min=1e-2 * total.mean()).sum()
    return Judgement(float(each.mean()), float(each.std() / len(each) ** 0.5))
