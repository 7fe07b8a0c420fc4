import os
from pathlib import Path

import hypothesis
import jax
import pytest

from jaxdeim.core import blocks
from tests.references import make_room

# Each worker would otherwise ask for three quarters of a GPU.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True)
hypothesis.settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--pictures", type=Path, help="a folder for those that the manual draws")
    parser.addoption("--accelerator-sizes", action="store_true", help="use a GPU's block sizes")


def pytest_configure(config):
    if config.getoption("--accelerator-sizes"):
        blocks.CPU = blocks.ACCELERATOR


@pytest.fixture(autouse=True)
def cache_home(tmp_path_factory, monkeypatch):
    """The command line must not write into the cache folder of whoever runs the tests."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))


@pytest.fixture(autouse=True)
def room_for_programs():
    make_room()


@pytest.fixture(scope="session")
def data():
    if "JAXDEIM_DATA" not in os.environ:
        pytest.skip("JAXDEIM_DATA does not name the folder of public snapshot files")
    return Path(os.environ["JAXDEIM_DATA"]).resolve()


@pytest.fixture
def compilations():
    """A list that grows by one for every program that JAX compiles."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return events
