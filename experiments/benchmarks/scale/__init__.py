"""Time and memory at a million parameters."""
