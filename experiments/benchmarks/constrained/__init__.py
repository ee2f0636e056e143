"""The problems and the solvers of `experiments.benchmark_constraints`."""
