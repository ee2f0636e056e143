"""Derivatives of a solution, from its optimality condition."""
