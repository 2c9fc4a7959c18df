"""A solid mesh reduced to order 30, beside the time that its 30 lowest modes take."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import rslab
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh
from threadpoolctl import threadpool_limits

import jaxmor as jm
from jaxmor._jax.matrices import to_scipy
from jaxmor._sparse import supernodal
from jaxmor._sparse.patterns import forget_patterns, with_whole_nodes

from . import band_table, release
from .harness import Contender, Row

ORDER = 30
BAND_HZ = (0, 8700)  # just past the 30th mode


def _block(elements: int) -> jm.SecondOrderSystem:
    return jm.examples.block(elements, damping_ratio=band_table.RATIO).with_initial(None, None)


def _reduction(package: Any, system: Any, tol: float | None = None, **band: Any) -> Callable:
    """Every call orders the matrix anew, as for a new mesh. The answer is the H2 norm."""
    method, solver = package.Homogeneous(ORDER), package.Krylov(tol, progress=False)

    def run() -> Any:
        forget_patterns()
        reduction = package.reduce(system, method, solver=solver, throw=False, **band)
        return jax.block_until_ready(reduction).norms.input

    return run


def in_band(elements: int, tol: float | None = None, superlu: bool = False) -> Callable:
    if superlu:
        supernodal.rslab = None
    return _reduction(jm, _block(elements), tol, band_hz=BAND_HZ)


def with_no_band(elements: int, released: bool) -> Callable:
    """Rayleigh's damping, with the same ratio at the first mode and at the band's top."""
    block, (low, high) = _block(elements), 2 * np.pi * np.array([84, BAND_HZ[1]])
    M, K = to_scipy(block.M), to_scipy(block.K)
    D = 2 * band_table.RATIO * (low * high * M + K) / (low + high)
    package = release.first_release() if released else jm
    return _reduction(package, package.SecondOrderSystem(M, D, K, block.B, block.C))


def lowest_modes(elements: int, tuned: bool) -> Callable:
    """`tuned` is the fastest way known here: rslab, unchecked, and one BLAS thread."""
    block = _block(elements)
    M, K = to_scipy(block.M), to_scipy(block.K)
    if not tuned:
        return lambda: eigsh(sp.csc_array(K), ORDER, M, sigma=0)[0]
    threadpool_limits(1)
    supernodal.fit_threads_to_cores()

    def run() -> np.ndarray:
        factors = rslab.ldlt(with_whole_nodes(K).T, ordering="metis")
        inverse = LinearOperator(K.shape, factors.solve, dtype=float)
        return eigsh(K, ORDER, M, sigma=0, OPinv=inverse)[0]

    return run


def modal_norm(elements: int) -> float:
    modes, (s, weights) = band_table.Modes(_block(elements), 40), band_table.nodes(BAND_HZ[1])
    values = modes.response(s, 40, la.orth(np.hstack([modes.B, modes.C.T])), 16)
    return np.sqrt(weights @ np.sum(abs(values) ** 2, axis=(1, 2)) / np.pi)


def rows(quick: bool) -> Iterator[Row]:
    sizes = {29: "2,784"} if quick else {86: "54,180", 148: "248,640"}
    for elements, size in sizes.items():
        contenders = [
            Contender("jaxmor", partial(in_band, elements), 1e-6),
            Contender("`eigsh` on rslab", partial(lowest_modes, elements, True), answers=False),
        ]
        if elements == 86:
            contenders += [
                Contender("plain `eigsh`", partial(lowest_modes, elements, False), answers=False),
                Contender("jaxmor on SuperLU", partial(in_band, elements, superlu=True), 1e-6),
            ]
        work = f"a solid of {size} DOFs, in a band"
        yield Row(work, contenders, partial(modal_norm, elements))
    if not quick and release.is_available():
        yield Row(
            "the solid of 54,180 DOFs, with no band",
            [
                Contender("jaxmor", partial(with_no_band, 86, False), 1e-7),
                Contender(release.NAME, partial(with_no_band, 86, True)),
            ],
        )
