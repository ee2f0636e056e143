"""Digits, error bars and time of fits, against SciPy's."""
