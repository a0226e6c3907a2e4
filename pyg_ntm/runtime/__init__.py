"""Argument checks, seeds, memory, processes, Numba and its vectors."""
