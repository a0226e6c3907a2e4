"""Argument checks, seeds, devices, memory, processes, threads, Numba and its vectors."""
