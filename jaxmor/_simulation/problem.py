"""An initial value problem, made from the checked arguments of `simulate`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._errors import ArgumentError
from .._jax import is_traced, raise_if, real_array, require_count
from .._systems.second_order import SecondOrderSystem, has_sparse, output_matrices
from .inputs import Input, Samples, TimeFunction

# DOFs. The exponential's work grows as their cube, and Radau's is least for a sparse model.
_MOST_SMALL_DENSE, _MOST_SMALL_SPARSE = 256, 128
# The default `max_steps`. Powers of 16 fill the levels of diffrax's reversible loop.
_STEPS, _CHEAP_STEPS = 16**4, 16**5
_STEPS_PER_TIME = 64  # room for the ever shorter steps that land on an uneven time
_STEPS_PER_JUMP = 256  # room to shrink the steps to the rounding of t, and to grow them again


class Problem(eqx.Module):
    system: SecondOrderSystem
    ts: Float[Array, " times"]
    u: Input | None
    z0: Float[Array, " positions"] | None
    w0: Float[Array, " velocities"] | None
    jumps: Float[Array, " jumps"] | None  # sorted
    perturbation: Float[Array, ""]  # 1, or a factor by which to change the rounding errors
    states: bool = eqx.field(static=True)
    # Under differentiation, which of u's parameters have derivatives.
    varied: tuple[bool, ...] | None = eqx.field(static=True, default=None)
    jumps_vary: bool = eqx.field(static=True, default=False)  # whether the jumps have derivatives
    shortest: Float[Array, ""] | None = None  # the least step, if M is known to be singular
    weights: Float[Array, "outputs n"] | None = None  # W with W M = Ca, if there is a Ca
    projected: bool = eqx.field(static=True, default=False)  # whether it is in Ritz modes
    # If the system is a dense split one, merged: the order of each part.
    orders: tuple[int, ...] | None = eqx.field(static=True, default=None)

    @property
    def massless(self) -> bool:
        return self.shortest is not None

    @property
    def differentiated(self) -> bool:
        return self.varied is not None

    @property
    def directions(self) -> int:
        """How many derivatives of u the steps must resolve."""
        return self._slope_count + self.jumps_vary

    @property
    def _slope_count(self) -> int:
        varied = self.varied or ()
        return self.u.directions(varied) if self.u is not None and any(varied) else 0

    @property
    def small(self) -> bool:
        """Whether to work with M⁻¹, on the device."""
        return (self.projected or is_small(self.system)) and not self.massless

    def initial_state(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        rest = jnp.zeros(self.system.order, self.ts.dtype)
        pairs = ((self.system.X0, self.z0), (self.system.V0, self.w0))
        x, v = (rest if basis is None or z is None else basis @ z for basis, z in pairs)
        return x, v

    def input_matrix(self) -> Float[Array, "n inputs"]:
        """B, with no columns if there is no u."""
        if self.u is None or self.system.B is None:
            return jnp.zeros((self.system.order, 0), self.ts.dtype)
        return self.system.B

    def inputs(self, times: Float[Array, " times"]) -> Float[Array, "times inputs"]:
        return (
            jnp.zeros((len(times), 0), times.dtype) if self.u is None else jax.vmap(self.u)(times)
        )

    def signals(self, times: Float[Array, " times"]) -> Float[Array, "times signals"]:
        """u, followed by its derivative in each direction.

        The derivative by a jump's time is an impulse, so a stair stands in for it. Without one
        the steps would pass over a jump that is small beside u.
        """
        blocks = [self.inputs(times)]
        u, jumps, at = jax.lax.stop_gradient((self.u, self.jumps, times))
        if self._slope_count:
            slopes = jax.vmap(lambda t: u.slopes(self.varied, t).ravel())(at)  # pyright: ignore
            blocks.append(jnp.where(jnp.isfinite(slopes), slopes, 0))
        if self.jumps_vary and jumps is not None:
            passed = jnp.searchsorted(jumps, at, side="right", method="scan_unrolled")
            stairs = (passed - (jumps < self.ts[0]).sum()).clip(0)
            blocks.append(stairs[:, None] * jnp.ones_like(blocks[0]))
        return jnp.hstack(blocks)

    def outputs(self, x: Float[Array, "*batch n"], v: Float[Array, "*batch n"]) -> Array:
        pairs = ((self.system.C, x), (self.system.Cv, v))
        first, *rest = (state @ matrix.T for matrix, state in pairs if matrix is not None)
        return sum(rest, first)

    def feedthrough(self, u: Float[Array, "*batch inputs"]) -> Float[Array, "*batch outputs"]:
        """What reaches the outputs at once, through Ca."""
        W = (
            jnp.zeros_like(output_matrices(self.system)[0])
            if self.weights is None
            else self.weights
        )
        return u @ (W @ self.input_matrix()).T

    def saved(self, x: Float[Array, "*batch n"], v: Float[Array, "*batch n"]) -> Array:
        """The outputs, followed by x and x' if they were asked for."""
        return jnp.concatenate([self.outputs(x, v), *[x, v] * self.states], axis=-1)


