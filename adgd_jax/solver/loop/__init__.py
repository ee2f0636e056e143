"""The loop of a solve: a method descends, Newton's method finishes, and a look around comes last.

Start reading at `rounds`. Each part is written once, and runs in NumPy or in JAX: see `drivers`.
"""
