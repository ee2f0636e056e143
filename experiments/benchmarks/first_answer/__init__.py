"""The parts of ``benchmark_first_answer``."""
