"""The parts of ``experiments.pinn``."""
