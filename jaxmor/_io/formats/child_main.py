"""The child's side of `child.parsed_in_child`. This module must not import JAX."""

import contextlib
import pickle
import sys
from collections.abc import Callable
from pathlib import Path

from ..._errors import FileError


def answer(parse: Callable[[Path, int], object]) -> None:
    """Write what `parse` makes of the file and memory limit on stdin, or its error, to stdout."""
    try:
        with contextlib.redirect_stdout(sys.stderr):
            result = parse(*pickle.load(sys.stdin.buffer))
    except FileError as error:
        result = error
    except MemoryError as error:
        result = MemoryError(str(error))
    except Exception as error:  # the parsers raise nearly every class on a corrupt file
        result = ValueError(str(error) or type(error).__name__)
    pickle.dump(result, sys.stdout.buffer, protocol=5)
