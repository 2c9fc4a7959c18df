"""One BLAS thread for a stretch of work.

NumPy and SciPy each keep a pool of them, which fight each other and the sparse solver's threads.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_pools = functools.cache(ThreadpoolController)
_owner = threading.Lock()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the process's, so a call that overlaps another leaves it to that one.

    Counting users would not do: threadpoolctl may let only the thread that set it restore it.
    """
    with contextlib.ExitStack() as stack:
        if _owner.acquire(blocking=False):
            stack.callback(_owner.release)
            stack.enter_context(_pools().limit(limits=1, user_api="blas"))
        yield
