"""The input u(t), from a function or from samples, as a pytree of arrays."""

from collections.abc import Callable, Sequence
from itertools import compress

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._errors import ArgumentError

_DIRECTIONS = 16  # each costs an evaluation of u, so more parameters than this share them
_NEIGHBOUR = 0.01  # a relative change that shows a parameter's effect and keeps u's shape


class Samples(eqx.Module):
    """Values at given times, joined by straight lines."""

    times: Float[Array, " times"]
    values: Float[Array, "times inputs"]

    def __call__(self, t: Float[Array, ""]) -> Float[Array, " inputs"]:
        after = jnp.searchsorted(self.times, t, method="scan_unrolled").clip(1, len(self.times) - 1)
        fraction = (t - self.times[after - 1]) / (self.times[after] - self.times[after - 1])
        return (1 - fraction) * self.values[after - 1] + fraction * self.values[after]

    @property
    def parameters(self) -> list[Array]:
        return [self.values]

    def directions(self, varied: tuple[bool, ...]) -> int:
        return 1

    def slopes(self, varied: tuple[bool, ...], t: Float[Array, ""]) -> Float[Array, "1 inputs"]:
        """The derivative by any one sample has corners, so this stand-in has one at each."""
        zigzag = (jnp.arange(len(self.times)) % 2).astype(t.dtype)
        return Samples(self.times, jnp.broadcast_to(zigzag[:, None], self.values.shape))(t)[None]


class _Program:
    """A jaxpr that equals any other made of the same operations."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr
        numbers: dict[Var | Literal, int] = {}

        def numbered(variables: Sequence[Var | Literal]) -> tuple[object, ...]:
            return tuple((numbers.setdefault(v, len(numbers)), v.aval) for v in variables)

        inputs = numbered(jaxpr.invars)
        steps = tuple(
            (step.primitive, numbered(step.invars), numbered(step.outvars), step.params)
            for step in jaxpr.eqns
        )
        self.key = (inputs, steps, numbered(jaxpr.outvars))

    def __hash__(self) -> int:
        return hash(self.key[0])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key


class TimeFunction(eqx.Module):
    """A function of time, with every number that it mentions or closes over drawn out as a leaf.

    So derivatives reach those numbers, and neither new values nor a new `lambda` compile anew.
    """

    numbers: list[Array]
    program: _Program = eqx.field(static=True)

    def __init__(self, function: Callable[[Array], object], count: int, dtype: np.dtype) -> None:
        traced = _trace(function, count, dtype)
        jaxpr, variables, self.numbers = traced.jaxpr, [], []

        def drawn_out(atom: Var | Literal) -> Var:
            if not isinstance(atom, Literal):
                return atom
            variables.append(Var(atom.aval))
            self.numbers.append(np.asarray(atom.val, atom.aval.dtype))  # pyright: ignore
            return variables[-1]

        steps = [step.replace(invars=list(map(drawn_out, step.invars))) for step in jaxpr.eqns]
        outputs = list(map(drawn_out, jaxpr.outvars))
        self.numbers.extend(traced.consts)
        inputs = [*variables, *jaxpr.constvars, *jaxpr.invars]
        opened = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=steps)
        self.program = _Program(opened)

    def __call__(self, t: Float[Array, ""]) -> Float[Array, " inputs"]:
        return self._evaluate(self.numbers, t)

    @property
    def parameters(self) -> list[Array]:
        return self.numbers

    def directions(self, varied: tuple[bool, ...]) -> int:
        return min(_DIRECTIONS, sum(x.size for x in compress(self.numbers, varied)))

    def slopes(
        self, varied: tuple[bool, ...], t: Float[Array, ""]
    ) -> Float[Array, "directions inputs"]:
        """The derivatives by the varied numbers, or by fixed mixtures if there are many."""
        point, unravel = ravel_pytree(list(compress(self.numbers, varied)))
        # Just off zero, a slope that vanishes there has the shape of the next derivative.
        at_zero = point == 0
        point = jnp.where(at_zero, jnp.finfo(point.dtype).tiny ** 0.25, point)
        count, places = self.directions(varied), jnp.arange(len(point))
        weights = 2 + jnp.cos(places.astype(point.real.dtype))
        tangents = jnp.where(places % count == jnp.arange(count)[:, None], weights, 0)

        def value(point: Array) -> Array:
            moved = iter(unravel(point))
            pairs = zip(self.numbers, varied, strict=True)
            return self._evaluate([next(moved) if flag else x for x, flag in pairs], t)

        def slope(tangent: Array) -> Array:
            if "custom_vjp" not in str(self.program.jaxpr):
                return jax.jvp(value, (point,), (tangent.astype(point.dtype),))[1]
            # That has no forward mode. A neighbouring input has the same features as the slope.
            return value(point + _NEIGHBOUR * tangent * jnp.where(at_zero, 1, point))

        return jax.vmap(slope)(tangents)

    def _evaluate(self, numbers: list[Array], t: Float[Array, ""]) -> Float[Array, " inputs"]:
        return jaxpr_as_fun(ClosedJaxpr(self.program.jaxpr, []))(*numbers, t)[0]


def _trace(function: Callable[[Array], object], count: int, dtype: np.dtype) -> ClosedJaxpr:
    def vector(t: Array) -> Array:
        value = jnp.asarray(function(t))
        if value.ndim > 1 and value.size != max(value.shape) or value.size != count:
            raise ArgumentError(
                f"u(t) has shape {value.shape}, but the system has {count} input(s). Return one "
                "value for each column of B."
            )
        if jnp.iscomplexobj(value):
            raise ArgumentError("u(t) is complex. Simulate its real and imaginary parts in turn.")
        return value.astype(dtype).reshape(count)

    try:
        return jax.make_jaxpr(vector)(jax.ShapeDtypeStruct((), dtype))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ArgumentError(
            "JAX cannot trace u(t). Write it with jax.numpy in place of numpy or math, and with "
            "jnp.where in place of `if`; or pass its samples at ts."
        ) from error


Input = Samples | TimeFunction
