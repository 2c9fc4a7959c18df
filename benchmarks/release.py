"""The first release as a contender, taken from this clone's history."""

import atexit
import importlib
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import ModuleType

COMMIT = "c5818f2"
NAME = "jaxmor's first release"  # as one of ours, it is timed again after it has compiled
_GIT = ("git", "-C", str(Path(__file__).parents[1]))


def is_available() -> bool:
    """A shallow clone or an archive does not have it."""
    command = [*_GIT, "cat-file", "-e", COMMIT]
    return bool(shutil.which("git")) and not subprocess.run(command, capture_output=True).returncode


def first_release() -> ModuleType:
    """It takes the place of today's jaxmor for the rest of this process."""
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    subprocess.run([*_GIT, "archive", "-o", folder / "source.zip", COMMIT, "jaxmor"], check=True)
    shutil.unpack_archive(folder / "source.zip", folder)
    for name in [name for name in sys.modules if name.partition(".")[0] == "jaxmor"]:
        del sys.modules[name]
    sys.path.insert(0, str(folder))
    return importlib.import_module("jaxmor")
