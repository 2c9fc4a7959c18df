"""MATLAB's MAT files: versions 4, 5 and 7.3 are read, and version 5 is written."""

from pathlib import Path
from typing import Any, BinaryIO

from ..._errors import FileError
from .child import parsed_in_child


def read_mat(path: Path) -> dict[str, Any]:
    return parsed_in_child("matlab_parser", path, _corrupt)


def write_mat(file: BinaryIO, variables: dict[str, Any]) -> None:
    import scipy.io  # slow to import, and reading leaves it to the child

    try:
        # Compressed variables carry a checksum.
        scipy.io.savemat(file, variables, do_compression=True)
    except (scipy.io.matlab.MatWriteError, OverflowError) as error:
        raise FileError(f"A matrix is too large for a .mat file ({error}). Use .npz.") from error


def _corrupt(reason: str) -> FileError:
    return FileError(
        f"it is truncated, corrupt or no MAT file ({reason}). Copy it again, or save it again "
        "with save -v7."
    )
