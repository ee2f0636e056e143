"""The core of a solve, which never sees the loss, and the two drivers that run it."""
