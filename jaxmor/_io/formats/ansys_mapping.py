"""The files in which Ansys says which node and direction each row of an export is."""

import re

import numpy as np
from jaxtyping import Float, Int

from ..._errors import FileError
from .entries import INDEX_LIMIT, nodal_key

_DIRECTIONS = {name: i for i, name in enumerate(("UX", "UY", "UZ", "ROTX", "ROTY", "ROTZ"), 1)}
_ROW = re.compile(r"\s*([0-9]{1,9})[\s,;]+([0-9]{1,9})[\s,;]+([A-Za-z]\w*)\s*")


def read_mapping(text: str) -> Int[np.ndarray, " n"]:
    """The rows' keys from HBMAT's .mapping. What is no motion, such as PRES, has direction 0."""
    pairs = []
    for number, line in enumerate(text.split("\n"), 1):
        if (found := _ROW.fullmatch(line)) and int(found[1]) == len(pairs) + 1:
            pairs.append((int(found[2]), _DIRECTIONS.get(found[3].upper(), 0)))
        elif found or (pairs and line.strip()):
            raise FileError(
                f"line {number} is {line.strip()[:40]!r}, not equation {len(pairs) + 1} with its "
                "node and direction. Export it again."
            )
    return nodal_key(*np.array(pairs, np.int64).reshape(-1, 2).T)


def keys_of_nodes(nodes: Float[np.ndarray, " nodes"], rows: int) -> Int[np.ndarray, " n"] | None:
    """From the vector BACK, which lists the nodes in the rows' order; None if it does not fit.

    It does not show which rows the supports took away, so every node must have all of its own.
    """
    whole = (nodes == np.rint(nodes)) & (nodes > 0) & (nodes < INDEX_LIMIT)
    if rows not in (3 * len(nodes), 6 * len(nodes)) or len(np.unique(nodes[whole])) < len(nodes):
        return None
    return nodal_key(nodes[:, None], np.arange(rows // len(nodes)) + 1).ravel()
