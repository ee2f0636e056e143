"""The parts of ``benchmark_reliability``."""
