"""jaxmor's own files: a system, split system or reduction as named arrays. See docs/files.md."""

import os
import warnings
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np

from .._errors import ArgumentError, FileError, JaxmorError, JaxmorWarning
from .._jax import is_traced
from .._jax.matrices import common_dtype, is_sparse, to_device, to_scipy
from .._reduction.result import Reduction
from .._systems.channels import Channels
from .._systems.second_order import MATRIX_NAMES, SecondOrderSystem, replace
from .._systems.split import SplitSystem, System, as_single, parts
from .atomic import replacing
from .formats.matlab import write_mat
from .formats.npz import write_npz
from .sources import VERSION_KEY, Matrices

Saved: TypeAlias = SecondOrderSystem | SplitSystem | Reduction

# Version 2 adds Vv, without which a reader of version 1 would lift wrongly. Other files stay at 1.
VERSIONS = (1, 2)
WRITERS = {".npz": write_npz, ".mat": write_mat}

# The number of axes of each array of a Reduction, which a MAT file does not keep.
_AXES = {
    "errors": 0,
    "norms": 0,
    "singular_values": 1,
    "V": 2,
    "Vv": 2,
    "W": 2,
    "rank": 0,
    "stable": 0,
    "differentiable": 0,
    "formula_index": 0,
}
_FLAGS = ("stable", "differentiable")


def save(path: str | os.PathLike[str], x: Saved) -> None:
    """Write a system, a split system or a `Reduction` to a .npz or .mat file, for `load`.

    The variables M, D, K, B, C, Cv, X0 and V0 always make one system with the model's response.
    If the write fails, an older file of that name stays whole.

    Args:
        path: The file. Its ending, .npz or .mat, chooses the format.
        x: One system, split system or `Reduction`, with known values.

    Raises:
        ArgumentError: If `path` is no path, or `x` is something else, a batch, or traced.
        FileError: If the name has another ending, or the file cannot be written.
    """
    if not isinstance(path, str | os.PathLike) or not isinstance(x, Saved):
        hint = " Pass its .reduction." if hasattr(x, "reduction") else ""
        raise ArgumentError(
            "save takes a path, then a SecondOrderSystem, SplitSystem or Reduction; got "
            f"{type(path).__name__} and {type(x).__name__}.{hint}"
        )
    path = Path(path).expanduser()
    if path.suffix.lower() not in WRITERS:
        raise FileError(f"Cannot write {path}: end its name with .npz, or with .mat for MATLAB.")
    variables = _to_variables(x)
    with replacing(path) as file:
        WRITERS[path.suffix.lower()](file, variables)


def from_variables(variables: Matrices, path: Path) -> Saved:
    """What `save` wrote."""
    try:
        version = np.asarray(variables[VERSION_KEY]).item()
        if version not in VERSIONS:
            raise FileError(
                f"{path} has format version {version}, and this jaxmor reads up to version "
                f"{VERSIONS[-1]}. Upgrade jaxmor."
            )
        # A MAT file that is cut between two variables is still a valid file.
        if lost := set(variables["jaxmor_arrays"].split()) - variables.keys():
            raise KeyError(min(lost))
        dtype = np.dtype(variables["jaxmor_dtype"])
        model = _read_system(variables, "", dtype)
        if "input_M" in variables:
            pieces = [_read_system(variables, f"{c}_", dtype) for c in Channels._fields]
            merged, model = model, SplitSystem(*pieces)
            if not _equal(merged, model.merged()):
                raise ValueError("M, D, K and the others are no longer the channels' blocks")
        return _read_reduction(variables, model, version) if "stable" in variables else model
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        if isinstance(error, JaxmorError):
            raise
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise FileError(
            f"{path} is truncated or was changed: {reason}. To read it as plain matrices, "
            f"delete its variable {VERSION_KEY}."
        ) from error


