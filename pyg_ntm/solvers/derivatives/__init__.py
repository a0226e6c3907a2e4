"""The derivative of an equilibrium by the parameters of its game."""
