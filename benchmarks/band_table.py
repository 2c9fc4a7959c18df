"""Prints the docs' table of errors in a band, beside the lowest modes with static residuals.

Every model is measured by the same SciPy code: Gauss's rule, against a reference of 100 modes and
24 blocks of residual vectors.
"""

import argparse

import jax
import numpy as np
import scipy.linalg as la
from scipy.sparse.linalg import LinearOperator, eigsh

import jaxmor as jm
from jaxmor._jax.matrices import to_scipy
from jaxmor._sparse.lu import factorise

BAND_HZ = (0, 9000)
RATIO = 0.02
ORDERS = (9, 12, 15, 18, 21, 24, 27, 30, 33, 36, 42)
_REFERENCE_MODES, _RESIDUAL_BLOCKS = 100, 24


def nodes(hertz: float) -> tuple[np.ndarray, np.ndarray]:
    """Values of s, and weights. A panel is narrower than any resonance."""
    top = 2 * np.pi * hertz
    edges = np.append(0, np.geomspace(top / 500, top, 400))
    (x, weights), halves = np.polynomial.legendre.leggauss(8), np.diff(edges)[:, None] / 2
    return 1j * (edges[:-1, None] + halves * (x + 1)).ravel(), (halves * weights).ravel()


class Modes:
    """The engineers' standard."""

    def __init__(self, system: jm.SecondOrderSystem, count: int) -> None:
        self.M, self.K = to_scipy(system.M), to_scipy(system.K)
        self.B, self.C = np.asarray(system.B), np.asarray(system.C)
        self.solve = factorise(self.K).solve
        inverse = LinearOperator(self.K.shape, self.solve, dtype=float)
        squares, self.shapes = eigsh(self.K, count, self.M, sigma=0, OPinv=inverse)
        self.hertz = np.sqrt(squares) / (2 * np.pi)

    def response(self, s: np.ndarray, count: int, forces: np.ndarray, blocks: int) -> np.ndarray:
        """Of the lowest modes, and residual vectors made modes too, all with the same ratio."""
        V = self.shapes[:, :count]
        for _ in range(blocks):
            new = self.solve(forces)
            for _ in range(2):
                new -= V @ (V.T @ (self.M @ new))
                new = new @ la.inv(la.cholesky(new.T @ (self.M @ new)))
            V, forces = np.hstack([V, new]), self.M @ new
        squares, turn = la.eigh(V.T @ (self.K @ V), V.T @ (self.M @ V))
        flexibility = 1 / (s[:, None] ** 2 + 2 * RATIO * s[:, None] * squares**0.5 + squares)
        return (self.C @ V @ turn * flexibility[:, None]) @ (turn.T @ V.T @ self.B)


def response(model: jm.SecondOrderSystem, s: np.ndarray) -> np.ndarray:
    s, (M, D, K) = s[:, None, None], map(np.asarray, (model.M, model.D, model.K))
    seen = np.asarray(model.C) + (0 if model.Cv is None else s * np.asarray(model.Cv))
    return seen @ np.linalg.solve(s * s * M + s * D + K, np.asarray(model.B)[None])


def main(elements: int) -> None:
    system = jm.examples.block(elements, damping_ratio=RATIO).with_initial(None, None)
    modes, (s, weights) = Modes(system, _REFERENCE_MODES), nodes(BAND_HZ[1])
    ports = la.orth(np.hstack([modes.B, modes.C.T]))
    reference = modes.response(s, _REFERENCE_MODES, ports, _RESIDUAL_BLOCKS)

    def error(values: np.ndarray) -> float:
        gap, whole = (np.sum(abs(x) ** 2, axis=(1, 2)) for x in (reference - values, reference))
        return np.sqrt(weights @ gap / (weights @ whole))

    print(f"{system.order} DOFs, {np.sum(modes.hertz < BAND_HZ[1])} modes in the band\n")
    print('| order | modes and residuals | `"best"` | `"state"` | `"state"`, `match_static` |')
    print("|--:|--:|--:|--:|--:|")
    gramians, worst = jm.gramians(system, band_hz=BAND_HZ), 0.0
    for order in ORDERS:
        errors = [error(modes.response(s, order - modes.B.shape[1], modes.B, 1))]
        for formula, static in (("best", False), ("state", False), ("state", True)):
            method = jm.Homogeneous(order, formula=formula, match_static=static)
            reduction = jm.reduce(system, method, gramians=gramians)
            errors.append(error(response(reduction.model, s)))
            reported = float(reduction.errors.input / reduction.norms.input)
            worst = max(worst, abs(reported / errors[-1] - 1) * (errors[-1] > 1e-6))
        print(f"| {order} | {' | '.join(f'{each:.1e}' for each in errors)} |", flush=True)
    print(f"\nAbove 1e-6, the reported errors differ from these by at most {worst:.2%}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--elements", type=int, default=86, help="along the block")
    jax.config.update("jax_enable_x64", True)
    main(parser.parse_args().elements)
