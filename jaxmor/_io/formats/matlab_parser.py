"""Parses a MAT file in a process of its own, which `matlab.read_mat` starts.

SciPy's and HDF5's compiled parsers can crash on a corrupt file. This module must not import JAX.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from .child_main import answer

_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_DEFLATE_RATIO = 1032  # the most that zlib can compress
_HEADER_BYTES = 128  # of version 5; the last two give the byte order
_DEEPEST = 4  # structs within structs; links in HDF5 can form a circle


def parse(path: Path, memory: int) -> dict[str, Any]:
    """Each variable as an array, a sparse matrix, a string or None; a struct's fields as s.name."""
    with path.open("rb") as file:
        version, _ = scipy.io.matlab.matfile_version(file)
        variables = dict(_hdf5(path, memory) if version == 2 else _classic(file, version, memory))
    for value in variables.values():
        if scipy.sparse.issparse(value) and value.format == "csc":
            value.check_format(full_check=True)
            if (np.diff(value.indptr) < 0).any():  # which SciPy skips for an empty matrix
                raise ValueError("a sparse matrix has columns of negative length")
    return variables


def _check_size(name: str, shape: tuple[int, ...], stored: int, memory: int) -> None:
    entries = math.prod(map(int, shape))
    if min(shape, default=0) < 0 or entries > _DEFLATE_RATIO * stored:
        raise ValueError(f"{name} claims the shape {shape}, more than the file can hold")
    if 8 * entries > memory:
        raise MemoryError(f"{name} has shape {shape}")


def _classic(file: BinaryIO, version: int, memory: int) -> Iterator[tuple[str, Any]]:
    """Versions 4 and 5, which SciPy numbers 0 and 1."""
    size, streams = file.seek(0, 2), [file]
    if version == 1:
        _check_length(file, size)
        streams = [stream for _, stream in scipy.io.matlab.varmats_from_mat(file)]
    for stream in streams:
        try:
            listed = scipy.io.whosmat(stream)
        except TypeError:
            if version == 1 and _is_object(stream):
                continue
            raise
        wanted = []
        for name, shape, kind in listed:
            yield name, None
            # A sparse logical matrix is listed as "logical", so its shape says nothing of its size.
            if kind in _NUMERIC - {"logical"} or kind == "char":
                _check_size(name, shape, size, memory)
            if kind in _NUMERIC | {"sparse", "char"} or (kind == "struct" and shape == (1, 1)):
                wanted.append(name)
        loaded = scipy.io.loadmat(stream, spmatrix=False) if wanted else {}
        for name in wanted:
            yield from _with_fields(name, loaded[name])


def _with_fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if not hasattr(value, "dtype"):  # a struct with no fields holds None
        return
    is_struct = type(value) is np.ndarray and value.size == 1 and name.count(".") < _DEEPEST
    for key in (value.dtype.names or ()) if is_struct else ():
        yield from _with_fields(f"{name}.{key}", value[key].item())
    yield name, _plain(value)


def _is_object(stream: BinaryIO) -> bool:
    """Whether the one variable is a string, table or the like, on which `whosmat` fails."""
    values = scipy.io.loadmat(stream, spmatrix=False).values()
    return any(isinstance(value, scipy.io.matlab.MatlabOpaque) for value in values)


def _check_length(file: BinaryIO, size: int) -> None:
    """The variables of version 5 must end where the file does, the unread ones too."""
    file.seek(_HEADER_BYTES - 2)
    order, end = "little" if file.read(2) == b"IM" else "big", _HEADER_BYTES
    while end < size:
        file.seek(end + 4)
        end += 8 + int.from_bytes(file.read(4), order)
    if end > size:
        raise ValueError(f"it has {size} bytes of at least {end}")


def _plain(value: np.ndarray) -> np.ndarray | str | None:
    if value.dtype.kind == "U":
        return "".join(value.ravel())
    return value if value.dtype.kind in "biufc" else None


def _hdf5(path: Path, memory: int) -> Iterator[tuple[str, Any]]:
    import h5py

    def members(group: Any) -> Iterator[tuple[str, Any]]:
        for name in group:
            link = group.get(name, getlink=True)
            if not name.startswith("#") and isinstance(link, h5py.HardLink):
                yield name, group[name]

    def kind_of(node: h5py.HLObject) -> str:
        kind = node.attrs.get("MATLAB_class", "")
        return kind.decode() if isinstance(kind, bytes) else kind

    def array(dataset: Any) -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise ValueError(f"{dataset.name} refers to another file")
        _check_size(dataset.name[1:], dataset.shape, path.stat().st_size, memory)
        values = dataset[()]
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    def variable(node: Any) -> object:
        kind = kind_of(node)
        if "MATLAB_sparse" in node.attrs:
            starts = array(node["jc"]).astype(np.int64).ravel()
            data, rows = (array(node[key]).ravel() if key in node else [] for key in ("data", "ir"))
            shape = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
            return scipy.sparse.csc_array((data, np.asarray(rows, np.int64), starts), shape=shape)
        if not isinstance(node, h5py.Dataset) or kind not in _NUMERIC | {"char"}:
            return None
        if node.attrs.get("MATLAB_empty"):  # the dataset then holds the shape
            return "" if kind == "char" else np.empty(array(node).ravel().tolist())
        # MATLAB stores by columns, so HDF5 sees the transpose.
        return "".join(map(chr, array(node).ravel())) if kind == "char" else _plain(array(node).T)

    def walk(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for name, node in members(group):
            yield prefix + name, variable(node)
            is_struct = kind_of(node) == "struct" and isinstance(node, h5py.Group)
            if is_struct and prefix.count(".") < _DEEPEST:
                yield from walk(node, f"{prefix}{name}.")

    with h5py.File(path, "r", locking=False) as file:
        yield from walk(file, "")


if __name__ == "__main__":
    answer(parse)
