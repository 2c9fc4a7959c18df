"""Whole reductions beside pyMOR and SLICOT. The answers compared are the three H2 norms."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse as sp
import slycot

import jaxmor as jm
from jaxmor._jax.matrices import to_numpy, to_scipy
from jaxmor._sparse.lu import factorise

from .harness import Contender, Row
from .models import example, state_space


def our_reductions(model: tuple, solver: Any, size: dict[str, Any]) -> Callable:
    """All four Gramians, the three methods, and their errors."""
    system = example(*model)

    def run() -> Any:
        gramians = jm.gramians(system, solver)
        for method in (jm.Split, jm.Combined, jm.Homogeneous):
            chosen = method(**{"formula": "pv"} | size)
            jax.block_until_ready(jm.reduce(system, chosen, gramians=gramians, throw=False))
        return gramians.norms

    return run


def pymor_reduction(model: tuple) -> Callable:
    """Four Gramian factors at pyMOR's defaults and one reduction, with no errors."""
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel, SecondOrderModel
    from pymor.reductors.sobt import SOBTpvReductor

    set_log_levels({"pymor": "ERROR"})
    system = example(*model)
    form, n = system.first_order(), system.order
    convert = to_numpy if isinstance(system.K, jax.Array) else lambda x: sp.csc_matrix(to_scipy(x))
    M, D, K, A, E = map(convert, (system.M, system.D, system.K, form.A, form.E))
    B, C, outputs = np.array(system.B), np.array(system.C), np.array(form.C)

    def run() -> list[float]:
        full = SecondOrderModel.from_matrices(M, D, K, B, C)
        SOBTpvReductor(full).reduce(10)
        factors = [full.gramian("pc_lr").to_numpy()]
        for start in (form.X0, form.V0):
            channel = LTIModel.from_matrices(A, E @ np.array(start), outputs, E=E)
            factors.append(channel.gramian("c_lr").to_numpy()[:n])
        return [np.linalg.norm(C @ factor) for factor in factors]

    return run


def our_gramians(model: tuple) -> Callable:
    system = example(*model)
    return lambda: jax.block_until_ready(jm.gramians(system)).norms


def slicot_gramians(model: tuple) -> Callable:
    A, starts, C = state_space(example(*model))

    def run() -> list[float]:
        T, U, *_ = slycot.sb03md57(A.copy(), C=-C.T @ C)
        solved = [slycot.sb03md57(T, U, -b @ b.T, fact="F", trana="T") for b in starts]
        return [np.sqrt(np.trace(C @ X @ C.T) / scale) for _, _, X, scale, *_ in solved]

    return run


def schur_alone(model: tuple) -> Callable:
    A = state_space(example(*model))[0]
    return lambda: scipy.linalg.schur(A)[0][0, 0]


def modes_alone(model: tuple) -> Callable:
    system = example(*model)
    K, M = to_numpy(system.K), to_numpy(system.M)
    return lambda: scipy.linalg.eigh(K, M)[0][0]


def factorisation_alone(model: tuple) -> Callable:
    K = to_scipy(example(*model).K)
    return lambda: factorise(K).nnz


def first_reduction(model: tuple) -> Callable:
    system = example(*model)
    return lambda: jm.reduce(system, jm.Split(4, formula="pv"), throw=False).norms


def eigenvector_norms(model: tuple) -> list[float]:
    A, starts, C = state_space(example(*model))
    poles, vectors = scipy.linalg.eig(A)
    residues = [(C @ vectors)[0] * scipy.linalg.solve(vectors, b)[:, 0] for b in starts]
    return [np.sqrt((r @ (-1 / (poles[:, None] + poles)) @ r).real) for r in residues]


def sine_mode_norms(model: tuple) -> list[float]:
    """Closed forms for the chain and the membrane, summed over the modes that the ports reach."""
    (family, size, _), system = model, example(*model)
    line = 4 * np.sin(np.pi * np.arange(1, size + 1) / (2 * size + 2)) ** 2
    k = line if family == "chain" else (line[:, None] + 1.3 * line) * (size + 1) ** 2
    c, b, x, v = (
        scipy.fft.dstn(np.reshape(port, k.shape), type=1, norm="ortho").ravel()
        for port in (system.C, system.B, system.X0, system.V0)
    )
    norms = []
    for residues, released in ((c * b, False), (c * x, True), (c * v, False)):
        kept = np.argsort(-abs(residues))[:4000]
        r, kj = residues[kept], k.ravel()[kept]
        dj = kj if family == "chain" else 0.1 + 0.002 * kj
        ki, di = kj[:, None], dj[:, None]
        top = di * ki + dj * kj + di * dj * (di + dj) if released else di + dj
        norms.append(np.sqrt(r @ (top / ((ki - kj) ** 2 + (di + dj) * (di * kj + dj * ki))) @ r))
    return norms


def rows(quick: bool) -> Iterator[Row]:
    def row(model: tuple, work: str, *contenders: Contender) -> Row:
        family, size, dense = model
        exact = eigenvector_norms if family == "triple_chain" else sine_mode_norms
        label = f"`{family}({size})`{', dense' * dense}: {work}"
        return Row(label, list(contenders), partial(exact, model), entrywise=True)

    def ours(model: tuple, solver: Any = None, name: str = "jaxmor", **size: Any) -> Contender:
        return Contender(name, partial(our_reductions, model, solver, size or {"tol": 1e-4}), 1e-7)

    def pymor(model: tuple) -> Contender:
        return Contender("pyMOR", partial(pymor_reduction, model))

    work, krylov = "Gramians, three methods, errors", jm.Krylov(progress=False)
    model = "chain", 40 if quick else 2000, False
    floor = Contender("one `scipy.linalg.eigh`", partial(modes_alone, model), answers=False)
    modal = [] if quick else [ours(model, jm.Modal(), "jaxmor, `Modal`"), floor]
    yield row(model, work, ours(model, krylov), *modal, pymor(model))

    model = "triple_chain", 10 if quick else 100, True
    yield row(model, work, ours(model, order=30), pymor(model))
    slicot = Contender("SLICOT, one Schur form", partial(slicot_gramians, model), 1e-7)
    yield row(
        model, "four Gramians", Contender("jaxmor", partial(our_gramians, model), 1e-7), slicot
    )
    for grid in (8,) if quick else (100, 316, 1000):
        model = "membrane", grid, False
        floor = Contender("one sparse LU of K", partial(factorisation_alone, model), answers=False)
        yield row(model, work, ours(model, krylov), floor, *[pymor(model)] * (grid == 316))
    if quick:
        return

    model = "triple_chain", 333, True
    floor = Contender("one `scipy.linalg.schur`", partial(schur_alone, model), answers=False)
    yield row(model, work, ours(model, order=30), floor)
    model = "triple_chain", 8, False
    yield row(model, "one `Split`", Contender("jaxmor", partial(first_reduction, model), 1e-7))
