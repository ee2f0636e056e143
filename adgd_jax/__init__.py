"""Optimisers for JAX that need no step size."""

__version__ = "0.1.0"
