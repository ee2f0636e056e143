"""Bounds and L1, against L-BFGS-B and FISTA."""
