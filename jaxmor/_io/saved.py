"""jaxmor's own files: systems and reductions as named arrays. See docs/saving.md."""

import os
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np

from .._errors import ArgumentError, FileError, JaxmorError
from .._jax import is_traced
from .._jax.matrices import is_sparse, to_device, to_scipy
from .._reduction.output_errors import of_one_output
from .._reduction.result import Reduction
from .._structure.self_contained import obeying_its_ties
from .._systems.band import checked_band
from .._systems.channels import Channels
from .._systems.modal_damping import ModalDamping
from .._systems.results import RESULTS, SAVED_RESULTS, result_of
from .._systems.second_order import SecondOrderSystem, output_count
from .._systems.split import SplitSystem, System, as_single, parts
from .atomic import replacing
from .formats.matlab import write_mat
from .formats.npz import write_npz
from .lti import simulink_variables
from .saved_labels import label_variables, with_saved_labels
from .saved_parametric import Parametric, parametric_variables, read_parametric
from .saved_systems import read_system, system_matrices, system_variables
from .sources import VERSION_KEY
from .variables import Matrices

Saved: TypeAlias = SecondOrderSystem | SplitSystem | Reduction

# A file has the lowest version whose readers get it right. Version 2 adds Vv; version 3 Ca, a
# damping ratio and a band; version 4 parameters.
VERSIONS = (1, 2, 3, 4)
WRITERS = {".npz": write_npz, ".mat": write_mat}

