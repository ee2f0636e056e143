import jax
import pytest

from adgd_jax.solver.inputs import precision


@pytest.fixture(autouse=True)
def _float32_where_it_is_meant(request, monkeypatch):
    """A plain call on NumPy's numbers runs in float64. These tests are about float32 too.

    They are those of the stop and of constraints, and any with a parameter ``dtype``. In them a
    call keeps JAX's dtype, as it does for a float32 start.
    """
    has_dtype = "dtype" in getattr(getattr(request.node, "callspec", None), "params", ())
    if has_dtype or request.path.parent.name in ("stopping", "constraints"):
        monkeypatch.setattr(precision, "_is_float64", lambda *_: False)


@pytest.fixture
def x64():
    """Runs a test in float64. Without it, tests run in JAX's default float32."""
    with jax.enable_x64():
        yield


@pytest.fixture
def compilations():
    """A list that gains the name of each program that XLA is asked to compile."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def dataset():
    """Reads a data set by name, or skips the test if that would take a download.

    Besides the names of `datasets.load`, it takes "movielens" and "cifar10".
    """
    from experiments import datasets

    readers = {"movielens": datasets.movielens, "cifar10": datasets.cifar10}
    loaded = {}

    def read(name):
        if name not in loaded:
            if not datasets.is_local(name):
                pytest.skip(f"{name} is not in ADGD_DATA_DIR")
            loaded[name] = readers[name]() if name in readers else datasets.load(name)
        return loaded[name]

    return read
