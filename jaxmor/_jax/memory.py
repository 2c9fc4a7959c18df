"""Refusing work that cannot fit."""

from pathlib import Path

import psutil

from .._errors import TooLargeError

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def memory_limit() -> int:
    """The bytes that this process may yet take: of the machine's, its container's and its own."""
    process = psutil.Process()
    used = process.memory_info()
    left = [psutil.virtual_memory().total - used.rss]
    if hasattr(process, "rlimit") and (own := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:  # pyright: ignore
        left.append(own - used.vms)
    if _CONTAINER_LIMIT.is_file() and (text := _CONTAINER_LIMIT.read_text().strip()).isdigit():
        left.append(int(text) - used.rss)
    return max(min(left), 0)


def require_memory(size: float, work: str, remedy: str) -> None:
    """Refuse `work` if its `size` in bytes cannot fit."""
    limit = memory_limit()
    if size > limit:
        raise TooLargeError(
            f"{work} needs about {size / 2**30:,.1f} GiB of memory, and "
            f"{limit / 2**30:,.1f} GiB are left. {remedy}"
        )
