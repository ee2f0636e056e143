"""The parts of `experiments.benchmark_minibatch`."""
