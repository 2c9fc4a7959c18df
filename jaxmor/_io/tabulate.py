"""Turns a JAX function of the parameters into `Arithmetic`, by following it number by number."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, ArrayLike

from .._errors import ArgumentError
from .arithmetic import OPERATIONS, Arithmetic

_ROUNDINGS = 1024  # allowed for arithmetic in another order; far fewer than a lower precision costs
_RENAMED = {
    **{f"a{name}": f"arc{name}" for name in "cos cosh sin sinh tan tanh tan2".split()},
    **{"add_any": "add", "sub": "subtract", "mul": "multiply", "div": "divide", "rem": "fmod"},
    **{"pow": "power", "neg": "negative", "max": "maximum", "min": "minimum"},
    **{"eq": "equal", "ne": "not_equal", "lt": "less", "le": "less_equal", "gt": "greater"},
    **{"ge": "greater_equal", "and": "logical_and", "or": "logical_or", "not": "logical_not"},
    "stop_gradient": "constant",
}
_FOLDED = {
    "reduce_max": "maximum",
    "reduce_min": "minimum",
    "reduce_prod": "multiply",
    "reduce_or": "logical_or",
    "reduce_and": "logical_and",
}
_BITWISE = "and or not reduce_and reduce_or".split()
_CALLS = "jit pjit closed_call custom_jvp_call custom_vjp_call checkpoint remat remat2".split()
# They move or add up their first operands' entries; any others are indices.
_LINEAR = (
    "broadcast_in_dim concatenate copy cumsum dynamic_slice dynamic_update_slice gather pad "
    "reduce_sum reshape rev scatter scatter-add slice split squeeze stack tile transpose unstack"
).split()


class _Value:
    """A parameter, or an operation on other values and numbers."""

    def __init__(self, name: str, *operands: "_Value | float") -> None:
        self.name, self.operands = name, operands


def tabulated(
    function: Callable[[Array], ArrayLike], designs: Sequence[Array], name: str
) -> Arithmetic:
    """It is checked at these designs. `name` is that of the function's matrix."""
    try:
        traced = jax.make_jaxpr(function)(designs[0])
        parameters = [_Value("parameter") for _ in range(designs[0].size)]
        given = np.array(parameters, object).reshape(designs[0].shape)
        table = _table(parameters, _followed(traced, [given])[0])
        for p in designs:
            expected = np.asarray(function(p))
            slack = _ROUNDINGS * np.finfo(expected.dtype).eps
            if not np.allclose(table(p), expected, slack, slack**2 * abs(expected).max()):
                raise NotImplementedError("arithmetic in whole numbers or in another precision")
        if "custom_" in str(traced):
            _require_same_slopes(function, table, designs[len(designs) // 2 :])
    except (NotImplementedError, jax.errors.JAXTypeError) as error:
        cause = "Python or NumPy on the values of p" if isinstance(error, TypeError) else error
        raise ArgumentError(
            f"A file holds coefficients as plain arithmetic, and those of {name} use {cause}. "
            "Write them with jax.numpy's elementwise functions, where, sums, products and fixed "
            "indices; or make their values the parameters."
        ) from error
    return table


def _require_same_slopes(function: Callable, table: Arithmetic, designs: Sequence[Array]) -> None:
    """A table has the derivatives of its own arithmetic, and no rule for others."""
    expected, found = (
        np.asarray(jax.jit(jax.vmap(jax.jacrev(f)))(jnp.stack(list(designs))))
        for f in (function, table)
    )
    slack = np.finfo(expected.dtype).eps ** 0.5
    floor = slack * abs(np.nan_to_num(expected)).max(axis=(0, 1))
    if not (np.isclose(found, expected, slack, floor) | np.isnan(expected)).all():
        raise NotImplementedError("a derivative rule of their own")


def _followed(traced: Any, given: Sequence[Any]) -> list[Any]:
    """Whatever depends on the parameters is an array of objects."""
    jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *given], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        results = _applied(equation, list(map(read, equation.invars)))
        for variable, result in zip(equation.outvars, results, strict=True):
            known[variable] = np.asarray(result, object) if isinstance(result, _Value) else result
    return list(map(read, jaxpr.outvars))


def _applied(equation: Any, operands: list[Any]) -> Sequence[Any]:
    name, options = equation.primitive.name, equation.params
    if name in _CALLS:
        called = options["jaxpr" if "jaxpr" in options else "call_jaxpr"]
        if name == "custom_jvp_call" and (ruled := _ruled(called, operands)) is not None:
            return [ruled]
        return _followed(called, operands)
    if not any(map(_varies, operands)):
        return _bound(equation, operands)
    if name == "scan" and "num_carry" in options:
        return _unrolled(options, operands)
    if name in _LINEAR:
        return _linear(equation, operands)
    if name in _BITWISE and equation.outvars[0].aval.dtype != bool:
        raise NotImplementedError("the bits of whole numbers")
    first, *others = operands = _as_real(operands)
    if name == "div" and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer):
        return [_each("trunc", _each("divide", *operands))]
    if name == "convert_element_type":
        kind = np.dtype(options["new_dtype"]).kind
        return [
            first
            if kind == "f"
            else _each("trunc", first)
            if kind != "b"
            else _each("not_equal", first, 0.0)
        ]
    if name in ("integer_pow", "rsqrt"):
        return [_each("power", first, float(options.get("y", -0.5)))]
    if name == "select_n" and len(others) == 2:
        return [_each("where", first, others[1], others[0])]
    if name == "clamp":
        return [_each("minimum", _each("maximum", first, others[0]), others[1])]
    if name == "round" and options["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        return [_each("rint", first)]
    if name == "is_finite":
        return [_each("less", _each("abs", first), np.inf)]
    if name in _FOLDED:
        return [_folded(_FOLDED[name], first, options["axes"])]
    if name == "dot_general" and not any(options["dimension_numbers"][1]):
        (left, right), shift = options["dimension_numbers"][0], np.ndim(first)
        products = _each("multiply", first.reshape(*first.shape, *others[0].ndim * [1]), others[0])
        if len(left) == 1:
            return [_folded("add", np.diagonal(products, 0, left[0], shift + right[0]), [-1])]
        if not left:
            return [products]
    if (operation := _RENAMED.get(name, name)) in OPERATIONS:
        return [_each(operation, *operands)]
    raise NotImplementedError(f"JAX's {name}")


def _ruled(called: Any, operands: list[Any]) -> np.ndarray | None:
    """JAX's functions whose own arithmetic has another slope at zero than their rule gives."""
    if not any(map(_varies, operands)):
        return None
    match getattr(called, "jaxpr", called).debug_info.func_name, _as_real(operands):
        case "relu", [x]:
            return _each("where", _each("less_equal", x, 0.0), 0.0, x)
        case ("logaddexp" | "logaddexp2") as name, [x, y]:
            unit, ahead = np.log(2) if name == "logaddexp2" else 1.0, _each("greater", x, y)
            high, low = _each("where", ahead, x, y), _each("where", ahead, y, x)
            share = _each("exp", _each("multiply", _each("subtract", low, high), unit))
            return _each("add", high, _each("divide", _each("log1p", share), unit))
    return None


def _unrolled(options: Any, operands: list[Any]) -> list[Any]:
    first, count = options["num_consts"], options["num_carry"]
    fixed, carried, scanned = (
        operands[:first],
        operands[first : first + count],
        operands[first + count :],
    )
    if len(options["jaxpr"].out_avals) > count:
        raise NotImplementedError("a scan that stacks its results")
    for step in range(options["length"])[:: 1 - 2 * options["reverse"]]:
        carried = _followed(options["jaxpr"], [*fixed, *carried, *(x[step, ...] for x in scanned)])
    return carried


def _linear(equation: Any, operands: list[Any]) -> list[np.ndarray]:
    """From the operation's matrix, which serves every way to index, join and sum."""
    kinds = [variable.aval.dtype for variable in equation.invars]
    data = [index for index, kind in enumerate(kinds) if kind == kinds[0]]
    if jnp.issubdtype(kinds[0], jnp.integer) or any(
        _varies(x) for index, x in enumerate(operands) if index not in data
    ):
        raise NotImplementedError("indices or whole numbers that depend on p")
    entries = np.concatenate([np.ravel(operands[index]).astype(object) for index in data])
    ends = np.cumsum([np.size(operands[index]) for index in data])

    def run(flat: Array) -> Sequence[Array]:
        pieces = dict(zip(data, jnp.split(flat, ends[:-1]), strict=True))
        shaped = {index: x.reshape(np.shape(operands[index])) for index, x in pieces.items()}
        return _bound(equation, [shaped.get(index, x) for index, x in enumerate(operands)])

    def combined(weights: np.ndarray) -> "_Value | float":
        terms = [
            x if weight == 1 else _operation("multiply", x, weight)
            for x, weight in zip(entries[weights != 0], weights[weights != 0].tolist(), strict=True)
        ]
        return functools.reduce(functools.partial(_operation, "add"), terms) if terms else 0.0

    results = []
    for matrix in map(np.asarray, jax.jit(jax.vmap(run, out_axes=-1))(jnp.eye(len(entries)))):
        rows = matrix.reshape(-1, len(entries))
        results.append(np.array(list(map(combined, rows)), object).reshape(matrix.shape[:-1]))
    return results


def _bound(equation: Any, operands: list[Any]) -> Sequence[Any]:
    results = equation.primitive.bind(*operands, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def _varies(x: object) -> bool:
    return isinstance(x, np.ndarray) and x.dtype == object


def _as_real(operands: list[Any]) -> list[np.ndarray]:
    return [x if _varies(x) else np.asarray(x, float) for x in operands]


def _operation(name: str, *operands: "_Value | float") -> "_Value | float":
    if name == "multiply" and any(x == 0 for x in operands):
        return 0.0
    if name == "add" and any(x == 0 for x in operands):
        return operands[operands[0] == 0]
    if name == "power" and operands[1] == 0:  # whose slope at zero would be NaN
        return 1.0
    return _Value(name, *operands)


def _each(name: str, *operands: Any) -> np.ndarray:
    apply = np.frompyfunc(functools.partial(_operation, name), len(operands), 1)
    return np.asarray(apply(*operands), object)


def _folded(name: str, values: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    pair = np.frompyfunc(functools.partial(_operation, name), 2, 1)
    for axis in sorted(axes, reverse=True):
        values = np.asarray(pair.reduce(values, axis), object)
    return values


def _key(x: "_Value | float") -> Any:
    """All NaNs as one object, which a dictionary then finds."""
    return x if isinstance(x, _Value) else np.nan if np.isnan(x) else float(x)


def _table(parameters: list[_Value], results: Any) -> Arithmetic:
    """Only what the results need, each after its operands."""
    results = np.ravel(results if _varies(results) else np.asarray(results, float)).tolist()
    needed: dict[_Value, None] = dict.fromkeys(parameters)
    constants: dict[float, None] = {}
    stack = [(x, False) for x in results]
    while stack:
        x, ready = stack.pop()
        if not isinstance(x, _Value):
            constants[_key(x)] = None
        elif ready:
            needed[x] = None
        elif x not in needed:
            stack += [(x, True), *((operand, False) for operand in x.operands)]
    rows = list(needed)[len(parameters) :]
    place = {x: index for index, x in enumerate([*parameters, *constants, *rows])}
    listed = tuple((x.name, tuple(place[_key(operand)] for operand in x.operands)) for x in rows)
    return Arithmetic(
        len(parameters), tuple(constants), listed, tuple(place[_key(x)] for x in results)
    )
