"""One system as named arrays, each name with a prefix."""

import warnings

import numpy as np

from .._errors import JaxmorWarning
from .._jax.matrices import MatrixLike, common_dtype, is_sparse, to_device
from .._systems.modal_damping import ModalDamping, fitted_damping
from .._systems.one_sided import KEEP_ALL
from .._systems.second_order import MATRIX_NAMES, SecondOrderSystem, replace
from .variables import Matrices

_MODAL = {"damping_ratio": "ratio", "damping_hertz": "hertz", "dampers": "dampers"}


def system_variables(system: SecondOrderSystem, prefix: str) -> Matrices:
    arrays = system_matrices(system)
    if system.rigid_modes is not None:
        arrays["rigid_modes"] = np.int32(system.rigid_modes)
    return {prefix + name: value for name, value in arrays.items()}


def system_matrices(system: SecondOrderSystem) -> Matrices:
    found = {name: getattr(system, name) for name in MATRIX_NAMES}
    if isinstance(system.D, ModalDamping):
        found |= {"D": None} | {name: getattr(system.D, field) for name, field in _MODAL.items()}
    return {name: value for name, value in found.items() if value is not None}


def read_system(variables: Matrices, prefix: str, dtype: np.dtype) -> SecondOrderSystem:
    names = (*MATRIX_NAMES, *(_MODAL if f"{prefix}damping_ratio" in variables else ()))
    given = {name: variables[prefix + name] for name in names if prefix + name in variables}
    # MATLAB has no sparse matrices of single precision, and stores whole numbers compactly.
    given = {k: v if v.dtype.kind == "c" else v.astype(dtype) for k, v in given.items()}
    for name, matrix in given.items():
        if is_sparse(matrix) and max(matrix.shape) > sum(other.size for other in given.values()):
            raise ValueError(f"{prefix}{name} claims the shape {matrix.shape}")
    count = variables.get(f"{prefix}rigid_modes")
    with warnings.catch_warnings():  # a large ratio was warned of when it was given
        warnings.simplefilter("ignore", JaxmorWarning)
        modal = {field: given.pop(name) for name, field in _MODAL.items() if name in given}
        damping = {"D": read_damping(**modal)} if modal else {}
        if modal and "D" in given:
            raise ValueError(f"it has both {prefix}D and {prefix}damping_ratio")
        if given["M"].shape != (0, 0):
            count = None if count is None else int(count.item())
            return SecondOrderSystem(**given, **damping, rigid_modes=count, triangular=KEEP_ALL)
    common_dtype(given)  # of an empty channel
    fields = {name: to_device(matrix) for name, matrix in given.items()}
    fields |= {name: fitted_damping(D, 0, dtype) for name, D in damping.items()}
    return replace(object.__new__(SecondOrderSystem), **fields)


def read_damping(
    ratio: np.ndarray, hertz: np.ndarray | None = None, dampers: MatrixLike = None
) -> ModalDamping:
    if hertz is None:
        return ModalDamping(ratio.item(), dampers)
    return ModalDamping(dict(zip(hertz.ravel().tolist(), ratio.ravel(), strict=True)), dampers)
