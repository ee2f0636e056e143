"""Derivatives: of a solution, from its optimality condition; and of a function, by differences."""
