"""The system projected on the basis so far, in the coordinates of its undamped modes."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..._equations.decoupling import decoupled
from ..._systems.defects import Defect, refusal
from .any_start import StartLoads
from .basis import Basis, with_structure
from .limits import Limits
from .scales import Scales
from .undamped import symmetrised, undamped_modes

_FARTHEST = 1e6  # times the middle frequency: beyond it, a singular M leaves poles to rounding


class PortRows(NamedTuple):
    """B, X0, V0, C and Cv, each as rows. One that is absent has no rows, or is zero."""

    B: np.ndarray
    X0: np.ndarray
    V0: np.ndarray
    C: np.ndarray
    Cv: np.ndarray


class _Triangular(NamedTuple):
    T: np.ndarray
    starts: np.ndarray
    outputs: np.ndarray
    unstable: np.ndarray


class Surrogate:
    """A small system with x ≈ basisᵀ `modes` q, whose transfer functions are cheap to evaluate.

    Poles that are to be kept have no H2 norm. So `poles` and `response` have them moved left by
    the lowest frequency, where their convergence still shows.
    """

    def __init__(
        self,
        basis: Basis,
        size: int,
        ports: PortRows,
        scales: Scales,
        limits: Limits,
        starts: StartLoads | None,
    ) -> None:
        pencil, vectors, frequency = basis.pencil, basis.vectors[:size], scales.middle
        self.limits, self._scales = limits, scales
        M, D, K = basis.projected(size)
        energies, mass = np.abs(np.diag(K)), symmetrised(M)
        modes, stiffness, self.massless = undamped_modes(
            mass, symmetrised(K), frequency, limits.null_mass
        )
        heavy, rigid = size - self.massless, slice(limits.rigid)
        if stiffness is not None and limits.rigid:  # they lead, even those of negative stiffness
            ranks = np.argsort(np.argsort(np.abs(stiffness[:heavy])))
            order = np.append(np.argsort(ranks >= limits.rigid, stable=True), range(heavy, size))
            modes, stiffness = modes[:, order.astype(int)], stiffness[order.astype(int)]
        if stiffness is None:
            duals = modes
            M, D, K = (modes.T @ A @ modes for A in (M, D, K))
        else:
            duals = la.inv(modes).T if self.massless else mass @ modes
            if pencil.symmetric[2]:  # a count that the user gave must stay plausible
                stiffness[rigid] = stiffness[rigid].clip(
                    *np.array([-0.01, 0.01]) * scales.lowest**2
                )
            M, K = (_turned_skew(A, modes) for A in (M, K))
            M, K = M + np.diag(np.arange(size) < heavy), K + np.diag(stiffness)
            D = D if pencil.rayleigh else modes.T @ D @ modes
            if self.massless and not pencil.rayleigh:
                typical = np.median(np.abs(pencil.D.diagonal())) + 1e-3 * frequency
                noise = 4 * typical * (limits.null_mass or 0) * np.sum(modes[:, heavy:] ** 2)
                U, rates, Vt = la.svd(D[heavy:, heavy:])
                D[heavy:, heavy:] = U * (rates * (rates > noise)) @ Vt
        M, self.dampers, K = with_structure(pencil, np.stack([M, D, K]))
        self.rates, self.lowest = np.zeros(size), scales.lowest
        if pencil.ratios is not None:
            if stiffness is None:
                raise refusal(Defect.UNSTABLE, "M or K is not positive semidefinite.")
            elastic = slice(limits.rigid, heavy)
            self.rates[elastic] = pencil.ratios.rates(np.sqrt(abs(stiffness[elastic])))
        self.matrices = _, D, _ = M, self.dampers + np.diag(self.rates), K
        self.size, self.modes, self._frequency = size, modes, frequency
        self.ports = PortRows(
            *(
                _on_basis(rows, vectors) @ (duals if name in ("X0", "V0") else modes)
                for name, rows in ports._asdict().items()
            )
        )
        if limits.null_mass is not None:  # only its momentum counts, and the basis spans just that
            momenta = ports.V0 @ pencil.M.T @ vectors.T @ modes
            self.ports = self.ports._replace(V0=np.linalg.lstsq(M, momenta.T, 1e-14)[0].T)
        if starts is not None:
            loads = StartLoads(*(modes.T @ (vectors @ columns) for columns in starts))
            X0, V0 = loads.coordinates(M, K, limits.rigid, scales.lowest)
            self.ports = self.ports._replace(X0=X0.T, V0=V0.T)
        if self.massless:
            self._tidy_massless_ports(ports)
        self.is_modal = stiffness is not None and pencil.is_modal
        # If every motion loses energy, the system is stable whatever rounding does to its poles.
        conserving = pencil.symmetric[0] and pencil.symmetric[2] and stiffness is not None
        self.is_dissipative = conserving and (np.diag(K) > 0).all() and _is_definite(symmetrised(D))

        # A smooth mode that is a sum of rough vectors gets its stiffness by cancellation. This is
        # the worst rounding from that, relative to the width of the mode's resonance.
        k, d = np.abs(np.diag(K)), np.abs(np.diag(D))
        widths = np.maximum(np.minimum(k, d * np.sqrt(k)), 1e-6 * k + np.finfo(float).tiny)
        cancelled = (energies @ modes**2 - 100 * k).clip(0)
        cancelled[rigid] = 0
        self.cancellation = float((np.finfo(float).eps * cancelled / widths).max())

    def _tidy_massless_ports(self, given: PortRows) -> None:
        """Rounding must not pass for a force that reaches an output at once."""
        heavy = self.size - self.massless
        noise = max(1e-9, self.limits.null_mass or 0) * la.norm(self.modes[:, heavy:])
        for name in ("B", "C", "Cv"):
            rows, whole = getattr(self.ports, name)[:, heavy:], getattr(given, name)
            rows[la.norm(rows, axis=1) <= noise * la.norm(whole, axis=1)] = 0

    @cached_property
    def poles(self) -> np.ndarray:
        if self.is_modal:
            poles = self._modal_poles - np.tile(self._offsets, 2)
        else:
            inverses = np.diag(self._triangular.T)
            poles = self._frequency - 1 / np.where(inverses == 0, 1e-100, inverses)
        if self.limits.null_mass is None:
            return poles
        far = np.abs(poles) > (1e99 if self.is_modal else _FARTHEST * self._frequency)
        return np.where(far, -np.abs(poles[~far]).max(initial=self._frequency), poles)

    @cached_property
    def unstable(self) -> np.ndarray:
        """The poles that `keep_unstable` keeps."""
        if not self.limits.keep_unstable:
            return np.empty(0, complex)
        if not self.is_modal:
            return self._triangular.unstable
        poles = self._modal_poles.reshape(2, -1)[:, self.limits.rigid :]
        return poles[self._lasts(poles)]

    @cached_property
    def _modal_poles(self) -> np.ndarray:
        m, d, k = (np.diag(A) for A in self.matrices)
        fast = -(d + np.copysign(1, d) * np.sqrt(d * d - 4 * m * k + 0j)) / 2
        slow = np.where(fast == 0, np.where(m == 0, -1e100, 0), k / np.where(fast == 0, 1, fast))
        return np.concatenate([np.where(m == 0, -1e100, fast), slow])

    @cached_property
    def _offsets(self) -> np.ndarray:
        """How far each mode of a modal system is moved."""
        kept = np.arange(self.size) < self.limits.rigid
        if self.limits.keep_unstable:
            kept |= self._lasts(self._modal_poles).reshape(2, -1).any(axis=0)
        return kept * self._scales.lowest

    def _lasts(self, poles: np.ndarray) -> np.ndarray:
        sizes = np.abs(poles)
        if self.is_modal:
            return np.real(poles) >= -1e-14 * sizes
        known = self.limits.null_mass is None or sizes < _FARTHEST * self._frequency
        return (np.real(poles) >= -16 * self._scales.solver_rounding(sizes)) & known

    def response(self, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transfer functions at iω, (ω, outputs, all channels' columns), and their scale.

        The scale bounds an entry if nothing in it cancels, so rounding is relative to it.
        """
        s = 1j * frequencies[:, None]
        if not self.is_modal:
            return _product(self._observed(s[:, 0]), self._triangular.starts)
        B, X0, V0, C, Cv = self.ports
        m, d, k = (np.diag(A) for A in self.matrices)
        s = s + self._offsets if self._offsets.any() else s
        flexibility = (1 / (s * (s * m + d) + k))[:, None]
        forced = flexibility * (C + s[:, None] * Cv)
        released = flexibility * ((s * m + d)[:, None] * C - k * Cv)
        parts = _product(forced, B), _product(released, X0), _product(forced, m * V0)
        values, scales = (np.concatenate(part, axis=2) for part in zip(*parts, strict=True))
        return values, scales

    def with_accelerations(
        self, frequencies: np.ndarray, values: np.ndarray, scales: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A `response` of `stacked` outputs, as that of the user's."""
        B, X0, V0, C, Cv = self.ports
        at_start = np.hstack([0 * C @ B.T, C @ X0.T, Cv @ V0.T])[len(C) // 2 :]
        w, (plain, rates) = frequencies[:, None, None], np.split(values, 2, axis=1)
        sizes = np.split(scales, 2, axis=1)
        return plain + 1j * w * rates - at_start, sizes[0] + w * sizes[1]

    @cached_property
    def _triangular(self) -> _Triangular:
        """The Schur form of (frequency - A)⁻¹, for the first-order form in (|ω| q, q')."""
        (M, D, K), (B, X0, V0, C, Cv), frequency = self.matrices, self.ports, self._frequency
        least = np.finfo(float).eps * frequency**2 + (self.limits.elastic or 0) ** 2
        scale = np.sqrt(np.abs(np.diag(K)) + least)
        shifted = la.lu_factor(frequency**2 * M + frequency * D + K)
        top = la.lu_solve(shifted, np.hstack([(frequency * M + D) / scale, M]))
        bottom = la.lu_solve(shifted, np.hstack([-K / scale, frequency * M]))
        inverse = np.vstack([scale[:, None] * top, bottom])
        T, U = la.rsf2csf(*la.schur(inverse), check_finite=False)
        pushed = la.lu_solve(shifted, B.T).T
        starts = [
            np.hstack([scale * pushed, frequency * pushed]),
            (scale * X0) @ inverse[:, : self.size].T,
            V0 @ inverse[:, self.size :].T,
        ]
        starts, outputs = np.vstack(starts) @ U.conj(), np.hstack([C / scale, Cv]) @ U
        return self._with_kept_moved(_Triangular(T, starts, outputs, np.empty(0, complex)))

    def _with_kept_moved(self, form: _Triangular) -> _Triangular:
        (T, starts, outputs, _), lowest = form, self._scales.lowest
        poles = self._frequency - 1 / np.where(np.diag(T) == 0, 1e-100, np.diag(T))
        sizes = np.abs(poles)
        beyond = np.append(np.sort(sizes), np.inf)[2 * self.limits.rigid]
        slow = sizes < min(0.999 * beyond, lowest)
        unstable = self._lasts(poles) & ~slow & self.limits.keep_unstable
        if not (slow | unstable).any():
            return form
        T, right, left = decoupled(T, np.eye(len(T)), slow | unstable)
        starts, outputs, m = starts @ left.T, outputs @ right, int(np.sum(slow | unstable))
        moved = np.triu(la.inv(np.eye(m) + lowest * T[:m, :m]))
        T[:m, :m], starts[:, :m] = moved @ T[:m, :m], starts[:, :m] @ moved.T
        return _Triangular(T, starts, outputs, poles[unstable])

    def _observed(self, s: np.ndarray) -> np.ndarray:
        """C (I + (s - frequency) T)⁻¹ for every s at once, by blocked substitution."""
        T, _, outputs, _ = self._triangular
        offsets = np.repeat(s - self._frequency, len(outputs))
        rows = np.tile(outputs.T, len(s))
        for start in range(0, len(T), 32):
            block = slice(start, start + 32)
            rows[block] -= offsets * (T[:start, block].T @ rows[:start])
            for j in range(len(T))[block]:
                rows[j] -= offsets * (T[start:j, j] @ rows[start:j])
                rows[j] /= 1 + offsets * T[j, j]
        return rows.T.reshape(len(s), len(outputs), -1)


def _turned_skew(A: np.ndarray, modes: np.ndarray) -> np.ndarray:
    skew = (A - A.T) / 2
    return modes.T @ skew @ modes if skew.any() else skew


def _is_definite(A: np.ndarray) -> bool:
    """Whether symmetric A is positive definite by more than rounding."""
    diagonal = np.diag(A)
    if diagonal.min() <= 1e-14 * np.median(diagonal):
        return False
    try:
        la.cholesky(A - 1e-12 * np.diag(diagonal))
    except la.LinAlgError:
        return False
    return True


def _product(observed: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values = observed.reshape(-1, observed.shape[2]) @ starts.T
    scales = np.linalg.norm(observed, axis=2, keepdims=True) * np.linalg.norm(starts, axis=1)
    return values.reshape(scales.shape), scales


def _on_basis(rows: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Ports mostly touch a few unknowns, and then the basis need not be read."""
    used = rows.any(axis=0)
    return rows[:, used] @ vectors[:, used].T if used.mean() < 0.02 else rows @ vectors.T
