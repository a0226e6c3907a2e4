"""The default method: sample the states, solve each step's game from the last, and fit."""
