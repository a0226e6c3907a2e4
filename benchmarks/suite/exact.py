"""Exact equilibria on an Euler grid, each as a function `actions(step, x)` in float64."""

import math
from functools import partial

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d, map_coordinates
from scipy.optimize import fsolve
from scipy.sparse import csgraph, csr_matrix
from scipy.special import roots_genlaguerre


def affine(game, steps):
    """For any small game with affine drift, quadratic costs and additive noise."""
    game, players, h = game.to(dtype=torch.float64), game.num_players, game.horizon / steps
    n, m = math.prod(game.state_shape), math.prod(game.action_shape)
    unit = torch.eye(n + m, dtype=torch.float64)
    zero = 0 * unit[:1]

    def split(z):
        return z[:, :n].reshape(-1, *game.state_shape), z[:, n:].reshape(-1, *game.action_shape)

    def form(cost):
        """Each player's Q, for a cost of w'Qw / 2 plus a constant, with w = (1, x, action)."""

        def at(z):
            return cost(*split(z)) + z.new_zeros(len(z), players)

        one, q = at(unit), unit.new_zeros(players, n + m + 1, n + m + 1)
        two = at((unit[:, None] + unit).flatten(0, 1)).view(n + m, n + m, players)
        q[:, 1:, 1:] = (two - one[:, None] - one + at(zero)).permute(2, 0, 1)
        q[:, 0, 1:] = q[:, 1:, 0] = ((one - at(-unit)) / 2).T
        return q

    value, gains = form(lambda x, _: game.terminal_cost(x))[:, : n + 1, : n + 1], {}
    for step in reversed(range(steps)):
        drift = game.drift(step * h, *split(torch.cat([zero, unit]))).flatten(1)
        move = torch.eye(n + 1, n + m + 1, dtype=torch.float64)
        move[1:] += h * torch.cat([drift[:1], drift[1:] - drift[:1]]).T
        q = h * form(partial(game.running_cost, step * h)) + move.T @ value @ move
        own = q[torch.arange(m) // (m // players), n + 1 + torch.arange(m)]
        assert (own[:, n + 1 :].diagonal() > 0).all(), "a player has no minimum"
        gains[step] = -torch.linalg.solve(own[:, n + 1 :], own[:, : n + 1])
        closed = torch.cat([move[: n + 1, : n + 1].new_ones(n + 1).diag(), gains[step]])
        value = closed.T @ q @ closed
    return lambda step, x: (gains[step][:, 0] + x.flatten(1) @ gains[step][:, 1:].T).view(
        -1, *game.action_shape
    )


def funds(game, steps):
    """Values are products of powers of the wealths, so a step is a few equations in constants."""
    n, h, eats = game.num_players, game.horizon / steps, bool(game.action_dim)
    mu, nu, sigma, envy, power = (
        np.full(n, np.asarray(getattr(game, p))) for p in ("mu", "nu", "sigma", "envy", "power")
    )
    z, w = np.polynomial.hermite_e.hermegauss(5)
    w, exponent, own = w / w.sum(), power[:, None] * (np.eye(n) - envy[:, None] / n), np.arange(n)
    returns = (mu * h)[:, None, None] + h**0.5 * (
        sigma[:, None, None] * z[:, None] + nu[:, None, None] * z
    )

    def stage(guess, later):
        eaten = np.exp(guess[n:]) * eats
        growth = 1 + guess[:n, None, None] * returns - h * eaten[:, None, None]
        means = growth ** exponent[:, :, None, None] @ w
        rest, slope = (
            means.prod(1) / means[own, own],
            growth ** (exponent.diagonal() - 1)[:, None, None],
        )
        now = np.exp(exponent @ guess[n:]) * eats
        by_eating = now / eaten - later * ((slope @ w * rest) @ w) if eats else guess[n:]
        return np.r_[(slope * returns @ w * rest) @ w / h, by_eating], h * now + later * (
            means.prod(1) @ w
        )

    later, guess, actions = np.ones(n), np.r_[np.ones(n), np.zeros(n)], {}
    for step in reversed(range(steps)):
        guess = fsolve(lambda v, later: stage(v, later)[0], guess, (later,))
        miss, later = stage(guess, later)
        assert abs(miss).max() < 1e-6
        actions[step] = torch.tensor(
            np.stack([guess[:n], np.exp(guess[n:])], 1) if eats else guess[:n]
        )
    return lambda step, x: actions[step].expand(len(x), *game.action_shape)


def kuramoto(game, steps):
    """A dynamic programme in the difference of the phases."""
    h, gaps, waves = game.horizon / steps, np.arange(4096) * 2 * np.pi / 4096, np.arange(2049)
    value, actions = 0 * gaps, {}

    def at(f, y):
        return np.interp(y, gaps, f, period=2 * np.pi)

    for step in reversed(range(steps)):
        later = np.fft.rfft(value) * np.exp(-((game.noise * waves) ** 2) * h - game.discount * h)
        assert 2 * h * np.fft.irfft(-(waves**2) * later).min() > -1, "a step has several equilibria"
        slope, u = np.fft.irfft(1j * waves * later), 0 * gaps
        for _ in range(150):
            u = (u - at(slope, gaps + 2 * h * u)) / 2
        actions[step] = u
        value = h * (u**2 / 2 + game.kappa * (1 - np.cos(gaps))) + at(
            np.fft.irfft(later), gaps + 2 * h * u
        )
    return lambda step, x: torch.tensor(at(actions[step], (x - x.flip(1)).numpy()))


def flock(game, steps):
    """A dynamic programme in the differences of position and of velocity."""
    h = game.horizon / steps
    apart, speed = np.meshgrid(np.linspace(-16, 16, 321), np.linspace(-5, 5, 251), indexing="ij")
    value, u, actions = 0 * apart, 0 * apart, {}

    def at(f, x, v, order=1):
        return map_coordinates(f, [(x + 16) / 0.1, (v + 5) / 0.04], order=order, mode="nearest")

    for step in reversed(range(steps)):
        later = gaussian_filter1d(
            value, game.noise * (2 * h) ** 0.5 / 0.04, axis=1, mode="nearest", truncate=6
        )
        slope = at(np.gradient(later, 0.04, axis=1), apart + h * speed, speed, 3)
        for _ in range(10):
            u = 0.2 * u - 0.8 * at(slope, apart, speed + 2 * h * u)
        actions[step] = u
        value = h * (u**2 + (speed / (1 + apart**2) ** game.beta) ** 2) / 2 + at(
            later, apart + h * speed, speed + 2 * h * u, 3
        )
    return lambda step, x: torch.tensor(
        at(actions[step], *(x - x.flip(1)).permute(2, 0, 1).numpy())
    )


def log_cost(game, steps):
    """A dynamic programme in the radius."""
    h, radius, size = game.horizon / steps, np.linspace(0, 30, 1501), game.state_dim
    along, weights = np.polynomial.hermite_e.hermegauss(15)
    across, shares = (
        roots_genlaguerre(10, (size - 3) / 2) if size > 1 else (np.zeros(1), np.ones(1))
    )
    variance, value, actions = game.noise**2 * h, np.log((1 + radius**2) / 2), {}
    after = np.sqrt(
        (radius[:, None, None] + variance**0.5 * along[:, None]) ** 2 + 2 * variance * across
    ).clip(max=30)
    for step in reversed(range(steps)):
        later = CubicSpline(
            radius,
            CubicSpline(radius, value)(after) @ (shares / shares.sum()) @ (weights / weights.sum()),
        )
        u = 0 * radius
        for _ in range(20):
            u = -later(radius + 2 * h * u, 1)
        actions[step], value = u, h * u**2 + later(radius + 2 * h * u)

    def action(step, x):
        length = x.norm(dim=-1, keepdim=True)
        return x / (length + 1e-12) * torch.tensor(np.interp(length, radius, actions[step]))

    return action


def _gains(laplacian, steps, h, a, eps, c):
    """The gains for q = 0. Only each player's own row of its value is formed."""
    one = torch.eye(len(laplacian), dtype=laplacian.dtype)
    free, end, later, gains = (
        one - a[:, None] * h * laplacian,
        laplacian,
        one.new_zeros(0, 2, *one.shape),
        [],
    )
    for _ in range(steps):
        weights = later.diagonal(dim1=2, dim2=3) * torch.stack([torch.ones_like(eps), eps])
        slope = (c * end.diagonal())[:, None] * end + h * (weights[..., None] * later).sum((0, 1))
        gain = torch.linalg.solve(one + h * slope, slope @ free)
        closed = free - h * gain
        end, later = end @ closed, torch.cat([later @ closed, torch.stack([gain, laplacian])[None]])
        gains.append(gain)
    return torch.stack(gains[::-1])


def interbank(game, steps):
    """`LinearQuadratic` with q = 0 and one hop, or a disguise of it.

    Above 500 players, 24 of them are judged from the 150 players nearest each; the rest are NaN.
    """
    n, h = game.num_players, game.horizon / steps
    source, target = game.graph.edge_index.numpy()
    weight = game.graph.get("edge_weight")
    weight = np.ones(len(source)) if weight is None else weight.numpy()
    adjacency = csr_matrix((weight, (target, source)), (n, n))
    laplacian = csgraph.laplacian(adjacency, normed=True).tocsr()
    a, eps, c = (torch.as_tensor(p).double().expand(n) for p in (game.a, game.eps, game.c))
    pieces = [(list(range(n)), slice(None))]
    if n > 500:
        chosen = np.random.default_rng(5).choice(n, 24, replace=False)
        balls = (csgraph.breadth_first_order(adjacency, i)[0][:150].tolist() for i in chosen)
        pieces = [(ball, slice(1)) for ball in balls]
    solved = []
    for ball, rows in pieces:
        local = torch.tensor(laplacian[ball][:, ball].toarray())
        gains = _gains(local, steps, h, a[ball], eps[ball], c[ball])
        solved.append((ball, ball[rows], gains[:, rows].clone()))

    def action(step, x):
        effort = torch.full_like(x, math.nan)
        for ball, players, gains in solved:
            effort[:, players] = -x[:, ball] @ gains[step].T
        return game.action(x, effort) if hasattr(game, "effort") else effort

    return action


def many_banks(game, steps):
    """Like banks lend at a rate times their gap to the mean, and value its square."""
    h, own, value, rates = game.horizon / steps, 1 - 1 / game.num_players, 1.0, []
    for _ in range(steps):
        rates.insert(0, (1 + own * value * (1 - h * game.a)) / (1 + h * own * value))
        left = 1 - h * (game.a + rates[0])
        value = h * (rates[0] ** 2 - 2 * rates[0] + game.eps) + value * left**2
    return lambda step, x: rates[step] * (x.mean(1, keepdim=True) - x)


def built_in(game, steps):
    """The package's own exact solution."""
    solution = game.exact(steps)
    return lambda step, x: solution.strategy(step * game.horizon / steps, x)


def errors(equilibrium, exact):
    """The relative mean square error along the answer's own paths: of all, and of the worst."""
    players = len(equilibrium.names)
    paths = min(2000, max(32, 200_000 // players)) if players <= 100_000 else 4
    run = equilibrium.simulate(paths, seed=1)
    miss = size = 0
    for step, action in enumerate(run.action):
        right = exact(step, run.x[step].double()).reshape(len(action), players, -1)
        miss = miss + (action.reshape(right.shape) - right).square().sum((0, 2))
        size = size + right.square().sum((0, 2))
    judged = size > 0  # false for NaN
    return float(miss[judged].sum() / size[judged].sum()), float((miss / size)[judged].max())
