"""Backward induction for any game: solve each step at sampled states, and fit what was found."""
