"""The parts of ``benchmark_prox``."""
