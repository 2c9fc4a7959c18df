"""Compressions that overlap in time.

They run in a fresh process, because threadpoolctl leaves BLAS to the first thread that sets it.
"""

import importlib
import subprocess
import sys
import threading
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

import jaxmor as jm

front = importlib.import_module("jaxmor._core.krylov.compress")


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def started(function, *arguments):
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    return thread


def overlap():
    """The first to start is the first to end, which a nested save and restore gets wrong."""
    iterate, runs = front.iterate, {}
    entered, released = ({n: threading.Event() for n in (5, 6)} for _ in range(2))

    def paused(system, *rest):
        entered[system.order].set()
        released[system.order].wait()
        return iterate(system, *rest)

    started(threadpool_limits, 2, "blas").join()
    before = blas_threads()
    with mock.patch.object(front, "iterate", paused):
        for n in (5, 6):
            eye = np.eye(n, dtype="float32")
            runs[n] = started(jm.compress, jm.SecondOrderSystem(eye, eye, eye, eye, eye))
            assert entered[n].wait(60)
        assert blas_threads() <= {1}
        for n in (5, 6):
            released[n].set()
            runs[n].join()
    assert blas_threads() == before


def test_overlapping_compressions_give_the_blas_threads_back():
    child = subprocess.run([sys.executable, __file__], capture_output=True, text=True, timeout=200)
    assert child.returncode == 0 and "Traceback" not in child.stderr, child.stderr


if __name__ == "__main__":
    overlap()