def _to_variables(x: Saved) -> Matrices:
    model: System = x.model if isinstance(x, Reduction) else x
    batched = any(leaf.ndim != 2 for p in parts(model) for leaf in _matrices(p).values())
    if is_traced(x) or batched or (isinstance(x, Reduction) and np.ndim(x.errors.input)):
        raise ArgumentError(
            "save takes one model with known values. Call it outside jit, grad and vmap, and take "
            "a member of a batch with jax.tree.map(lambda leaf: leaf[i], batch)."
        )
    systems = {"": as_single(model)}
    if isinstance(model, SplitSystem):
        systems |= {f"{channel}_": part for channel, part in parts(model)._asdict().items()}
    arrays = {}
    for prefix, system in systems.items():
        arrays |= {prefix + name: value for name, value in _matrices(system).items()}
        if system.rigid_modes is not None:
            arrays[f"{prefix}rigid_modes"] = np.int32(system.rigid_modes)
    version = 2 if isinstance(x, Reduction) and x.Vv is not None else 1
    variables = {VERSION_KEY: version, "jaxmor_dtype": str(arrays["M"].dtype)}
    if isinstance(x, Reduction):
        variables |= {"method": x.method, "solver": x.solver, "estimated": x.estimated}
        for name in _fields(version):
            value = getattr(x, name)
            if isinstance(value, Channels):
                arrays |= {f"{channel}_{name}": v for channel, v in value._asdict().items()}
            else:
                arrays[name] = value
        if x.kept:
            arrays["kept"] = x.kept
    variables["jaxmor_arrays"] = " ".join(arrays)
    on_host = {k: to_scipy(v) if is_sparse(v) else np.asarray(v) for k, v in arrays.items()}
    return variables | on_host


def _fields(version: int) -> list[str]:
    return [name for name in _AXES if version >= 2 or name != "Vv"]


def _matrices(system: SecondOrderSystem) -> Matrices:
    return {name: value for name in MATRIX_NAMES if (value := getattr(system, name)) is not None}


def _equal(first: SecondOrderSystem, second: SecondOrderSystem) -> bool:
    a, b = ({k: to_scipy(v) for k, v in _matrices(system).items()} for system in (first, second))
    return a.keys() == b.keys() and all(
        a[k].shape == b[k].shape and not (a[k] - b[k]).count_nonzero() for k in a
    )


def _read_system(variables: Matrices, prefix: str, dtype: np.dtype) -> SecondOrderSystem:
    given = {name: variables[prefix + name] for name in MATRIX_NAMES if prefix + name in variables}
    # MATLAB has no sparse matrices of single precision, and stores whole numbers compactly.
    given = {k: v if v.dtype.kind == "c" else v.astype(dtype) for k, v in given.items()}
    for name, matrix in given.items():
        if is_sparse(matrix) and max(matrix.shape) > sum(other.size for other in given.values()):
            raise ValueError(f"{prefix}{name} claims the shape {matrix.shape}")
    if given["M"].shape == (0, 0):  # an empty channel
        common_dtype(given)
        empty = object.__new__(SecondOrderSystem)
        return replace(empty, **{name: to_device(matrix) for name, matrix in given.items()})
    count = variables.get(f"{prefix}rigid_modes")
    with warnings.catch_warnings():  # of one triangle, which a kept mode's block may well be
        warnings.simplefilter("ignore", JaxmorWarning)
        return SecondOrderSystem(**given, rigid_modes=None if count is None else int(count.item()))


def _read_reduction(variables: Matrices, model: System, version: int) -> Reduction:
    def array(key: str, name: str) -> jax.Array:
        value = np.asarray(variables[key], bool if name in _FLAGS else None)
        shapes = [(), (value.size,), value.shape if value.ndim == 2 else (-1, -1)]
        return to_device(value.reshape(shapes[_AXES[name]]))

    fields: dict[str, Any] = {
        name: array(name, name)
        if name in variables
        else Channels(*(array(f"{channel}_{name}", name) for channel in Channels._fields))
        for name in _fields(version)
    }
    return Reduction(
        model=model,
        method=variables["method"],
        solver=variables["solver"],
        kept=to_device(np.asarray(variables.get("kept", 0), np.int32).reshape(())),
        estimated=bool(variables["estimated"].item()),
        **fields,
    )
