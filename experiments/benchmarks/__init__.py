"""The problems and the measurements of the benchmarks."""
