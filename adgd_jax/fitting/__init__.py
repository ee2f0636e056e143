"""Fits of a model to data: least squares, and the error bars of any fit."""
