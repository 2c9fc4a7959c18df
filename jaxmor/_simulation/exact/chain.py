"""Steps z ← z + Φₖ z + bₖ as one linear system, whose derivatives are those of its equations.

So the derivative by the Φₖ is a product of matrices. Through the loop it would be an outer product
for every step, each added to the derivative of all propagators.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .table import Entry, Table

States = Float[Array, "steps+1 N"]


def solve_chain(table: Table, entries: Entry, forced: States, count: Int[Array, ""]) -> States:
    """The initial state, which is `forced[0]`, and after each of the first `count` steps.

    Rows past those are the same as in `forced`.
    """
    free = table.without_input()
    fixed = jax.lax.stop_gradient(free)

    def change(k: Array, z: Array, transposed: bool) -> Array:
        return fixed.change(jax.tree.map(lambda x: x[k], entries), z, transposed)

    def left_side(states: States) -> States:
        taken = (jnp.arange(len(states) - 1) < count)[:, None]
        # A linear map is its own derivative, and JAX 0.7 transposes a loop only in that form.
        before, rest = states[:-1], jnp.zeros_like(states[:-1])
        changes = jax.jvp(lambda zs: free.changes(entries, zs), (rest,), (before,))[1]
        return states.at[1:].add(-jnp.where(taken, before + changes, 0))

    def forwards(_: object, forced: States) -> States:
        def step(k: Array, carry: tuple[Array, States]) -> tuple[Array, States]:
            z = carry[0] + (change(k, carry[0], False) + forced[k + 1])
            return z, carry[1].at[k + 1].set(z)

        return jax.lax.fori_loop(jnp.int32(0), count, step, (forced[0], forced))[1]

    def backwards(_: object, loads: States) -> States:
        def step(done: Array, carry: tuple[Array, States]) -> tuple[Array, States]:
            k, z = count - 1 - done, carry[0]
            z = z + (change(k, z, True) + loads[k])
            return z, carry[1].at[k].set(z)

        return jax.lax.fori_loop(jnp.int32(0), count, step, (loads[count], loads))[1]

    return jax.lax.custom_linear_solve(left_side, forced, forwards, backwards)
