"""Argument checks, seeds, memory, processes, threads, Numba and its vectors."""
