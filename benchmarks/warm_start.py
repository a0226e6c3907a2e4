"""A solve that starts from the answer at a parameter 10% away, against one that starts afresh."""

import argparse
import time
import warnings

from suite.field_cases import GAMES

import pyg_ntm

CHANGED = {"capacity": "price", "batteries": "size", "wells": "taste"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    options = {"seed": parser.parse_args().seed, "progress": False}
    warnings.simplefilter("ignore")
    for name, parameter in CHANGED.items():
        earlier, game = pyg_ntm.solve(GAMES[name](), **options), GAMES[name]()
        setattr(game, parameter, game.per_player(parameter, 1.1 * getattr(game, parameter)))
        line, seconds = f"{name:10} {parameter:6}", {}
        for label, start in (("cold", None), ("warm", earlier)):
            began = time.perf_counter()
            result = pyg_ntm.solve(game, start=start, **options)
            seconds[label] = time.perf_counter() - began
            line += f"  {label} {seconds[label]:5.1f} s, converged {result.converged}"
        print(f"{line}  warm / cold {seconds['warm'] / seconds['cold']:.2f}", flush=True)


if __name__ == "__main__":
    main()
