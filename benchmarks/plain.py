"""The same jobs in plain JAX, with no checks, scaling or refinement: a floor for a device."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

import jaxmor as jm


def sylvester(L: Array, R: Array, C: Array, squarings: int = 24) -> Array:
    """Y with L Y + Y Rᵀ + C = 0, for poles of a size near 1."""
    left, right = (jnp.linalg.inv(A - jnp.eye(len(A))) for A in (L, R))

    def step(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, ...], None]:
        Y, a, b = carry
        return (Y + a @ Y @ b.T, a @ a, b @ b), None

    start = 2 * left @ C @ right.T, jnp.eye(len(L)) + 2 * left, jnp.eye(len(R)) + 2 * right
    return jax.lax.scan(step, start, length=squarings)[0][0]


def first_order(s: jm.SecondOrderSystem) -> tuple[Array, list[Array], Array]:
    """A, each channel's starts, and C."""
    K, D, B = (jnp.linalg.solve(s.M, x) for x in (s.K, s.D, s.B))
    A = jnp.block([[0 * K, jnp.eye(s.order)], [-K, -D]])
    starts = [jnp.vstack(pair) for pair in ((0 * B, B), (s.X0, 0 * s.X0), (0 * s.V0, s.V0))]
    return A, starts, jnp.hstack([s.C, 0 * s.C])


def input_norm(system: jm.SecondOrderSystem) -> Array:
    A, (b, *_), C = first_order(system)
    return jnp.sqrt(jnp.vdot(b, sylvester(A.T, A.T, C.T @ C) @ b))


def errors(system: jm.SecondOrderSystem, order: int, formula: str, split: bool) -> Array:
    """Each channel's, by the trace formula. Derivatives hold the bases fixed."""
    (A, starts, C), n = first_order(system), system.order
    Q = sylvester(A.T, A.T, C.T @ C)
    halves = {"pv": (slice(n), slice(n, None)), "fv": (slice(n), slice(n))}
    reached, seen = halves.get(formula, 2 * [slice(None)])
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(Q[seen, seen]))
    S, width = vectors * jnp.sqrt(values.clip(0)), order if formula in halves else 2 * order

    def reduced(drives: Array, judged: list[Array]) -> list[Array]:
        P = jax.lax.stop_gradient(sylvester(A, A, drives @ drives.T)[reached, reached])
        W = S @ jnp.linalg.eigh(S.T @ P @ S)[1][:, -width:]
        V = P @ W
        W = V if formula == "fv" else W
        W = jnp.linalg.solve(W.T @ V, W.T).T
        V, W = (block_diag(x, x) for x in (V, W)) if formula in halves else (V, W)
        a, c = W.T @ A @ V, C @ V
        cross, own = sylvester(A.T, a.T, C.T @ c), sylvester(a.T, a.T, c.T @ c)
        pairs = ((b, W.T @ b) for b in judged)
        return [jnp.vdot(b, Q @ b - 2 * cross @ k) + jnp.vdot(k, own @ k) for b, k in pairs]

    found = [reduced(b, [b])[0] for b in starts] if split else reduced(jnp.hstack(starts), starts)
    return jnp.sqrt(abs(jnp.stack(found)))