def is_small(system: SecondOrderSystem) -> bool:
    """Whether dense work on the device is cheaper than solves on the host."""
    return system.order <= (_MOST_SMALL_SPARSE if has_sparse(system) else _MOST_SMALL_DENSE)


def step_limit(max_steps: object, problem: Problem, cheap: bool) -> int:
    """`max_steps`, or its default. A fast input can need many steps, if those are `cheap`."""
    if max_steps is None:
        least = _CHEAP_STEPS if cheap and isinstance(problem.u, TimeFunction) else _STEPS
        jumps = 0 if problem.jumps is None else len(problem.jumps)
        max_steps = max(least, _STEPS_PER_TIME * len(problem.ts) + _STEPS_PER_JUMP * jumps)
    return min(require_count("max_steps", max_steps), np.iinfo(np.int32).max)  # the counter's type


def make_problem(
    system: SecondOrderSystem,
    ts: ArrayLike,
    u: object,
    z0: object,
    w0: object,
    jump_ts: object,
    states: bool,
) -> Problem:
    dtype = np.dtype(system.M.dtype)
    times = time_grid(ts, dtype)
    for name, value, matrix in (("u", u, "B"), ("z0", z0, "X0"), ("w0", w0, "V0")):
        if value is not None and getattr(system, matrix) is None:
            raise ArgumentError(
                f"{name} was given, but the system has no {matrix} for it to act through. Leave "
                f"out {name}, or build the system with {matrix}."
            )
    return Problem(
        system,
        times,
        _input(u, times, system.B),
        _coefficients("z0", z0, "X0", system.X0),
        _coefficients("w0", w0, "V0", system.V0),
        _jumps(jump_ts, u, dtype),
        np.ones((), dtype),  # pyright: ignore[reportArgumentType]
        states,
    )


def time_grid(ts: ArrayLike, dtype: np.dtype) -> Float[Array, " times"]:
    times = real_array("ts", ts, dtype)
    if times.ndim != 1 or len(times) < 2:
        raise ArgumentError(
            f"ts has shape {times.shape}, but must be a vector of two or more times, such as "
            "jnp.linspace(0, 10, 501). The initial conditions hold at ts[0]."
        )
    error = ArgumentError(
        f"ts must increase strictly, in {dtype}. Sort it and drop repeated times; if it lies far "
        "from zero, subtract ts[0]."
    )
    return raise_if(times, times[1:] <= times[:-1], error)


def _input(u: object, times: Array, B: Array | None) -> Input | None:
    if u is None or B is None:
        return None
    if callable(u):
        return TimeFunction(u, B.shape[1], B.dtype)
    values, shape = real_array("u", u, B.dtype), (len(times), B.shape[1])
    if values.shape != shape and (*values.shape, 1) != shape:
        raise ArgumentError(
            f"u has shape {values.shape}, but its samples need shape {shape}: a row for each time "
            "and a column for each input. Or pass a function, such as lambda t: 1.0."
        )
    return Samples(times, values.reshape(shape))


def _jumps(jump_ts: object, u: object, dtype: np.dtype) -> Float[Array, " jumps"] | None:
    if jump_ts is None:
        return None
    times = real_array("jump_ts", jump_ts, dtype)
    if times.ndim > 1:
        raise ArgumentError(f"jump_ts has shape {times.shape}, but must be a vector of times.")
    if times.size and not callable(u):
        raise ArgumentError(
            "jump_ts names the jumps of a function u. Samples are joined by straight lines and "
            "have none: pass u as a function, or leave out jump_ts."
        )
    return (jnp if is_traced(times) else np).sort(times.ravel()) if times.size else None  # pyright: ignore


def _coefficients(name: str, value: object, basis_name: str, basis: Array | None) -> Array | None:
    if value is None or basis is None:
        return None
    vector, count = real_array(name, value, basis.dtype), basis.shape[1]
    if vector.shape not in [(count,), (count, 1)] and (vector.shape, count) != ((), 1):
        raise ArgumentError(
            f"{name} has shape {vector.shape}, but needs one entry for each of the {count} "
            f"column(s) of {basis_name}. For a batch use jax.vmap."
        )
    return vector.reshape(count)
