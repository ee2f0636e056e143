"""The problems and the measurements of `benchmark_least_squares`."""
