"""Names a file's variables, by the program's convention where they follow one as a whole."""

import collections
from typing import TypeAlias

from .names import is_nastran_s_other, name_in_nastran, name_of_variable
from .variables import Say, Variable, is_nonzero, is_own_transpose, is_scalar, shape_of

_Fields: TypeAlias = dict[str, Variable]  # of one struct, or of the file
_Renamed: TypeAlias = dict[str, str | None]  # the matrix's name for each field

_COMSOL = set("K L M N D E NF NP MP MLB MUB Kc Lc Dc Ec Null Nullf ud uscale".split())


def with_names(variables: list[Variable], say: Say) -> list[Variable]:
    """The variables of one file."""
    names = {v.key: name_of_variable(v.key) for v in variables}
    if any(names[key] == "K" and key.count(".") < 2 for key in names):
        # Deeper in a struct lie options and results, which must not compete with the model.
        names = {key: name if key.count(".") < 2 else None for key, name in names.items()}
    if not any(names[v.key] in ("K", "A") and not is_scalar(v) for v in variables):
        names = {key: name or name_in_nastran(key) for key, name in names.items()}
        if "K" in names.values():
            names |= {key: "other" for key in names if is_nastran_s_other(key)}
    structs: dict[str, _Fields] = collections.defaultdict(dict)
    for variable in variables:
        struct, dot, field = variable.key.rpartition(".")
        structs[struct + dot][field] = variable
    for prefix, fields in structs.items():
        layouts = {
            "COMSOL's mphmatrix, in which E is the mass": _comsol(fields, prefix),
            "MATLAB's mechss, in which F and G are the outputs": _mechss(fields),
            "a SuiteSparse problem, in which A is the stiffness": _suitesparse(
                fields, structs.get(f"{prefix}aux.", {})
            ),
        }
        # A struct with no K of its own must not compete with a model that lies above it.
        above = [v for v in variables if v.key.count(".") < prefix.count(".") and not is_scalar(v)]
        if "K" not in fields and {"K", "M"} <= {names[v.key] for v in above}:
            continue
        for layout, renamed in layouts.items():
            if renamed and (prefix.count(".") < 2 or "K" not in _shallow(names)):
                say(f"{prefix[:-1] or 'the file'} is laid out as {layout}")
                names |= {prefix + field: name for field, name in renamed.items()}
    return [v._replace(name=names[v.key]) for v in variables]


def _shallow(names: _Renamed) -> set[str | None]:
    return {name for key, name in names.items() if key.count(".") < 2}


def _comsol(fields: _Fields, prefix: str) -> _Renamed:
    """Its M is the constraints' vector. The matrices that end in c have them eliminated."""
    shapes = {field: shape_of(v) for field, v in fields.items() if not is_scalar(v)}
    c = "c" * ({"Kc", "Ec"} <= shapes.keys())
    shape = shapes.get(f"K{c}")
    if shape is None or shape != shapes.get(f"E{c}") or len(set(shape)) > 1:
        return {}
    # Elsewhere E is the damping, beside a mass under any name.
    whole = shapes.get("K", shape)
    n = whole[0]
    has_constraints = shapes.get("N", ())[1:] == (n,)
    is_diagonal = sorted(shapes.get("M", ())) == [1, n] and not has_constraints
    if shapes.get("M") == whole or is_diagonal or shapes.get("Mc") == shape:
        return {}
    if not c:
        # K and E alone may be anyone's, unless they have the name that COMSOL's manual gives them.
        signs = {field for field in shapes.keys() - set("KEM") if n in shapes[field]}
        is_told = signs - {"D"} or (prefix and signs) or f".{prefix}".endswith(".MA.")
        if not (is_told and fields.keys() <= _COMSOL):
            return {}
    used = {f"K{c}": "K", f"D{c}": "D", f"E{c}": "M", f"L{c}": "B"} | ({} if c else {"N": "N"})
    return {
        field: used.get(field) if field[0] in "KE" or is_nonzero(variable) else None
        for field, variable in fields.items()
        if field in _COMSOL
    } | {field: "other" for field in fields.keys() & _COMSOL - used.keys()}


def _mechss(fields: _Fields) -> _Renamed:
    """M x'' + C x' + K x = B u, y = F x + G x' + D u."""
    if not set("MCKBF") <= fields.keys() or any(f.lower() in ("cp", "cv") for f in fields):
        return {}
    square, rows = shape_of(fields["K"]), [shape_of(fields[f]) for f in "FG" if f in fields]
    rows = {shape for shape in rows if 0 not in shape}
    if len(rows) != 1 or min(rows)[1:] != square[1:]:
        return {}
    if shape_of(fields["C"]) != square and 0 not in shape_of(fields["C"]):
        return {}
    # A damping matrix under another name, or a rotor's G, shows that C, F and G mean other things.
    matrices = {f: v for f, v in fields.items() if shape_of(v) == square and not is_scalar(v)}
    if any(name_of_variable(f) in ("D", "E") and is_nonzero(v) for f, v in matrices.items()):
        return {}
    if "G" in matrices and is_nonzero(matrices["G"]) and is_own_transpose(matrices["G"], -1):
        return {}
    renamed: _Renamed = {"C": "D", "F": "C", "G": "Cv", "D": "feedthrough"}
    renamed |= {
        field: "other" for field in "GD" if field in fields and not is_nonzero(fields[field])
    }
    return {field: name for field, name in renamed.items() if field in fields}


def _suitesparse(fields: _Fields, aux: _Fields) -> _Renamed:
    """With no mass in `aux`, A is of a first-order system, or is one matrix of any kind."""
    names = {f"aux.{field}": name_of_variable(field) for field in aux}
    if "A" not in fields or "M" not in names.values() or "K" in names.values():
        return {}
    return names | {"A": "K"} | ({"b": "other"} if "B" in names.values() else {})
