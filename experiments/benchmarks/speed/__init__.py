"""Warm solves, against the fastest peer."""
