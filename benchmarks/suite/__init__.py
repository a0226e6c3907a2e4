"""Games with known equilibria, shared by the benchmarks and the tests."""
