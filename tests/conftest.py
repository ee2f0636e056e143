import jax
import pytest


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
