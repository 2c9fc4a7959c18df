"""Ansys's .full file, through the optional ansys-mapdl-reader."""

import struct
from pathlib import Path

import numpy as np
import scipy.sparse

from ..._errors import FileError
from .child import parsed_in_child
from .entries import CONSTRAINED, NodalMatrix, mirrored, nodal_key

_FULL = 4  # the number of this kind among Ansys's binary files
_MOTIONS = 6  # Ansys numbers UX to ROTZ from 1, and then what is no motion, such as TEMP


def ansys_file_number(start: bytes) -> int | None:
    """Which kind of Ansys's binary files begins so. Each opens with a record of 100 words."""
    if len(start) < 12:
        return None
    length, flags, number = struct.unpack("<iIi", start[:12])
    return number if length == 100 and flags in (0, 2**31) else None


def is_full(start: bytes) -> bool:
    return ansys_file_number(start) == _FULL


def read_full(path: Path) -> dict[str, NodalMatrix | None]:
    """K and M; None for a D, which cannot be read. Held rows are marked in K as Abaqus does."""
    nodes, dofs, held, triangles, damped = parsed_in_child("ansys_full_parser", path, _corrupt)
    triangles["K"] = triangles["K"] + scipy.sparse.diags_array(CONSTRAINED * held)
    keys = nodal_key(nodes, np.where(dofs <= _MOTIONS, dofs, 0))
    found = {k: NodalMatrix(keys, mirrored(A.tocoo()), numbered=True) for k, A in triangles.items()}
    return found | dict.fromkeys("D" * damped)


def _corrupt(reason: str) -> FileError:
    return FileError(
        f"it is truncated, corrupt, or a .full that ansys-mapdl-reader cannot read ({reason}). "
        "Copy it again, or export the matrices with HBMAT."
    )
