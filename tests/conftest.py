import gc
import os
from pathlib import Path

# Workers share the cores, and BLAS threads that wait for each other then spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Much of the time goes to tracing, where source locations and garbage collection take a fifth.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(50_000, 20, 20)

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)

# The models here are small, so the time goes to compiling. Set XLA_FLAGS="" to test as users run.
QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__[:2] == (0, 10):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)


def pytest_addoption(parser):
    parser.addoption(
        "--as-accelerator",
        action="store_true",
        help="run the algorithms that an accelerator gets, on whatever device there is",
    )


def pytest_configure(config):
    if config.getoption("--as-accelerator"):
        from .responses import as_accelerator

        config.add_cleanup(as_accelerator().stop)


MOST_NEW_MAPS = 12_000  # about 2 GB of compiled programs


def memory_maps():
    maps = Path("/proc/self/maps")
    return maps.read_bytes().count(b"\n") if maps.exists() else 0


@pytest.fixture(scope="session")
def cleared():
    return {"maps": memory_maps()}


@pytest.fixture(autouse=True)
def room_for_compiled_code(cleared):
    """JAX keeps every program that it compiles, and XLA aborts at Linux's 65,530 memory maps."""
    if memory_maps() > cleared["maps"] + MOST_NEW_MAPS:
        jax.clear_caches()
        gc.collect()
        cleared["maps"] = memory_maps()


@pytest.fixture(scope="session")
def data():
    """The folder of public benchmark models, which are not part of the project."""
    folder = os.environ.get("JAXMOR_DATA")
    if not folder:
        pytest.skip("JAXMOR_DATA is unset: it names the folder of SLICOT and NLEVP models")
    return Path(folder)
