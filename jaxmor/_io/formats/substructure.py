"""The .mtx file of *SUBSTRUCTURE MATRIX OUTPUT, which Abaqus writes as a user element."""

import math
import re

import numpy as np
import scipy.sparse
from jaxtyping import Int

from ..._errors import FileError
from ..._jax import require_memory
from .contents import Contents, digits_in
from .entries import INDEX_LIMIT, NodalMatrix, mirrored, nodal_key
from .fortran import fortran_integer, fortran_real
from .text import AS_FIELDS

USER_ELEMENT = re.compile(r"^ *\*USER ELEMENT\b.*", re.IGNORECASE | re.MULTILINE)
_NAMES = {"STIFFNESS": "K", "MASS": "M", "VISCOUSDAMPING": "D", "DAMPING": "D"}


def read_substructure(text: str) -> Contents:
    """K, M and D, or those that it has. Loads and recovery matrices are comments."""
    require_memory(
        AS_FIELDS * len(text), "Parsing the matrices", "Retain fewer degrees of freedom."
    )
    keyword, *others = USER_ELEMENT.findall(text.upper())
    if others:
        raise FileError(
            f"it is Abaqus's *USER ELEMENT output for {len(others) + 1} elements, not an assembled "
            "matrix. Export with *MATRIX OUTPUT, or one substructure to each file."
        )
    nodes, dofs, blocks, printed = _sections(text.upper())
    stated = re.search(r"NODES *= *(\d{1,18})", keyword)
    if not (stated and int(stated[1]) == len(nodes) > 0 and dofs and blocks):
        raise FileError(
            "its *USER ELEMENT lacks some of its ** ELEMENT NODES, their degrees of freedom, or a "
            "*MATRIX. Export it again with *SUBSTRUCTURE MATRIX OUTPUT."
        )
    keys = _keys(nodes, dofs, max(map(len, blocks.values())))
    matrices = {k: _matrix(k, v, len(keys), "UNSYM" in keyword) for k, v in blocks.items()}
    if len(sizes := {len(matrix.diagonal()) for matrix in matrices.values()}) > 1:
        raise FileError("its matrices differ in size, so it seems truncated. Export it again.")
    # Retained eigenmodes follow the nodes, and go by the numbers of internal nodes.
    modes = nodal_key(-len(nodes) - 1 - np.arange(sizes.pop() - len(keys)), 1)
    contents, keys = Contents(), np.r_[keys, modes]
    for name, matrix in matrices.items():
        digits = digits_in(" ".join(printed[name]))
        contents.add(name, NodalMatrix(keys, matrix, numbered=True), digits)
    return contents


def _sections(
    text: str,
) -> tuple[list[int], list[list[int]], dict[str, list[float]], dict[str, list[str]]]:
    """The nodes, the lines of degrees of freedom, and each matrix's numbers and lines."""
    nodes, dofs, blocks, printed = [], [], {}, {}
    section = None
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        cells = line.lstrip("*").replace(",", " ").split()
        if line.startswith("**"):
            if cells == ["ELEMENT", "NODES"] and not nodes:
                section = "NODES"
            elif section == "NODES" and not dofs and cells and not cells[0].isalpha():
                nodes += [fortran_integer(cell, number) for cell in cells]
        elif kind := re.match(r"\*MATRIX,TYPE=(\w+)", line.replace(" ", "")):
            section = _NAMES.get(kind[1], kind[1].lower())
            if section in blocks:
                raise FileError(f"line {number} begins a second {section}. Export it again.")
            blocks[section], printed[section] = [], []
        elif line.startswith("*"):
            section = None
        elif section == "NODES" and cells:
            dofs.append([fortran_integer(cell, number) for cell in cells])
        elif section in blocks:
            blocks[section] += [fortran_real(cell, number) for cell in cells]
            printed[section].append(line)
    return nodes, dofs, blocks, printed


def _keys(nodes: list[int], dofs: list[list[int]], most: int) -> Int[np.ndarray, " n"]:
    """The first line holds from the first node on, and each other from the place that it names."""
    changes = {1: dofs[0]} | {line[0]: line[1:] for line in dofs[1:]}
    pairs, active = [], []
    for place, node in enumerate(nodes, 1):
        active = changes.pop(place, active)
        pairs += [(node or -place, dof) for dof in active]  # an internal node is written as 0
        if len(pairs) > most:
            break
    if (
        changes
        or not pairs
        or not all(abs(n) < INDEX_LIMIT and 0 <= d < INDEX_LIMIT for n, d in pairs)
    ):
        raise FileError("its nodes and their degrees of freedom do not fit. Export it again.")
    return nodal_key(*np.array(pairs).T)


def _matrix(
    name: str, values: list[float], least: int, unsymmetric: bool
) -> scipy.sparse.coo_array:
    """By columns: whole ones, or each from the top to the diagonal."""
    n = math.isqrt(len(values))
    if unsymmetric and n * n == len(values) and n >= least:
        return scipy.sparse.coo_array(np.reshape(values, (n, n)).T)
    n = math.isqrt(2 * len(values))
    if n * (n + 1) != 2 * len(values) or n < least:
        raise FileError(
            f"its {name} has {len(values)} numbers, which make no matrix of its {least} degrees "
            "of freedom. It is truncated or corrupt: export it again."
        )
    return mirrored(scipy.sparse.coo_array((np.array(values), np.tril_indices(n)), shape=(n, n)))
