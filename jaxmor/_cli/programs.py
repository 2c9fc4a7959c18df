"""Whole compiled stages, kept between runs under their function and the types of its arguments.

JAX's cache finds a program only after tracing and lowering it, which takes twice as long as loading
it. A stage that cannot be named or stored here goes that way.
"""

import hashlib
import io
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib.version
import numpy as np
import scipy
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from .._io.atomic import replacing
from .._jax import lapack, memory_limit
from .._jax.compilation import Call

_DIGEST_BYTES = 32


class Programs:
    """Runs the eager calls of `compiled` functions. Only its owner may write to the folder."""

    def __init__(self, folder: Path, most_bytes: int) -> None:
        self._folder, self._most_bytes = folder, most_bytes
        self._surroundings = _surroundings()
        self._found: dict[object, Callable[..., Any] | None] = {}
        # Lowering links jaxlib's LAPACK kernels, and a program that is only loaded needs them too.
        jax.jit(lapack.lu).lower(np.eye(2))

    def __call__(self, call: Call) -> Any:
        static, (args, kwargs) = call.static_and_traced()
        leaves, structure = jax.tree.flatten((args, kwargs))
        types = tuple((x.shape, x.dtype, x.weak_type) for x in map(jax.typeof, leaves))
        key = call.function, static, structure, types
        if key not in self._found:
            path = self._path(call.function, key[1:])
            self._found[key] = path and (_loaded(path, structure) or self._compiled(path, call))
        program = self._found[key]
        return call.run() if program is None else program(*args, **kwargs)

    def _path(self, function: Callable[..., Any], signature: object) -> Path | None:
        """None unless the source and the signature say all that there is to say of the program."""
        code = getattr(function, "__code__", None)
        if code is None or code.co_freevars or "<locals>" in code.co_qualname:
            return None
        place = code.co_filename, code.co_qualname, code.co_firstlineno
        pickler = pickle.Pickler(name := io.BytesIO())
        pickler.fast = True  # so that equal objects give equal bytes, shared or not
        try:
            pickler.dump((self._surroundings, place, signature))
        except Exception:  # static data may be anything
            return None
        return self._folder / f"{hashlib.sha256(name.getvalue()).hexdigest()}-program"

    def _compiled(self, path: Path, call: Call) -> Callable[..., Any] | None:
        lowered = call.lower()
        if "callback" in lowered.as_text():  # the host's functions live in this process only
            return None
        with _without_jax_cache():
            program = lowered.compile()
        with suppress(Exception):  # a cache never fails a run
            self._store(path, program)
        return program

    def _store(self, path: Path, program: jax.stages.Compiled) -> None:
        code, _, results = serialize(program)
        entry = pickle.dumps((code, jax.tree.unflatten(results, range(results.num_leaves))))
        if jax.tree.structure(pickle.loads(entry)[1]) != results:
            return
        with replacing(path) as file:
            file.write(_digest(path, entry) + entry)
        room, files = self._most_bytes, {f: f.stat() for f in self._folder.glob("*-program")}
        for file in sorted(files, key=lambda file: -files[file].st_mtime):
            if (room := room - files[file].st_size) < 0:
                file.unlink(missing_ok=True)


@contextmanager
def _without_jax_cache() -> Iterator[None]:
    """A program that came from there would be stored without its machine code."""
    enabled = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", False)
    reset_cache()
    try:
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", enabled)
        reset_cache()


def _loaded(path: Path, arguments: Any) -> Callable[..., Any] | None:
    with suppress(Exception):  # whatever is wrong with an entry, compiling replaces it
        content = path.read_bytes()
        digest, entry = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if digest == _digest(path, entry):
            os.utime(path)
            code, results = pickle.loads(entry)
            return deserialize_and_load(code, arguments, jax.tree.structure(results))
    return None


def _digest(path: Path, entry: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + entry).digest()


def _surroundings() -> bytes:
    """A digest of all else that tracing and compiling read: code, settings and the machine."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    versions = [each.__version__ for each in (equinox, jax, jaxlib.version, np, scipy)]
    settings = {k: v for k, v in os.environ.items() if k.startswith(("XLA_", "EQX_"))}
    settings |= jax.config.values
    facts = sys.version, versions, sorted(settings.items()), memory_limit(), os.cpu_count()
    return hashlib.sha256(
        b"\0".join([repr(facts).encode(), *map(Path.read_bytes, sources)])
    ).digest()
