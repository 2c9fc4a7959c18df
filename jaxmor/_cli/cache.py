"""The command's compilation cache: JAX's own, in the user's cache folder."""

import hashlib
import os
import platform
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

import platformdirs

MOST_BYTES = 128 * 2**20  # trades disk space against how many sizes of model stay compiled
_TROUBLE = "persistent compilation cache entry"  # in JAX's warnings


@contextmanager
def compilation_cache() -> Iterator[None]:
    """It sets JAX's options for good, so it is only for a process that is the command's own.

    It never fails a run.
    """
    folder = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else _usable_folder()
    if folder is None:
        yield
        return
    # On some Intel processors XLA logs a false mismatch for every program that it loads.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    import jax

    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    show = warnings.showwarning

    def show_or_empty(message: Warning | str, *others: object, **named: object) -> None:
        if _TROUBLE in str(message):
            _empty(folder)
        else:
            show(message, *others, **named)  # pyright: ignore[reportArgumentType]

    warnings.showwarning = show_or_empty
    try:
        yield
    finally:
        warnings.showwarning = show


def _usable_folder() -> Path | None:
    # That jaxlib can overflow its stack while it loads a large program.
    if sys.platform == "darwin" and tuple(map(int, version("jaxlib").split(".")[:2])) < (0, 10):
        return None
    try:
        home = platformdirs.user_cache_path("jaxmor", appauthor=False)
        if not home.is_absolute():
            return None
        folder = home / f"compiled-{_processor()}"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    # The entries are machine code, so nobody else may have written them.
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared else folder


def _processor() -> str:
    """A name for the instruction set, since a cluster's unlike machines share one home."""
    features = platform.machine()
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        features += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(features.encode()).hexdigest()[:12]


def _empty(folder: Path) -> None:
    """JAX never replaces an entry that a killed run or a full disk has cut short."""
    with suppress(OSError):
        for entry in folder.glob("*-cache"):
            entry.unlink(missing_ok=True)
        for stamp in folder.glob("*-atime"):
            stamp.unlink(missing_ok=True)
