"""`minimize`, `multistart` and `sweep`: whole solves, their inputs and their result."""
