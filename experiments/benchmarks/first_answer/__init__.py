"""The time to a first answer, compiling included."""