# The number of axes of each array of a Reduction, which a MAT file does not keep.
_AXES = {
    "errors": 0,
    "norms": 0,
    "output_errors": 1,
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
_MERGED_SLACK = 1e-4  # of D's largest entry: wide enough for float32, and an edit still shows


def save(path: str | os.PathLike[str], x: Saved | Parametric) -> None:
    """Write a system or a reduction to a .npz or .mat file, for `load`.

    The variables M, D, K, B, C, Cv, Ca, X0 and V0 make one system with the model's response; a
    `ModalDamping` is kept as its ratios, in place of D. Up to 500 degrees of freedom, a .mat file
    also holds ss_A, ss_B, ss_C, ss_D and ss_x0, for MATLAB's `ss` and Simulink. If the write fails,
    an older file of that name stays whole.

    A `ParametricReduction` is saved with its full family, so that `errors_at` and `extend` work
    after `load`. Its `.model` alone makes a small file. Coefficients are kept as tables of
    arithmetic: no file holds code.

    Args:
        path: The file. Its ending, .npz or .mat, chooses the format.
        x: One system, split system, `Reduction`, `ParametricReduction` or the last one's model,
            with known values.

    Raises:
        ArgumentError: If `path` is no path, or `x` is something else, a batch, or traced; or if
            a coefficient is more than arithmetic.
        FileError: If the name has another ending, or the file cannot be written.
    """
    if not isinstance(path, str | os.PathLike) or not isinstance(x, Saved | Parametric):
        hint = " Pass its .reduction." if hasattr(x, "reduction") else ""
        raise ArgumentError(
            "save takes a path, then a SecondOrderSystem, SplitSystem, Reduction or "
            "ParametricReduction; got "
            f"{type(path).__name__} and {type(x).__name__}.{hint}"
        )
    path = Path(path).expanduser()
    if path.suffix.lower() not in WRITERS:
        raise FileError(f"Cannot write {path}: end its name with .npz, or with .mat for MATLAB.")
    if isinstance(x, Parametric):
        dtype, arrays, texts = parametric_variables(x)
        variables = _listed({VERSION_KEY: 4, "jaxmor_dtype": str(dtype)}, arrays, texts)
    else:
        variables = _to_variables(x)
    if path.suffix.lower() == ".mat" and not isinstance(x, Parametric):
        # They follow from the rest. A file that is cut short then lacks a variable that is checked.
        header = {VERSION_KEY: variables[VERSION_KEY]}
        variables = (
            header | simulink_variables(x.model if isinstance(x, Reduction) else x) | variables
        )
    with replacing(path) as file:
        WRITERS[path.suffix.lower()](file, variables)


def from_variables(variables: Matrices, path: Path) -> Saved | Parametric:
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
        if "lower" in variables and version >= 4:
            return read_parametric(variables, dtype)
        model = read_system(variables, "", dtype)
        if "input_M" in variables:
            pieces = [read_system(variables, f"{c}_", dtype) for c in Channels._fields]
            merged, model = model, SplitSystem(*pieces)
            if not _are_blocks(merged, model):
                raise ValueError("M, D, K and the others are no longer the channels' blocks")
        saved = _read_reduction(variables, model, version) if "stable" in variables else model
        return with_saved_labels(saved, variables)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        if isinstance(error, JaxmorError) and not isinstance(error, ArgumentError):
            raise
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise FileError(
            f"{path} is truncated or was changed: {reason}. To read it as plain matrices, "
            f"delete its variable {VERSION_KEY}."
        ) from error


def _to_variables(x: Saved) -> Matrices:
    model: System = x.model if isinstance(x, Reduction) else x
    batched = any(map(_is_batch, parts(model)))
    if is_traced(x) or batched or (isinstance(x, Reduction) and np.ndim(x.errors.input)):
        raise ArgumentError(
            "save takes one model with known values. Call it outside jit, grad and vmap, and take "
            "a member of a batch with jax.tree.map(lambda leaf: leaf[i], batch)."
        )
    systems = {"": obeying_its_ties(as_single(model))}
    if isinstance(model, SplitSystem):
        systems |= {f"{channel}_": part for channel, part in parts(model)._asdict().items()}
    arrays = {}
    for prefix, system in systems.items():
        arrays |= system_variables(system, prefix)
    variables = {VERSION_KEY: _version(x, model), "jaxmor_dtype": str(arrays["M"].dtype)}
    if isinstance(x, Reduction):
        variables |= {"method": x.method, "solver": x.solver, "estimated": x.estimated}
        if not x.stable:
            names = (name for name in SAVED_RESULTS if x.result == getattr(RESULTS, name))
            variables["result"] = next(names, "unrecorded")
        for name in _AXES:
            value = getattr(x, name)
            if isinstance(value, Channels):
                arrays |= {f"{channel}_{name}": v for channel, v in value._asdict().items()}
            elif value is not None:
                arrays[name] = value
        if x.kept:
            arrays["kept"] = x.kept
        arrays |= {
            name: value
            for name in ("band_hz", "match_static", "slow_modes")
            if (value := getattr(x, name))
        }
    return _listed(variables, arrays, label_variables(x))


def _listed(header: Matrices, arrays: Matrices, texts: Matrices) -> Matrices:
    listed = {k: to_scipy(v) if is_sparse(v) else np.asarray(v) for k, v in arrays.items()} | texts
    return header | {"jaxmor_arrays": " ".join(listed)} | listed


def _version(x: Saved, model: System) -> int:
    if any(part.Ca is not None or isinstance(part.D, ModalDamping) for part in parts(model)):
        return 3
    if not isinstance(x, Reduction):
        return 1
    return 3 if x.band_hz is not None else 1 if x.Vv is None else 2


def _is_batch(system: SecondOrderSystem) -> bool:
    D = system.D
    if isinstance(D, ModalDamping) and D.ratio.ndim != (D.hertz is not None):
        return True
    return any(
        v.ndim != 2 for k, v in system_matrices(system).items() if not k.startswith("damping")
    )


def _are_blocks(merged: SecondOrderSystem, model: SplitSystem) -> bool:
    a, b = (
        {
            k: to_scipy(v if v.ndim == 2 else v.reshape(1, -1))
            for k, v in system_matrices(each).items()
        }
        for each in (merged, model.merged())
    )
    # Different ratios are merged as the matrices that they stand for, which machines round apart.
    computed = any(isinstance(part.D, ModalDamping) for part in parts(model))
    slack = {"D": _MERGED_SLACK * abs(b["D"]).max()} if computed and "D" in b else {}
    return a.keys() == b.keys() and all(
        a[k].shape == b[k].shape and not (abs(a[k] - b[k]) > slack.get(k, 0)).sum() for k in a
    )


def _read_reduction(variables: Matrices, model: System, version: int) -> Reduction:
    def array(key: str, name: str) -> jax.Array:
        value = np.asarray(variables[key], bool if name in _FLAGS else None)
        shapes = [(), (value.size,), value.shape if value.ndim == 2 else (-1, -1)]
        return to_device(value.reshape(shapes[_AXES[name]]))

    is_there = {
        "Vv": version == 2 or not {"Vv", "input_Vv"}.isdisjoint(variables),
        "output_errors": "input_output_errors" in variables,
    }
    fields: dict[str, Any] = {
        name: array(name, name)
        if name in variables
        else Channels(*(array(f"{channel}_{name}", name) for channel in Channels._fields))
        for name in _AXES
        if is_there.get(name, True)
    }
    if not is_there["output_errors"] and output_count(parts(model).input) == 1:
        fields["output_errors"] = of_one_output(fields["errors"], fields["norms"])
    band = np.ravel(variables["band_hz"]) if "band_hz" in variables else None
    failure = variables.get("result")
    failure = getattr(RESULTS, failure if failure in SAVED_RESULTS else "unrecorded")
    return Reduction(
        model=model,
        method=variables["method"],
        solver=variables["solver"],
        kept=to_device(np.asarray(variables.get("kept", 0), np.int32).reshape(())),
        estimated=bool(variables["estimated"].item()),
        slow_modes=int(np.asarray(variables.get("slow_modes", 0)).item()),
        band_hz=checked_band(band),
        match_static=bool(np.asarray(variables.get("match_static", False)).item()),
        result=result_of(int(not fields["stable"]), [failure]),
        **fields,
    )
