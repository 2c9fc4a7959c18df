"""A parametric reduction, or its model, as named arrays. See docs/saving.md."""

import functools
import warnings
from typing import Any, TypeAlias

import numpy as np

from .._errors import ArgumentError, JaxmorWarning
from .._jax import is_traced
from .._jax.matrices import to_device
from .._parametric.box import Box
from .._parametric.full import Truth
from .._parametric.result import ParametricReduction
from .._parametric.search import Demands, Progress
from .._systems.affine import Affine, factors_of
from .._systems.band import checked_band
from .._systems.channels import Channels
from .._systems.labels import labelled, labels_of
from .._systems.modal_damping import ModalDamping, with_dampers
from .._systems.one_sided import KEEP_ALL
from .._systems.parametric import (
    ParametricSystem,
    Varying,
    system_at,
    terms_of,
    varying_matrices,
    with_varying,
)
from .._systems.second_order import MATRIX_NAMES
from .arithmetic import OPERATIONS, Arithmetic
from .saved_labels import label_variables, with_saved_labels
from .saved_systems import read_damping, read_system, system_variables
from .tabulate import tabulated
from .variables import Matrices

Parametric: TypeAlias = ParametricSystem | ParametricReduction

_MOST_OPERANDS = 3  # of any of the `OPERATIONS`, and so the width of a saved table
_CHECKED_DESIGNS = 8  # at which a table must give its coefficients, which is a cheap check


def parametric_variables(x: Parametric) -> tuple[np.dtype, Matrices, Matrices]:
    """Its precision, its arrays and its texts."""
    model = x.model if isinstance(x, ParametricReduction) else x
    if is_traced(x) or terms_of(model.M)[0].ndim != 2:
        raise ArgumentError("save takes one model with known values, outside jit, grad and vmap.")
    if model.lower is None or model.upper is None:
        raise ArgumentError(
            "A ParametricSystem is saved with its box of designs, and this one has none. Save the "
            "result of jm.reduce_parametric, which holds it, or else one design, family(p)."
        )
    box = Box.of(model.lower, model.upper)
    found = {"lower": box.lower, "upper": box.upper, "design_axes": np.int32(len(box.shape))}
    found |= _family_variables(model, "", box)
    if isinstance(x, ParametricReduction):
        found |= _family_variables(x.family, "family_", box) | _search_variables(x)
    found |= label_variables(labelled(system_at(model, model.lower), labels_of(model)))
    texts = {name: value for name, value in found.items() if isinstance(value, str)}
    arrays = {name: value for name, value in found.items() if name not in texts}
    return terms_of(model.M)[0].dtype, arrays, texts


def read_parametric(variables: Matrices, dtype: np.dtype) -> Parametric:
    shape = (-1,) * int(variables["design_axes"].item())
    box = Box.of(*(np.reshape(variables[name], shape) for name in ("lower", "upper")))
    model = _read_family(variables, "", dtype, box)
    corners = {"lower": box.design(box.lower), "upper": box.design(box.upper)}
    labels = labels_of(with_saved_labels(system_at(model, corners["lower"]), variables))
    model = labelled(with_varying(model, varying_matrices(model), **corners), labels)
    if "basis" not in variables:
        return model
    family = labelled(_read_family(variables, "family_", dtype, box), labels)
    basis = to_device(np.reshape(variables["basis"], (family.order, model.order)).astype(dtype))
    errors = Channels(*(to_device(np.asarray(x, dtype)) for x in np.ravel(variables["errors"])))
    search = _read_search(variables, dtype, len(box.lower), family.order)
    return ParametricReduction(model, errors, basis, family, *search)


def _family_variables(family: ParametricSystem, prefix: str, box: Box) -> Matrices:
    designs = [
        box.design(point) for point in box.sample(np.random.default_rng(0), _CHECKED_DESIGNS)
    ]
    found: Matrices = {}
    for name, matrix in varying_matrices(family).items():
        found |= {f"{name}_{index}": term for index, term in enumerate(terms_of(matrix))}
        if isinstance(matrix, Affine):
            table = tabulated(functools.partial(factors_of, matrix), designs, name)
            found |= {f"{name}_{key}": value for key, value in _table_variables(table).items()}
    if isinstance(family.D, ModalDamping):
        found |= {"damping_ratio": family.D.ratio, "damping_hertz": family.D.hertz}
    found["rigid_modes"] = family.rigid_modes
    return {prefix + name: value for name, value in found.items() if value is not None}


