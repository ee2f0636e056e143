import jax
import pytest


@pytest.fixture
def x64():
    """Runs a test in float64. Without it, tests run in JAX's default float32."""
    with jax.enable_x64():
        yield
