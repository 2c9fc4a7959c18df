"""Starts the processes of `child.parsed_in_child`. This module must not import JAX."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_waiting: dict[str, subprocess.Popen[bytes]] = {}


def started(module: str) -> subprocess.Popen[bytes]:
    """The module of this package, which reads from stdin what it is to parse."""
    return _waiting.pop(module, None) or subprocess.Popen(
        [sys.executable, "-P", "-m", f"{__package__}.{module}"],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


@contextmanager
def started_early(module: str) -> Iterator[None]:
    """Let the next such child import its libraries while this process imports its own."""
    _waiting[module] = started(module)
    try:
        yield
    finally:
        if unused := _waiting.pop(module, None):
            with unused:
                unused.kill()
