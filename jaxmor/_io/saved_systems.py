"""One system as named arrays, each name with a prefix."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._errors import JaxmorWarning
from .._jax.matrices import MatrixLike, common_dtype, is_sparse, to_device, to_scipy
from .._structure.constrain import ties_of
from .._systems.constraints import Constraints
from .._systems.modal_damping import ModalDamping, fitted_damping
from .._systems.one_sided import KEEP_ALL
from .._systems.second_order import MATRIX_NAMES, SecondOrderSystem, replace
from .variables import Matrices

_OLD_MARK = 0.7390851332151607  # those releases gave a slave this Kᵢᵢ/Mᵢᵢ, times a power of two
_MODAL = {"damping_ratio": "ratio", "damping_hertz": "hertz", "dampers": "dampers"}
# Units in the last place by which the mark may be off, and a slave's row of K from that of M.
_MARK_ROUNDINGS, _ROW_ROUNDINGS = 4, 16


def system_variables(system: SecondOrderSystem, prefix: str) -> Matrices:
    arrays = system_matrices(system)
    if system.rigid_modes is not None:
        arrays["rigid_modes"] = np.int32(system.rigid_modes)
    if system.digits is not None:
        arrays["digits"] = np.int32(system.digits)
    if system._ties is not None:
        entries = system._ties.G.tocoo()
        arrays["ties"] = np.c_[entries.row, entries.col, entries.data]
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
    counts: dict[str, Any] = {
        k: int(variables[prefix + k].item())
        for k in ("rigid_modes", "digits")
        if prefix + k in variables
    }
    with warnings.catch_warnings():  # a large ratio was warned of when it was given
        warnings.simplefilter("ignore", JaxmorWarning)
        modal = {field: given.pop(name) for name, field in _MODAL.items() if name in given}
        damping = {"D": read_damping(**modal)} if modal else {}
        if modal and "D" in given:
            raise ValueError(f"it has both {prefix}D and {prefix}damping_ratio")
        if given["M"].shape != (0, 0):
            system = SecondOrderSystem(**given, **damping, **counts, triangular=KEEP_ALL)
            return replace(system, _ties=_saved_ties(variables.get(f"{prefix}ties"), system))
    common_dtype(given)  # of an empty channel
    fields = {name: to_device(matrix) for name, matrix in given.items()}
    fields |= {name: fitted_damping(D, 0, dtype) for name, D in damping.items()}
    return replace(object.__new__(SecondOrderSystem), **fields)


def _saved_ties(entries: np.ndarray | None, system: SecondOrderSystem) -> Constraints | None:
    if entries is None:
        G = _marked_ties(to_scipy(system.M), to_scipy(system.K))
    else:
        i, j, values = np.reshape(entries, (-1, 3)).T
        G = sp.csr_array((values, (i.astype(int), j.astype(int))), shape=(system.order,) * 2)
    return ties_of([G], system.K) if G.nnz else None


def _marked_ties(M: sp.csr_array, K: sp.csr_array) -> sp.csr_array:
    """G from a file of release 20b6198 or before, where a slave's row of M is a multiple of G's."""
    eps = np.finfo(M.dtype).eps
    with np.errstate(all="ignore"):
        ratios = K.diagonal().astype(float) / M.diagonal()
        places = np.flatnonzero(abs(np.frexp(ratios)[0] - _OLD_MARK) <= _MARK_ROUNDINGS * eps)
    gaps = abs(K[places] - sp.diags_array(ratios[places]) @ M[places]).sum(axis=1)
    return M[places[gaps <= _ROW_ROUNDINGS * eps * abs(K[places]).sum(axis=1)]]


def read_damping(
    ratio: np.ndarray, hertz: np.ndarray | None = None, dampers: MatrixLike = None
) -> ModalDamping:
    if hertz is None:
        return ModalDamping(ratio.item(), dampers)
    return ModalDamping(dict(zip(hertz.ravel().tolist(), ratio.ravel(), strict=True)), dampers)
