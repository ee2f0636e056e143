"""The sparse gradients of `problems`, against SciPy's."""
