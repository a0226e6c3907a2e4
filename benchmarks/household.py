"""One household that cannot borrow, solved by HARK and by `solve` in the same run.

HARK is given the model's parameters, and uses endogenous gridpoints, which need no search for an
action. `solve` is given the game's methods, and its time includes testing the answer. Answers are
compared along simulated paths with that of HARK on a fine grid, which is not timed.
"""

import argparse
import math

import networkx as nx
import numpy as np
import torch
from peers import timed

import pyg_ntm

YEARS, PATIENCE, RETURN, AVERSION, RISK = 30, 0.96, 1.03, 2.0, 0.15


class Household(pyg_ntm.Game):
    """A state is the cash at hand. Next year's pay is normal, with a mean of 1."""

    def __init__(self):
        frame = {"horizon": YEARS, "dt": 1, "discount": -math.log(PATIENCE)}
        super().__init__(nx.empty_graph(1), action_bounds=(0, lambda t, x: x), **frame)

    def drift(self, t, x, action):
        return RETURN * (x - action) + 1 - x

    def volatility(self, t, x, action):
        return RISK

    def running_cost(self, t, x, action):
        return self.terminal_cost(action)

    def terminal_cost(self, x):
        return x ** (1 - AVERSION) / (AVERSION - 1)

    def initial_state(self, paths, generator=None):
        return 0.5 + 4 * torch.rand(paths, 1, generator=generator, device=self.device)


def hark(gridpoints: int, shocks: int) -> list:
    """Each year's consumption function, with the pay cut into `shocks` slices of equal chance."""
    from HARK.ConsumptionSaving.ConsIndShockModel import IndShockConsumerType
    from HARK.distributions import DiscreteDistributionLabeled, Normal

    pay = Normal(1.0, RISK).discretize(shocks, method="equiprobable")
    atoms = np.stack([np.ones(shocks), pay.atoms.ravel()])
    agent = IndShockConsumerType(
        cycles=YEARS,
        CRRA=AVERSION,
        DiscFac=PATIENCE,
        Rfree=[RETURN],
        LivPrb=[1.0],
        PermGroFac=[1.0],
        BoroCnstArt=0.0,
        aXtraCount=gridpoints,
    )
    names = ["PermShk", "TranShk"]
    agent.IncShkDstn = [DiscreteDistributionLabeled(pay.pmv, atoms, var_names=names)]
    agent.solve()
    return [year.cFunc for year in agent.solution[:YEARS]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = max(parser.parse_args().repeats, 1)
    try:
        import HARK
    except ImportError:
        parser.error("HARK is not installed: pip install -e '.[benchmarks]'")
    usual, short = timed(lambda: hark(48, 7), repeats)  # its default sizes
    answer, long = timed(lambda: pyg_ntm.solve(Household(), seed=0, progress=False), repeats)
    run = answer.simulate(2000, seed=0)
    cash = run.x[:-1, :, 0].double().numpy()
    right, theirs = (
        np.stack([rule(m) for rule, m in zip(rules, cash, strict=True)])
        for rules in (hark(1000, 301), usual)
    )
    found = {f"HARK {HARK.__version__}": (short, theirs), "solve": (long, run.action[..., 0])}
    for name, (seconds, consumption) in found.items():
        miss = np.asarray(consumption) - right
        print(
            f"{name}: {seconds:.3f} s, relative mean square difference "
            f"{np.mean(miss**2) / np.mean(right**2):.1e}, largest {abs(miss / right).max():.1%}"
        )
    print(f"solve takes {long / short:,.0f} times as long; converged: {answer.converged}")


if __name__ == "__main__":
    main()
