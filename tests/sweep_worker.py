"""Run by test_sweep.py: sweeps over a mesh, which needs a process with several devices."""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmor as jm

from .responses import random_system


def check_small_sweeps(mesh):
    xs = np.linspace(1, 2, 11)

    def checked(x):
        return jnp.linalg.inv(eqx.error_if(x, x < 0, "a negative member") * jnp.eye(2))[0, 0]

    def total(scale):
        return jm.sweep(lambda x: checked(scale * x), xs, batch_size=4, mesh=mesh).sum()

    np.testing.assert_allclose(jm.sweep(checked, xs, batch_size=8, mesh=mesh), 1 / xs)
    with jax.set_mesh(mesh):
        inverses = jm.sweep(checked, xs, batch_size=8, mesh=mesh)
    np.testing.assert_allclose(inverses.addressable_data(0), 1 / xs)
    for gradient in (jax.grad(total), jax.jit(jax.grad(total))):
        np.testing.assert_allclose(gradient(2.0), -(1 / xs).sum() / 4)

    seen = []

    def record(x):
        seen.append(len(x))
        return x

    def watched(x):
        return jax.pure_callback(record, x, x, vmap_method="expand_dims")

    jm.sweep(watched, xs[:8], mesh=mesh)
    assert seen == [2] * jax.local_device_count(), "each device takes its own two members"

    with pytest.raises(Exception, match="a negative member|another process"):
        jm.sweep(checked, np.append(xs, -1), mesh=mesh)


def check_reductions(mesh):
    system = random_system()
    subspaces = np.random.default_rng(0).normal(size=(7, system.order, 2))

    def reduced(X0):
        return jm.reduce(
            system.with_initial(X0=X0), jm.Combined(order=3, formula="pv"), throw=False
        )

    spread = jm.sweep(reduced, subspaces, batch_size=4, mesh=mesh)
    assert np.any(spread.stable)
    for index, X0 in enumerate(subspaces):
        member, alone = jax.tree.map(lambda leaf, index=index: leaf[index], spread), reduced(X0)
        assert eqx.tree_equal(member, alone, rtol=1e-8, atol=1e-10)


if __name__ == "__main__":
    check, processes, rank, port = sys.argv[1], *map(int, sys.argv[2:])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")  # or a GPU would be the one device
    jax.config.update("jax_num_cpu_devices", 4 // processes)
    if processes > 1:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            processes,
            rank,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    globals()[check](jax.make_mesh((2, 2), ("hosts", "devices")))
    print("agreed")
    jax.distributed.shutdown()
