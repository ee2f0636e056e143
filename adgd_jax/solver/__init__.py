"""`minimize` and its parts. They know a method only through optax's protocol."""