def _read_family(variables: Matrices, prefix: str, dtype: np.dtype, box: Box) -> ParametricSystem:
    own = {k.removeprefix(prefix): v for k, v in variables.items() if k.startswith(prefix)}
    given: dict[str, Any] = {
        name: _read_varying(own, name, dtype, box) for name in MATRIX_NAMES if f"{name}_0" in own
    }
    count = int(own["rigid_modes"].item()) if "rigid_modes" in own else None
    with warnings.catch_warnings():  # they were given when it was made
        warnings.simplefilter("ignore", JaxmorWarning)
        if "damping_ratio" in own:
            ratios = read_damping(own["damping_ratio"], own.get("damping_hertz"))
            given["D"] = with_dampers(ratios, given.get("D"))
        return ParametricSystem(**given, rigid_modes=count, triangular=KEEP_ALL)


def _read_varying(variables: Matrices, name: str, dtype: np.dtype, box: Box) -> Varying:
    if f"{name}_results" not in variables:
        return variables[f"{name}_0"].astype(dtype)
    results = tuple(np.ravel(variables[f"{name}_results"]).astype(int).tolist())
    constants = tuple(np.ravel(variables.get(f"{name}_constants", ())).astype(float).tolist())
    operands = np.reshape(variables.get(f"{name}_operands", ()), (-1, _MOST_OPERANDS)).astype(int)
    rows = zip(variables.get(f"{name}_operations", "").split(), operands.tolist(), strict=True)
    rows = tuple((operation, tuple(x[: OPERATIONS[operation][1]])) for operation, x in rows)
    terms = [variables[f"{name}_{index}"].astype(dtype) for index in range(len(results))]
    return Affine(terms, Arithmetic(len(box.lower), constants, rows, results))


def _table_variables(table: Arithmetic) -> Matrices:
    """A MAT file keeps no empty ones."""
    operands = [(*x, *(_MOST_OPERANDS - len(x)) * [-1]) for _, x in table.rows]
    found = {"results": table.results, "constants": table.constants, "operands": operands}
    found["operations"] = " ".join(name for name, _ in table.rows)
    return {name: value for name, value in found.items() if len(value)}


def _search_variables(x: ParametricReduction) -> Matrices:
    past, demands = x._progress._asdict(), x._demands._asdict()
    found = {"basis": x.basis, "errors": np.array(x.errors)}
    for index, check in enumerate(past.pop("checks")):
        found |= system_variables(check.system, f"check{index}_")
        found |= {f"check{index}_design": check.point, f"check{index}_errors": check.lost}
    settings = (past | demands).items()
    return found | {f"search_{k}": v for k, v in settings if v is not None and np.size(v)}


def _read_search(
    variables: Matrices, dtype: np.dtype, parameters: int, n: int
) -> tuple[Progress, Demands]:
    def array(name: str, *shape: int) -> np.ndarray:
        return np.asarray(variables[name], float).reshape(shape)

    def optional(name: str, kind: type) -> Any:
        return kind(array(name)) if name in variables else None

    checks = []
    while f"{(prefix := f'check{len(checks)}_')}design" in variables:
        point, lost = array(f"{prefix}design", parameters), array(f"{prefix}errors", 3)
        checks.append(Truth(point, read_system(variables, prefix, dtype), lost))
    progress = Progress(
        rows=array("search_rows", -1, n),
        fixed=int(array("search_fixed")),
        rigid=int(array("search_rigid")),
        centre=array("search_centre", parameters),
        lowest=float(array("search_lowest")),
        aim=float(array("search_aim")),
        designs=array("search_designs", -1, parameters),
        favoured=np.reshape(variables.get("search_favoured", ()), (-1, parameters)).astype(float),
        checks=tuple(checks),
    )
    band = checked_band(array("search_band", 2) if "search_band" in variables else None)
    limits = optional("search_tol", float), optional("search_order", int)
    return progress, Demands(*limits, band, int(array("search_max_designs")))
