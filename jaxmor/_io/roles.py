"""Decides which variable is which matrix, and asks where that is ambiguous."""

from .._errors import FileError
from .rivals import kinship
from .variables import (
    Roles,
    Variable,
    fits_square,
    is_matrix,
    is_nonzero,
    is_numeric,
    is_scalar,
    is_shut,
    is_source_of,
    list_labels,
    naming,
    shape_of,
)


def assign_roles(
    offered: list[Variable], given: dict[str, Variable | None], adds_damping: bool, has_output: bool
) -> Roles:
    """The variable for each matrix: M, D, K or else A, E, and the others of NAMES.

    `given` holds the user's own choices, None for a matrix to leave out. `adds_damping` and
    `has_output` say that damping and outputs also come from elsewhere.
    """
    free = [v for v in offered if not any(is_source_of(v, c) for c in given.values() if c)]

    def find(name: str) -> Variable | None:
        found = [v for v in free if v.name == name]
        # A workspace often has scalars such as m, k or E beside its matrices.
        found = [v for v in found if not is_scalar(v)] or found
        if len(found) > 1:
            # Advice is followed as typed, so it names the likeliest: a matrix of K's own job.
            K = given.get("K")
            likeliest = max(found, key=lambda v: (kinship(v, K) if K else 0, 1 not in shape_of(v)))
            raise _ask(f"{list_labels(found)} could each be {name}", name, likeliest)
        return found[0] if found else None

    def choose(name: str) -> Variable | None:
        return given[name] if name in given else find(name)

    roles = {name: choose(name) for name in ("B", "Cv", "Ca", "X0", "V0", "N")}
    if roles["Ca"] and is_scalar(roles["Ca"]) and "Ca" not in given and not _all_scalar(free, "K"):
        roles["Ca"] = None
    # A rotor's G counts only with its speed, so the caller chooses it.
    roles["G"] = given.get("G")
    stiffness = None if given.get("A") else choose("K")
    if stiffness is None or (is_scalar(stiffness) and "K" not in given):
        state = choose("A")
        if state is not None and not is_scalar(state):
            if given.get("M") or given.get("D") or given.get("G"):
                raise FileError(
                    "M, D and G do not go with a first-order A. Give A and E; or, if it is the "
                    f"stiffness, {naming('K', state.label)}."
                )
            _refuse_feedthrough(None if "D" in given else find("D"), None)
            return _checked(roles | {"A": state, "E": choose("E"), "C": choose("C")})
    if stiffness is None:
        unnamed = [v for v in free if v.name is None and is_matrix(v)]
        square = [v.label for v in unnamed if len(set(shape_of(v))) == 1]
        example = square[0] if len(square) == 1 else "stiff"
        raise FileError(
            f"Found no stiffness matrix K, nor a first-order A, among {list_labels(offered)}. "
            f"Name each matrix's variable or file, as in {naming('K', example)}."
            + " Or give the file that holds them all, in place of its folder."
            * any(map(is_shut, offered))
            + " MATLAB's objects cannot be read: save the matrices that mechssdata or ssdata give."
            * all(v.value is None and v.key for v in offered)
        )
    n = shape_of(_checked({"K": stiffness})["K"])[0]

    def is_square(variable: Variable | None) -> bool:
        return variable is not None and fits_square(variable, stiffness)

    if "D" not in given and not has_output and (direct := find("feedthrough")):
        if is_nonzero(direct):
            raise FileError(
                f"{direct.label} is a feedthrough, y = ... + D u, and jaxmor's models have none: "
                "add it back after the reduction. To go on, name the damping, as in "
                f"{naming('D', direct.label[:-1] + 'C')}."
            )
    damping = given.get("D", given.get("E"))
    plain_c = None if "C" in given and "D" in given else find("C")
    if "D" not in given and "E" not in given:
        d, e = find("D"), find("E")
        if d and e and is_square(d) and is_square(e):
            raise _ask(f"Both {d.label} and {e.label} could be the damping", "D", d)
        damping = next(filter(is_square, (d, e, plain_c)), None)
        if d is not damping:
            _refuse_feedthrough(d, damping)
        if e and damping is None and not is_scalar(e):
            damping = e  # for the check of its shape
        other_output = has_output or given.get("C") or roles["Cv"] or roles["Ca"] or find("Cp")
        if damping and damping is plain_c and adds_damping and not (other_output or roles["G"]):
            raise FileError(
                f"{damping.label} is {n} by {n}, so it could be the damping or the output. Say "
                f"which: {naming('D', damping.label)} or {naming('C', damping.label)}."
            )
    output = given.get("C")
    if "C" not in given and not has_output:
        outputs = [v for v in (find("Cp"), plain_c) if v and v is not damping]
        if len(outputs) > 1:
            raise _ask(f"Both {list_labels(outputs)} could be the output", "C", outputs[0])
        output = outputs[0] if outputs else None
    seen, other = roles["Ca"], output or roles["Cv"]
    if seen and other and "Ca" not in given and sorted(shape_of(seen)) != sorted(shape_of(other)):
        if not is_scalar(other) and not is_scalar(seen):
            raise FileError(
                f"{seen.label} has another shape than {other.label}, so it cannot be the output of "
                f"accelerations. Pad them with rows of zeros, or give {naming('Ca', None)}."
            )
    return _checked(roles | {"M": choose("M"), "D": damping, "K": stiffness, "C": output})


def _all_scalar(variables: list[Variable], name: str) -> bool:
    return {is_scalar(v) for v in variables if v.name == name} == {True}


def _checked(roles: dict[str, Variable | None]) -> Roles:
    """Without the absent and the empty, which is how MATLAB leaves a matrix out."""
    for name, variable in roles.items():
        if variable is None:
            continue
        if not is_numeric(variable):
            raise FileError(
                f"{variable.label} should be {name}, but is text, a cell, or an object. Save it as "
                "a numeric matrix; a sparse one for NumPy with scipy.sparse.save_npz."
            )
        if len(shape_of(variable)) > 2:
            raise FileError(
                f"{variable.label} should be {name}, but has shape {shape_of(variable)}. Save one "
                "matrix, not a stack."
            )
    return {k: v for k, v in roles.items() if v and (k == "K" or 0 not in shape_of(v))}


def _refuse_feedthrough(variable: Variable | None, damping: Variable | None) -> None:
    if variable and is_nonzero(variable):
        raise FileError(
            f"{variable.label} has shape {shape_of(variable)}, so it is not this model's damping "
            "matrix. If it is a feedthrough, y = ... + D u, jaxmor's models have none: add it back "
            "after the reduction. To go on, give "
            + (f"{naming('D', damping.label)} for the damping, or " if damping else "")
            + f"{naming('D', None)}."
        )


def _ask(ambiguity: str, name: str, example: Variable) -> FileError:
    return FileError(f"{ambiguity}. Say which, as in {naming(name, example.label)}.")
