import gc
import os
import pathlib

import jax
import pytest

# The command line would keep compiled programs in the user's cache folder.
os.environ["JAXSVI_NO_CACHE"] = "1"

# tests/test_as_users.py sets this, and runs tests/as_users with none of the settings below.
if not os.environ.get("JAXSVI_TEST_AS_USERS"):
    collect_ignore = ["tests/as_users"]
    # Read when LAPACK is first used. Its idle threads would spin, and starve parallel test runs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    # Compilation is most of the suite's time.
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(50_000, 20, 100)
    jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run those in tests/slow.txt")


def pytest_collection_modifyitems(config, items):
    # This file is long and has few tests. Begun last, it would leave the other workers idle.
    items.sort(key=lambda item: item.path.name != "test_as_users.py")
    if not config.getoption("slow"):
        lines = (config.rootpath / "tests" / "slow.txt").read_text().splitlines()
        for item in items:
            if any(line in item.nodeid for line in lines if line and not line.startswith("#")):
                item.add_marker(pytest.mark.skip(reason="slow: run it with --slow"))


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Each compiled program holds memory mappings. Past Linux's 65,530, the compiler crashes."""
    yield
    mappings = pathlib.Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data beside the checkout."""
    folder = pathlib.Path(__file__).resolve().parent.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data is not in ../shared/data")
    return folder


@pytest.fixture
def nnx():
    """It imports private names of JAX, so a new JAX can break it until Flax catches up."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)
