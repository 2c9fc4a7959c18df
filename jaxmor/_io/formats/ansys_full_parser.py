"""Parses a .full file in a process of its own. This module must not import JAX."""

from importlib import import_module
from pathlib import Path

import numpy as np
import scipy.sparse

from ..._errors import FileError
from .child_main import answer

_BYTES_PER_ENTRY = 100  # a generous estimate, for the reader's copies and both triangles
_EXPORT = "Export the matrices with HBMAT."


def parse_full(path: Path, memory: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict, bool]:
    """The rows' nodes, degrees of freedom, and whether they are held; triangles; if D is there."""
    try:
        reader = import_module("ansys.mapdl.reader.full")
    except ImportError:
        raise FileError(
            "it is Ansys's .full, which needs ansys-mapdl-reader. Run pip install "
            '"jaxmor[ansys]", or export the matrices with HBMAT.'
        ) from None
    try:
        file = reader.FullFile(path)
    except NotImplementedError:
        raise FileError(
            "it is Ansys's .full with a lumped or unsymmetric matrix, which ansys-mapdl-reader "
            f"does not read. {_EXPORT}"
        ) from None
    header = {key: int(value) for key, value in file._header.items() if np.ndim(value) == 0}
    size = path.stat().st_size
    terms = [header.get(f"nterm{k}l", 0) + (header.get(f"nterm{k}h", 0) << 32) for k in "KMD"]
    if not (0 < header["neqn"] <= size and 0 <= min(terms) <= max(terms) <= size):
        raise ValueError("its header claims more than the file can hold")
    if 4 * header["ptrEND"] > size:
        raise ValueError(f"it has {size} bytes of {4 * header['ptrEND']}")
    if _BYTES_PER_ENTRY * sum(terms) > memory:
        raise MemoryError(f"it has {sum(terms)} entries")
    if header["ncefull"]:
        raise FileError(
            f"it is Ansys's .full with {header['ncefull']} constraint equations, which "
            f"ansys-mapdl-reader would leave out. {_EXPORT}"
        )
    if header.get("Glbneqn", 0) > header["neqn"]:
        raise FileError(
            "it is one process's part of Ansys's .full. Join the parts with COMBINE,FULL in /AUX2."
        )
    rows, K, M = file.load_km(sort=False)
    # The reader counts each node's rows from 0. The file has each row's place, negative if it is
    # held, in a list of the model's degrees of freedom, which follows the two headers.
    with path.open("rb") as stream:
        listed = np.array([reader.read_table(stream, cython=True) for _ in range(3)][2], np.int64)
        stream.seek(4 * header["ptrDOF"])
        reader.read_table(stream, cython=True)
        places = np.array(reader.read_table(stream, cython=True), np.int64)
    if K is None or len(places) != len(rows):
        raise ValueError("it has no whole stiffness matrix")
    if len(listed) != header["numdof"] or not places.all():
        raise ValueError("its list of degrees of freedom is damaged")
    triangles = {k: scipy.sparse.coo_array(A) for k, A in (("K", K), ("M", M)) if A is not None}
    return np.array(rows[:, 0]), listed[abs(places) - 1], places < 0, triangles, terms[2] > 0


if __name__ == "__main__":
    answer(parse_full)
