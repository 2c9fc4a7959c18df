"""The compilation cache, in a home of the test's own."""

import os
import subprocess
import sys

import pytest

import jaxmor as jm
from jaxmor._cli import cache

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it moves Linux's cache folder")


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.delenv("JAXMOR_NO_CACHE", raising=False)
    return tmp_path / "cache"


def test_the_folder_is_private_or_not_used(home):
    folder = cache._usable_folder()
    assert folder.parent == home / "jaxmor" and folder.stat().st_mode & 0o077 == 0
    folder.chmod(0o777)
    assert cache._usable_folder() is None


def test_a_home_that_cannot_be_written_means_no_cache(home):
    home.write_text("in the way, even of root")
    assert cache._usable_folder() is None


@pytest.mark.slow
def test_runs_share_it_and_outlive_damage(home, tmp_path):
    jm.save(tmp_path / "model.npz", jm.examples.chain(4))

    def outputs(*lines):
        command = [sys.executable, "-m", "jaxmor", "reduce", tmp_path / "model.npz", "--order=2"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        runs = [subprocess.Popen(command + line, **pipes) for line in lines]
        return [(*run.communicate(), run.returncode) for run in runs]

    def entries():
        return {path: path.stat() for path in home.glob("jaxmor/*/*-cache")}

    (plain,) = outputs(["--no-cache"])
    assert plain[2] == 0 and not home.exists()
    assert outputs([], []) == [plain, plain]
    written = {path: status.st_ino for path, status in entries().items()}
    assert written and outputs([]) == [plain]
    assert {path: status.st_ino for path, status in entries().items()} == written
    for path in written:
        os.truncate(path, 10)
    assert outputs([]) == [plain]
    assert all(status.st_size > 10 for status in entries().values())
