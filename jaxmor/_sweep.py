"""`vmap` in chunks, over the devices of a mesh."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree
from tqdm import tqdm

from ._errors import ArgumentError, SolverError
from ._jax import is_traced, require_count
from ._jax.compilation import Flat, is_staged

_MEMBERS_PER_DEVICE = 32  # trades a chunk's memory against the overhead of each call
_Function = Callable[[PyTree], PyTree]  # a function of one member


def sweep(
    fn: Callable[[PyTree], PyTree],
    batch: PyTree,
    *,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> PyTree:
    """`jax.vmap(fn)(batch)`, computed in chunks that share one compilation.

    Args:
        fn: A function of one member. It may return any pytree, such as a `Reduction`; whatever in
            it is no array or number must be the same for all members.
        batch: A pytree whose arrays all have the members along their first axis.
        batch_size: How many members are in memory at once, over all devices: 32 for each device
            by default. It is rounded to a multiple of the number of devices.
        mesh: The devices that share each chunk. Under `jax.distributed` every process makes the
            same call, and every process gets the whole result.
        progress: Show a bar on stderr, if a sweep of several chunks takes over a second. There is
            none under `jit`.

    Returns:
        What `fn` returns, with the members along a new first axis of each array.

    Raises:
        ArgumentError: If the arrays of `batch` share no first axis, or `fn`, `batch_size` or `mesh`
            is invalid.
        SolverError: If a member fails in another process. A failure in this one arrives as JAX's
            runtime error.
    """
    if not callable(fn):
        raise ArgumentError(f"fn must be a function of one member, got {type(fn).__name__}.")
    if not isinstance(mesh, Mesh | None):
        raise ArgumentError(
            f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}. For all devices pass "
            'jax.make_mesh((jax.device_count(),), ("members",)).'
        )
    members = Flat.of(batch)
    length = _length(members)
    size = _chunk_size(batch_size, length, 1 if mesh is None else mesh.size)
    if length == 0:
        shapes = eqx.filter_eval_shape(_run_chunk, fn, members, None, False)
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes).tree()
    if mesh is not None:
        mesh = Mesh(mesh.devices, mesh.axis_names)  # with automatic axes, whatever the caller's are

    # The last member fills up the last chunk: unlike zeros, it is valid.
    chunks = np.minimum(np.arange(length + -length % size), length - 1).reshape(-1, size)
    if is_staged():  # a Python loop would be unrolled
        stacked = jax.tree.map(lambda leaf: leaf[chunks], members)
        if mesh is not None:  # XLA in JAX 0.7 aborts if it must share out a chunk inside the loop
            shared = NamedSharding(mesh, PartitionSpec(None, mesh.axis_names))
            stacked = jax.lax.with_sharding_constraint(stacked, shared)
        results = jax.lax.map(lambda chunk: _run_chunk(fn, chunk, mesh, len(chunks) > 1), stacked)
        return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:length], results).tree()

    members, done = jax.tree.map(_to_host, members), []
    shown = progress and len(chunks) > 1 and jax.process_index() == 0
    with tqdm(total=length, unit="member", disable=not shown, delay=1) as bar:
        for indices in chunks:
            chunk = jax.tree.map(lambda leaf, indices=indices: leaf[indices], members)
            done.append(_collect(fn, chunk, mesh, len(chunks) > 1))
            bar.update(indices[-1] - indices[0] + 1)

    def joined(*pieces: jax.Array | np.ndarray) -> jax.Array:
        library = np if isinstance(pieces[0], np.ndarray) else jnp
        return jnp.asarray(library.concatenate(pieces)[:length])

    return jax.tree.map(joined, *done).tree()


def _length(members: Flat) -> int:
    shapes = [leaf.shape for leaf in jax.tree.leaves(members)]
    if not shapes:
        raise ArgumentError("batch holds no arrays. Stack the members, as with jnp.array(list).")
    if () in shapes or len({shape[0] for shape in shapes}) > 1:
        raise ArgumentError(
            f"The arrays of batch have shapes {shapes}, but need one length along their first "
            "axis. Let fn close over whatever the members share."
        )
    return shapes[0][0]


def _chunk_size(batch_size: object, length: int, devices: int) -> int:
    wanted = _MEMBERS_PER_DEVICE * devices if batch_size is None else batch_size
    size = require_count("batch_size", wanted)
    return devices * max(1, min(size // devices, -(-length // devices)))


@eqx.filter_jit
def _run_chunk(fn: _Function, chunk: Flat, mesh: Mesh | None, recompute: bool) -> Flat:
    def one(member: Flat) -> Flat:
        tree = jax.tree.map(_unbatched, member.tree(), is_leaf=lambda x: isinstance(x, BCOO))
        return Flat.of(fn(tree), eqx.is_array_like)

    run = jax.vmap(one)
    if recompute:  # so that a gradient holds one chunk's intermediate values at a time
        run = jax.checkpoint(run)  # pyright: ignore[reportPrivateImportUsage]
    if mesh is None:
        return run(chunk)
    # Left to itself the compiler would repeat LAPACK calls and callbacks on every device.
    spec = PartitionSpec(mesh.axis_names)
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):  # in place of one from jax.set_mesh
        return jax.shard_map(run, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)(chunk)


def _unbatched(node: PyTree) -> PyTree:
    """A sparse matrix that came out of `vmap` has the batch in its static shape too."""
    if isinstance(node, BCOO) and len(node.shape) == node.data.ndim + node.indices.shape[-1]:
        return BCOO((node.data, node.indices), shape=node.shape[1:])
    return node


def _collect(fn: _Function, chunk: Flat, mesh: Mesh | None, recompute: bool) -> Flat:
    """One chunk's results. If any process fails, all do: the others would wait for it for ever."""
    failed = True
    try:
        results = jax.block_until_ready(_run_chunk(fn, chunk, mesh, recompute))
        failed = False
    finally:
        if mesh is not None and mesh.is_multi_process:
            sharding, own = NamedSharding(mesh, PartitionSpec(mesh.axis_names)), np.array([failed])
            flags = jax.make_array_from_callback((mesh.size,), sharding, lambda _: own)
            failed = _to_host(flags).any()
    if failed:
        raise SolverError("A member of the sweep failed in another process. See that one's error.")
    return jax.tree.map(_to_host, results)


def _to_host(leaf: PyTree) -> PyTree:
    """NumPy where possible, which is tied to no device and leaves their memory free."""
    if not isinstance(leaf, jax.Array) or is_traced(leaf):
        return leaf
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        data = _to_host(jax.random.key_data(leaf))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
    if not leaf.is_fully_addressable:
        everywhere = leaf.sharding.update(spec=PartitionSpec())  # pyright: ignore
        leaf = jax.jit(jnp.copy, out_shardings=everywhere)(leaf)
    return np.asarray(leaf)
