import jax
import numpy as np
import pytest


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def eps(request):
    """Runs a test in each dtype, and gives its machine epsilon."""
    with jax.enable_x64(request.param is np.float64):
        yield float(np.finfo(request.param).eps)
