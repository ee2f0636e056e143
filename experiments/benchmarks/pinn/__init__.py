"""`ssbroyden` on physics-informed networks."""
