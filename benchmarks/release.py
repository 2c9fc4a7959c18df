"""Earlier releases as contenders, taken from this clone's history."""

import atexit
import importlib
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from unittest import mock

FIRST, LAST = "c5818f2", "20b6198"
# As ours, they are timed again after they have compiled.
NAME, LAST_NAME = "jaxmor's first release", f"jaxmor {LAST}"
_GIT = ("git", "-C", str(Path(__file__).parents[1]))


def is_available(commit: str = FIRST) -> bool:
    """A shallow clone or an archive does not have it."""
    command = [*_GIT, "cat-file", "-e", commit]
    return bool(shutil.which("git")) and not subprocess.run(command, capture_output=True).returncode


def first_release() -> ModuleType:
    """It takes the place of today's jaxmor for the rest of this process."""
    for name in [name for name in sys.modules if name.partition(".")[0] == "jaxmor"]:
        del sys.modules[name]
    sys.path.insert(0, _unpacked(FIRST))
    return importlib.import_module("jaxmor")


@contextmanager
def last_release() -> Iterator[None]:
    """Processes that are started meanwhile import it, in place of today's jaxmor."""
    folder = _unpacked(LAST)
    with (
        mock.patch.object(sys, "path", [folder, *sys.path]),
        mock.patch.dict(os.environ, PYTHONPATH=folder, PYTHONSAFEPATH="1"),
    ):
        yield


def _unpacked(commit: str) -> str:
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    subprocess.run([*_GIT, "archive", "-o", folder / "source.zip", commit, "jaxmor"], check=True)
    shutil.unpack_archive(folder / "source.zip", folder)
    return str(folder)
