"""Runs a compiled parser in a process of its own, so that no file can crash this one."""

import pickle
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..._errors import FileError
from ..._jax import memory_limit
from .child_start import started

# A corrupt HDF5 file can loop for ever. These leave time for a slow start and a slow network disk.
_PATIENCE_SECONDS = 30
_SLOWEST_BYTES_PER_SECOND = 1e5


def parsed_in_child(module: str, path: Path, corrupt: Callable[[str], FileError]) -> Any:
    """What the module of this package answers, by `child_main.answer`."""
    patience = _PATIENCE_SECONDS + path.stat().st_size / _SLOWEST_BYTES_PER_SECOND
    question = pickle.dumps((path.absolute(), memory_limit()))
    with started(module) as child:
        try:
            answer, complaints = child.communicate(question, patience)
        except subprocess.TimeoutExpired:
            raise corrupt("its parser did not finish") from None
        finally:
            child.kill()
    if child.returncode:
        last_words = complaints.decode(errors="replace").strip().rpartition("\n")[2]
        raise corrupt(f"its parser stopped with status {child.returncode} {last_words}".strip())
    result = pickle.loads(answer)  # written by our own child, not taken from the file
    if isinstance(result, MemoryError | FileError):
        raise result
    if isinstance(result, Exception):
        raise corrupt(str(result))
    return result
