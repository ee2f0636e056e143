"""The papers' experiments and the benchmarks: run each as ``python -m experiments.NAME``."""
