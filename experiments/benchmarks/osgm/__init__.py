"""Untuned OSGM, against its best rate."""
