"""Projection of a system on a fixed basis, in JAX."""

import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCOO
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from ..._equations.pencil import multiply
from ..._jax import compiled, epsilon, lapack, straight_through
from ..._jax.matrices import Matrix
from ..._systems.damping_forms import with_dampers_only
from ..._systems.modal_damping import ModalDamping, with_dampers
from ..._systems.second_order import SecondOrderSystem, replace, transformed

# Margins on the rounding of an entry of WᵀAV: for the terms that cancel in it, and for their sum.
_TERM_ROUNDINGS, _SUM_ROUNDINGS = 8, 64
# A null vector's mass is still rounding below these powers of eps, times its terms and times the
# first mode's mass. They are empirical: wider ones would drop a true mass that a design adds.
_NULL_BESIDE_TERMS, _NULL_BESIDE_FIRST = 0.25, 0.75
# Of the first elastic mode's stiffness: twenty times the most that rounding is allowed to leave of
# a rigid-body mode's.
_SOFT_SPRINGS = 0.2
_REFINEMENTS = 12  # each leaves at most a sixth of those springs' effect, so all leave 5e-10
_COLUMNS_AT_ONCE = 16  # trades the temporaries' memory against the number of steps


@compiled("massless", "slow")
def project_on_basis(
    system: SecondOrderSystem,
    V: Float[Array, "n m"],
    W: Float[Array, "n m"] | None,
    massless: int,
    slow: int,
) -> SecondOrderSystem:
    """The basis begins with `slow` modes, and ends with `massless` null vectors of its own M."""
    W = V if W is None else W
    square = system.M, with_dampers_only(system).D, system.K
    small = jnp.stack([_congruence(A, V, W) for A in square])
    rounding = jnp.stack([_rounding(*stop_gradient((A, V, W))) for A in square])
    # Only rounding is taken out, and as a constant. So derivatives of every order are those of
    # the plain projection, in directions that break the structure too.
    fixed = stop_gradient(small)
    M, D, K = _structured(fixed, rounding) + (small - fixed)
    X0, V0, nonsingular = system.X0, system.V0, M
    if massless:
        light = jnp.arange(len(M)) >= len(M) - massless
        noise = (
            epsilon(M) ** _NULL_BESIDE_TERMS * jnp.diagonal(rounding[0]) / _TERM_ROUNDINGS
            + epsilon(M) ** _NULL_BESIDE_FIRST * M[0, 0]
        )
        light &= abs(jnp.diagonal(M)) <= noise
        M = straight_through(jnp.where(light | light[:, None], 0, M), M)
        nonsingular = M + jnp.diag(light)
    if X0 is not None:
        inside = lapack.solve(nonsingular, W.T @ multiply(system.M, X0))
        # What the basis misses of a displacement is projected in K's inner product: the output
        # then errs only as far as the adjoint solution does, whatever the damping.
        X0 = inside + _deflection(M, K, W.T @ multiply(system.K, X0 - V @ inside), slow)
    if V0 is not None:
        V0 = lapack.solve(nonsingular, W.T @ multiply(system.M, V0))
    small = replace(transformed(system, (M, D, K), W.T, V, V.T), X0=X0, V0=V0)
    if not isinstance(system.D, ModalDamping):
        return small
    return replace(small, D=with_dampers(system.D, None if system.D.dampers is None else D))


def _deflection(M: Array, K: Array, forces: Array, slow: int) -> Array:
    """K⁻¹ forces. A free body is held by soft springs, whose effect refinement takes out again."""
    if not slow:
        return lapack.solve(K, forces)
    softest = jnp.append(jnp.sort(abs(jnp.diagonal(stop_gradient(K)))), 1)[slow]
    flexibility, deflection = lapack.inv(K + _SOFT_SPRINGS * softest * M), jnp.zeros_like(forces)
    for _ in range(_REFINEMENTS):
        deflection += flexibility @ (forces - K @ deflection)
    return deflection


def _image(A: Matrix, v: Float[Array, " n"]) -> Float[Array, " n"]:
    """A v. BCOO's own product cannot be transposed when its entries are batched."""
    return multiply(A, v[:, None])[:, 0]


def _congruence(A: Matrix, V: Float[Array, "n m"], W: Float[Array, "n m"]) -> Float[Array, "m m"]:
    if not isinstance(A, BCOO):
        return W.T @ (A @ V)
    # A sparse product holds one number per entry and column, so take few columns at a time.
    return jax.lax.map(
        jax.checkpoint(lambda v: _image(A, v) @ W), V.T, batch_size=_COLUMNS_AT_ONCE
    ).T


def _rounding(A: Matrix, V: Float[Array, "n m"], W: Float[Array, "n m"]) -> Float[Array, "m m"]:
    """How far rounding may move the entries of WᵀAV, in units of the machine's precision."""
    sizes = BCOO((abs(A.data), A.indices), shape=A.shape) if isinstance(A, BCOO) else abs(A)

    def diagonal(vectors: tuple[Array, Array]) -> Array:
        v, w = vectors
        terms, total = jnp.linalg.norm(w * _image(sizes, abs(v))), abs(w @ _image(A, v))
        return _TERM_ROUNDINGS * terms + _SUM_ROUNDINGS * total

    roots = jnp.sqrt(jax.lax.map(diagonal, (V.T, W.T), batch_size=_COLUMNS_AT_ONCE))
    return jnp.outer(roots, roots)


def _structured(
    small: Float[Array, "3 m m"], rounding: Float[Array, "3 m m"]
) -> Float[Array, "3 m m"]:
    """M, D and K with symmetry and Rayleigh damping made exact where only rounding breaks them."""
    rounding = jnp.finfo(small.dtype).eps * rounding
    symmetric = (abs(small - small.mT) <= rounding).all(axis=(1, 2), keepdims=True)
    M, D, K = jnp.where(symmetric, (small + small.mT) / 2, small)
    sizes = jnp.diagonal(rounding[1])
    m, d, k = (jnp.diagonal(A) / jnp.where(sizes > 0, sizes, 1) for A in (M, D, K))
    columns = jnp.stack([m, k], axis=1)
    norms = abs(columns).max(axis=0)
    a, b = _least_squares(columns / norms, d) / norms
    allowed = rounding[1] + abs(a) * rounding[0] + abs(b) * rounding[2]
    rayleigh = a * M + b * K
    return jnp.stack([M, jnp.where((abs(D - rayleigh) <= allowed).all(), rayleigh, D), K])


def _least_squares(A: Float[Array, "m 2"], b: Float[Array, " m"]) -> Float[Array, " 2"]:
    U, values, Vt = lapack.svd(A)
    resolved = values > epsilon(A) * len(A) * values[0]
    return jnp.where(resolved, (b @ U) / values, 0) @ Vt
