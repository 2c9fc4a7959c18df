"""The system projected on the basis so far, in the coordinates of its undamped modes."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..._dynamics.eigenproblem import NotDefinite, dense_modes, symmetrised
from ..._dynamics.inverted_schur import INFINITE_POLE, InvertedSchur
from ..._systems.defects import Defect, refusal
from .any_start import InitialLoads
from .basis import Basis, with_structure
from .limits import Limits
from .scales import Scales

_FARTHEST = 1e6  # times the middle frequency: beyond it, a singular M leaves poles to rounding
_RIGID_STIFFNESS = 0.01  # of the first elastic mode's: the most that a rigid-body mode may have
_LEAST_DAMPER = 1e-3  # of the middle frequency: D's scale where most of its diagonal is zero
_DAMPER_MARGIN = 4  # on the damping that rounding gives a massless motion, as roundings add up
_LEAST_WIDTH = 1e-6  # of a resonance, beside its frequency, so that an undamped one has some
_ORDINARY_CANCELLATION = 100  # what any basis shows, and no rotation of it would remove
_PORT_ROUNDING = 1e-9  # of a port: the least that the modes' rounding puts on massless motions
_SOLVER_MARGIN = 16  # on the eigenvalue solver's rounding, for a pole to count as decaying
_BELOW = 0.999  # of a pole's size: below its conjugate's too, whatever their rounding
_DEFINITE = 1e-12  # of the diagonal: above the rounding of a Cholesky factorisation
_FEW_LOADED = 0.02  # the share of DOFs below which gathering the basis beats reading all of it
_ROUNDING = 1e-14  # a relative difference that some tens of roundings explain


class PortRows(NamedTuple):
    """B, X0, V0, C and Cv, each as rows. One that is absent has no rows, or is zero."""

    B: np.ndarray
    X0: np.ndarray
    V0: np.ndarray
    C: np.ndarray
    Cv: np.ndarray


class _Triangular(NamedTuple):
    form: InvertedSchur
    drives: np.ndarray  # one a row
    outputs: np.ndarray  # one a column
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
        initial: InitialLoads | None,
    ) -> None:
        pencil, vectors, frequency = basis.pencil, basis.vectors[:size], scales.middle
        self.limits, self._scales = limits, scales
        M, D, K = basis.projected(size)
        energies, mass = np.abs(np.diag(K)), symmetrised(M)
        modes, stiffness, self.massless = _modes(mass, symmetrised(K), scales, limits.null_mass)
        heavy, slow = size - self.massless, slice(limits.slow)
        if stiffness is not None and limits.slow:  # they lead, even those of negative stiffness
            ranks = np.argsort(np.argsort(np.abs(stiffness[:heavy])))
            order = np.append(np.argsort(ranks >= limits.slow, stable=True), range(heavy, size))
            modes, stiffness = modes[:, order.astype(int)], stiffness[order.astype(int)]
        if stiffness is None:
            duals = modes
            M, D, K = (modes.T @ A @ modes for A in (M, D, K))
        else:
            duals = la.inv(modes).T if self.massless else mass @ modes
            if pencil.symmetric[2]:  # a count that the user gave must stay plausible
                most = _RIGID_STIFFNESS * scales.lowest**2
                stiffness[slow] = stiffness[slow].clip(-most, most)
            M, K = (_turned_skew(A, modes) for A in (M, K))
            M, K = M + np.diag(np.arange(size) < heavy), K + np.diag(stiffness)
            D = D if pencil.rayleigh else modes.T @ D @ modes
            if self.massless and not pencil.rayleigh:
                typical = np.median(np.abs(pencil.D.diagonal())) + _LEAST_DAMPER * frequency
                rounding = typical * (limits.null_mass or 0) * np.sum(modes[:, heavy:] ** 2)
                U, rates, Vt = la.svd(D[heavy:, heavy:])
                D[heavy:, heavy:] = U * (rates * (rates > _DAMPER_MARGIN * rounding)) @ Vt
        M, self.dampers, K = with_structure(pencil, np.stack([M, D, K]))
        self.rates, self.lowest = np.zeros(size), scales.lowest
        if pencil.ratios is not None:
            if stiffness is None:
                raise refusal(Defect.UNSTABLE, "M or K is not positive semidefinite.")
            elastic = slice(limits.slow, heavy)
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
            self.ports = self.ports._replace(V0=np.linalg.lstsq(M, momenta.T, _ROUNDING)[0].T)
        if initial is not None:
            loads = InitialLoads(*(modes.T @ (vectors @ columns) for columns in initial))
            X0, V0 = loads.coordinates(M, K, limits.slow, scales.lowest)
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
        widths = np.maximum(np.minimum(k, d * np.sqrt(k)), _LEAST_WIDTH * k + np.finfo(float).tiny)
        cancelled = (energies @ modes**2 - _ORDINARY_CANCELLATION * k).clip(0)
        cancelled[slow] = 0
        self.cancellation = float((np.finfo(float).eps * cancelled / widths).max())

    def _tidy_massless_ports(self, given: PortRows) -> None:
        """Rounding must not pass for a force that reaches an output at once."""
        heavy = self.size - self.massless
        noise = max(_PORT_ROUNDING, self.limits.null_mass or 0) * la.norm(self.modes[:, heavy:])
        for name in ("B", "C", "Cv"):
            rows, whole = getattr(self.ports, name)[:, heavy:], getattr(given, name)
            rows[la.norm(rows, axis=1) <= noise * la.norm(whole, axis=1)] = 0

    @cached_property
    def poles(self) -> np.ndarray:
        if self.is_modal:
            poles = self._modal_poles - np.tile(self._offsets, 2)
        else:
            poles = self._triangular.form.moved_poles
        if self.limits.null_mass is None:
            return poles
        far = np.abs(poles) > (INFINITE_POLE / 2 if self.is_modal else _FARTHEST * self._frequency)
        return np.where(far, -np.abs(poles[~far]).max(initial=self._frequency), poles)

    @cached_property
    def unstable(self) -> np.ndarray:
        """The poles that `keep_unstable` keeps."""
        if not self.limits.keep_unstable:
            return np.empty(0, complex)
        if not self.is_modal:
            return self._triangular.unstable
        poles = self._modal_poles.reshape(2, -1)[:, self.limits.slow :]
        return poles[self._lasts(poles)]

    @cached_property
    def _modal_poles(self) -> np.ndarray:
        m, d, k = (np.diag(A) for A in self.matrices)
        fast = -(d + np.copysign(1, d) * np.sqrt(d * d - 4 * m * k + 0j)) / 2
        slow = np.where(
            fast == 0, np.where(m == 0, -INFINITE_POLE, 0), k / np.where(fast == 0, 1, fast)
        )
        return np.concatenate([np.where(m == 0, -INFINITE_POLE, fast), slow])

    @cached_property
    def _offsets(self) -> np.ndarray:
        """How far each mode of a modal system is moved."""
        kept = np.arange(self.size) < self.limits.slow
        if self.limits.keep_unstable:
            kept |= self._lasts(self._modal_poles).reshape(2, -1).any(axis=0)
        return kept * self._scales.lowest

    def _lasts(self, poles: np.ndarray) -> np.ndarray:
        sizes = np.abs(poles)
        if self.is_modal:
            return np.real(poles) >= -_ROUNDING * sizes
        known = self.limits.null_mass is None or sizes < _FARTHEST * self._frequency
        return (np.real(poles) >= -_SOLVER_MARGIN * self._scales.solver_rounding(sizes)) & known

    def response(self, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transfer functions at iω, (ω, outputs, all channels' columns), and their scale.

        The scale bounds an entry if nothing in it cancels, so rounding is relative to it.
        """
        if not self.is_modal:
            form, drives, outputs, _ = self._triangular
            observed = form.solve(frequencies, outputs[:, None], transposed=True)
            return _product(np.moveaxis(observed, 0, 2), drives)
        s, (B, X0, V0, C, Cv) = 1j * frequencies[:, None], self.ports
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
        at_zero = np.hstack([0 * C @ B.T, C @ X0.T, Cv @ V0.T])[len(C) // 2 :]
        w, (plain, rates) = frequencies[:, None, None], np.split(values, 2, axis=1)
        sizes = np.split(scales, 2, axis=1)
        return plain + 1j * w * rates - at_zero, sizes[0] + w * sizes[1]

    @cached_property
    def _triangular(self) -> _Triangular:
        """The Schur form, with the poles that are to be kept split off."""
        (B, X0, V0, C, Cv), limits, lowest = self.ports, self.limits, self._scales.lowest
        least = np.finfo(float).eps * self._frequency**2 + (limits.elastic or 0) ** 2
        scales = np.append(np.sqrt(np.abs(np.diag(self.matrices[2])) + least), np.ones(self.size))
        form = InvertedSchur(self.matrices, self._frequency, scales)
        poles, sizes = form.poles, np.abs(form.poles)
        beyond = np.append(np.sort(sizes), np.inf)[2 * limits.slow]
        slow = sizes < min(_BELOW * beyond, lowest)
        unstable = self._lasts(poles) & ~slow & limits.keep_unstable
        form.split_off(slow | unstable, lowest)
        outputs = np.hstack([C, Cv]) @ form.states
        return _Triangular(form, form.drives(B.T, X0.T, V0.T).T, outputs.T, poles[unstable])


def _modes(
    M: np.ndarray, K: np.ndarray, scales: Scales, null_mass: float | None
) -> tuple[np.ndarray, np.ndarray | None, int]:
    """Modes of unit mass and their stiffnesses, lowest first; failing that, K's eigenvectors.

    Last come any massless modes, as stiff as one of the middle frequency, and their number.
    """
    shift, rigid = scales.middle**2, _RIGID_STIFFNESS * scales.lowest**2
    try:
        eigenvalues, shapes, massless = dense_modes(M, K, shift, null_mass, negligible=rigid)
    except (la.LinAlgError, NotDefinite):
        return la.eigh(K)[1], None, 0
    modes, count = np.hstack([shapes, scales.middle * massless]), massless.shape[1]
    return modes, np.append(eigenvalues, count * [shift]), count


def _turned_skew(A: np.ndarray, modes: np.ndarray) -> np.ndarray:
    skew = (A - A.T) / 2
    return modes.T @ skew @ modes if skew.any() else skew


def _is_definite(A: np.ndarray) -> bool:
    """Whether symmetric A is positive definite by more than rounding."""
    diagonal = np.diag(A)
    if diagonal.min() <= _ROUNDING * np.median(diagonal):
        return False
    try:
        la.cholesky(A - _DEFINITE * np.diag(diagonal))
    except la.LinAlgError:
        return False
    return True


def _product(observed: np.ndarray, drives: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values = observed.reshape(-1, observed.shape[2]) @ drives.T
    scales = np.linalg.norm(observed, axis=2, keepdims=True) * np.linalg.norm(drives, axis=1)
    return values.reshape(scales.shape), scales


def _on_basis(rows: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Ports mostly touch a few DOFs, and then the basis need not be read."""
    used = rows.any(axis=0)
    return rows[:, used] @ vectors[:, used].T if used.mean() < _FEW_LOADED else rows @ vectors.T
