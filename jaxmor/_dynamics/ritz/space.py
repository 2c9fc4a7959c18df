"""Block Lanczos on (K + σM)⁻¹M, with one factorisation. On the host.

A response is a function of that operator, taken between the loads and the outputs. So Ritz modes
from a Krylov space of both give it as Gauss's quadrature gives an integral: the slow modes one by
one, and all the fast ones in a few lumps. The damping ratio then applies to the Ritz modes.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import connected_components

from ..._errors import ModelError
from ..._sparse.gram_schmidt import IndefiniteEnergy
from ..._sparse.shifted import Block, ShiftedStiffness
from ..._sparse.sliced import SlicedMatrix
from ..._structure.digits import relative_rounding
from ..._structure.penalties import loaded_penalty
from ..._structure.scales import typical_eigenvalue
from ..._structure.slow_group import find_slow_group
from ..._structure.symmetry import symmetric_part
from ..eigenproblem import energy_modes
from ..spectrum import PAIR_ERRORS, pair_fault
from .energy_basis import EnergyBasis

_SHIFT = 1e-8  # of an ordinary DOF's Kᵢᵢ/Mᵢᵢ: a free body's solves then keep eight digits
_ROUNDING_MARGIN = 4  # on K's rounding, for the shift to outweigh it
_FEW_DAMPERS = 24  # force directions; each widens every block, and so makes the space shallower
_OVERSAMPLING = 4  # further random probes, so that a rank above that shows
_RANK = 1e-13  # of the largest singular value: smaller ones are rounding
_PANEL = 32  # vectors that are multiplied at a time, to keep temporaries small
_STIFFEST = 1e10  # of a penalty that a port relies on, beside the structure
# A mode's mass, as a share of the first elastic one's at the same energy. Less is rounding.
LIGHTEST = 1e-14
_GAP_STEPS = 64  # the most block steps in the search for the first elastic eigenvalue
_SETTLED = 0.99  # of its value a step before: it only has to place a cut in a wide gap

_INDEFINITE = ModelError(
    "A large model with ModalDamping needs positive semidefinite M and K, and these are not. Check "
    "for negative stiffness. Give the constraints of Lagrange multipliers to jm.constrain, and a "
    "moving support as a penalty. Or pass dense M and K."
)
_ON_A_PENALTY = ModelError(
    "An input, an output or an initial condition lies on a penalty support so stiff that it would "
    "drown the response of this large model with ModalDamping in rounding. For base motion or a "
    "reaction force, use a penalty of about 1e6 times the structure's stiffness. Else set those "
    "entries to zero."
)
SPACE_ERRORS = (
    *PAIR_ERRORS,
    _INDEFINITE,
    _ON_A_PENALTY,
    ModelError("The system has NaN or infinite entries. Check the code that made it."),
)


class RitzModes(NamedTuple):
    """Coordinates in which the projected M and K are diagonal."""

    shapes: Float[np.ndarray, "k k"]  # in the basis
    inverse: Float[np.ndarray, "k k"]
    masses: Float[np.ndarray, " k"]  # zero for a massless motion
    stiffnesses: Float[np.ndarray, " k"]
    rigid: Bool[np.ndarray, " k"]
    dampers: Float[np.ndarray, "k k"]
    shift: Float[np.ndarray, ""]  # about the first elastic ω²; stiffnesses + shift masses = 1


class RitzSpace:
    """The Krylov space of some forces, shapes and the dampers. It raises one of `SPACE_ERRORS`."""

    def __init__(
        self,
        matrices: tuple[sp.csr_array, sp.csr_array, sp.csr_array | None],
        forces: Block,
        shapes: Block,
        rigid: int | None,
        digits: int | None,
        capacity: int,
    ) -> None:
        M, K, dampers = matrices
        given = M.data, K.data, forces, shapes, () if dampers is None else dampers.data
        if not all(np.isfinite(values).all() for values in given):
            raise SPACE_ERRORS[-1]
        if fault := pair_fault(M, K, digits):
            raise PAIR_ERRORS[fault - 1]
        self._rigid = find_slow_group(M, K, digits).rigid if rigid is None else rigid
        self._cutoff = None
        self.typical = typical_eigenvalue(M, K)
        self._shift = self.typical * max(_SHIFT, _ROUNDING_MARGIN * relative_rounding(K, digits))
        self._M, K = map(symmetric_part, (M, K))
        used = abs(self._M).sum(axis=1) + abs(K).sum(axis=1) > 0
        if (K.diagonal() + self._shift * M.diagonal() <= 0)[used].any():
            raise _INDEFINITE
        if loaded_penalty(K, np.hstack([forces, K @ shapes]).T) > _STIFFEST:
            raise _ON_A_PENALTY
        self._shifted = ShiftedStiffness.of(self._M, K, self._shift)
        self._K = SlicedMatrix.of(K, self._shifted.scales)
        forces, shapes = forces * used[:, None], shapes * used[:, None]

        self._dampers = _within_reach(dampers, abs(self._M) + abs(K), np.hstack([forces, shapes]))
        if self._dampers is not None and abs(self._dampers).sum(axis=1)[~used].any():
            raise _INDEFINITE
        # The directions of the dampers' forces, if they are few.
        self.directions = _force_directions(self._dampers, self._shifted.scales)
        self.basis = self._chain = self._new_basis(capacity)
        if self.directions is None:
            self.basis = self._new_basis(capacity)
        else:
            forces = np.hstack([forces, self.directions])
        self._damped, self._followed = 0, np.zeros((len(used), 0))
        self._grams = np.zeros((3, capacity, capacity))
        self._measured, self._front = 0, self._followed
        self._advance(np.hstack([shapes, self._solve(forces)]))
        self.width = max(self.basis.size, 1)

    @property
    def is_complete(self) -> bool:
        """Whether the space holds every motion that can be excited."""
        pending = self.directions is None and (
            self._damped < self.basis.size or self._followed.size
        )
        full = self.basis.size == self.basis.capacity
        return self.basis.size == len(self._front) or not (full or self._front.size or pending)

    def grow(self, size: int) -> None:
        """To at least this size, unless it is complete or full before."""
        while self.basis.size < min(size, self.basis.capacity) and not self.is_complete:
            self._advance(self._solve(self._M @ self._front))
            if self.directions is None:
                self._follow_dampers()

    def modes(self, size: int) -> RitzModes:
        """Those of the first `size` vectors."""
        mass, stiffness, dampers = self._projected()[:, :size, :size]
        eigenvalues, shapes = _ritz_values(mass, stiffness, self._shift)
        cutoff = self._rigid_cutoff()
        # A shift near the first elastic mode keeps rigid ones from taking the others' digits.
        elastic = eigenvalues[(eigenvalues > cutoff) & np.isfinite(eigenvalues)]
        shift = max(self._shift, elastic.min() if len(elastic) else 0)
        masses, shapes = energy_modes(mass, stiffness + shift * mass)
        masses = np.where(masses * shift > LIGHTEST, masses, 0)
        stiffnesses = 1 - shift * masses
        rigid = (masses > 0) & (stiffnesses <= cutoff * np.where(masses > 0, masses, 1))
        inverse, dampers = shapes.T @ (stiffness + shift * mass), shapes.T @ dampers @ shapes
        return RitzModes(shapes, inverse, masses, stiffnesses, rigid, dampers, np.asarray(shift))

    def _new_basis(self, capacity: int) -> EnergyBasis:
        M, K, shift = self._M, self._K, self._shift
        return EnergyBasis(lambda x: K.times(x) + shift * (M @ x), len(K.scales), capacity)

    def _solve(self, forces: Block) -> Block:
        forces = forces[:, forces.any(axis=0)]
        return self._shifted.solve(forces) if forces.size else forces

    def _advance(self, block: Block) -> None:
        self._front = _added(self._chain, block)
        if self.basis is not self._chain:
            _added(self.basis, self._front)

    def _follow_dampers(self) -> None:
        """Damping that is spread out pushes in too many directions to start from them all.

        So the response to its forces on each vector in turn joins the basis, with the next terms of
        that response's own sequence. The ports' sequence is kept apart, and so stays exact.
        """
        dampers: sp.csr_array = self._dampers  # pyright: ignore[reportAssignmentType]
        moving = self.basis.vectors[self._damped : self._damped + self.width].T
        now, later = np.hsplit(self._followed, [self.width])
        self._damped += moving.shape[1]
        forces = np.hstack([dampers @ moving, self._M @ now])
        self._followed = np.hstack([later, _added(self.basis, self._solve(forces))])

    def _projected(self) -> Float[np.ndarray, "3 capacity capacity"]:
        """M, K and the dampers, brought up to date."""
        vectors, grams = self.basis.vectors, self._grams
        for start in range(self._measured, len(vectors), _PANEL):
            stop = min(start + _PANEL, len(vectors))
            new, old = np.ascontiguousarray(vectors[start:stop].T), vectors[:stop]
            for gram, image in zip(grams, (self._M @ new, self._K.times(new)), strict=False):
                gram[:stop, start:stop] = old @ image
                gram[start:stop, :stop] = gram[:stop, start:stop].T.copy()
            if self._dampers is not None:
                grams[2, :stop, start:stop] = old @ (self._dampers @ new)
                grams[2, start:stop, :stop] = (old @ (self._dampers.T @ new)).T
        self._measured = len(vectors)
        return grams

    def _rigid_cutoff(self) -> float:
        """The eigenvalue up to which modes are rigid. Only some of those are excited."""
        if self._cutoff is None and self._rigid:
            self._cutoff = self._gap_above(self._rigid)
        return -np.inf if self._cutoff is None else self._cutoff

    def _gap_above(self, count: int) -> float:
        """Halfway from the `count` slowest modes to the next, by Lanczos from random shapes."""
        n, scales = len(self._front), self._shifted.scales
        basis, before = self._new_basis(min(n, _GAP_STEPS * (count + 1))), np.inf
        block = scales * np.random.default_rng(0).standard_normal((n, count + 1))
        eigenvalues = np.zeros(0)
        while (block := _added(basis, self._solve(self._M @ block))).size:
            mass = basis.vectors @ (self._M @ basis.vectors.T)
            eigenvalues = _ritz_values(mass, np.eye(len(mass)) - self._shift * mass, self._shift)[0]
            if len(eigenvalues) > count:
                if eigenvalues[count] > _SETTLED * before:
                    break
                before = eigenvalues[count]
        return (
            (eigenvalues[count - 1] + eigenvalues[count]) / 2
            if len(eigenvalues) > count
            else np.inf
        )


def _added(basis: EnergyBasis, block: Block) -> Block:
    try:
        return basis.add(block)
    except IndefiniteEnergy:
        raise _INDEFINITE from None


def _ritz_values(mass: np.ndarray, stiffness: np.ndarray, shift: float) -> tuple[Block, Block]:
    """The eigenvalues ω² in rising order, and their shapes."""
    masses, shapes = energy_modes(mass, stiffness + shift * mass)
    with np.errstate(divide="ignore"):
        return 1 / masses.clip(0) - shift, shapes


def _within_reach(
    dampers: sp.csr_array | None, links: sp.csr_array, ports: Block
) -> sp.csr_array | None:
    """Without those on parts that no port touches, such as idle supports. None if none remain."""
    if dampers is None:
        return None
    labels = connected_components(links + abs(dampers), directed=False)[1]
    reached = np.isin(labels, labels[ports.any(axis=1)])
    dampers = sp.csr_array(dampers.astype(float) * reached)
    return dampers if dampers.count_nonzero() else None


def _force_directions(dampers: sp.csr_array | None, scales: Block) -> Block | None:
    """Columns that span the dampers' columns and rows; None if there are many."""
    if dampers is None:
        return scales[:, :0]
    probes = scales * np.random.default_rng(0).standard_normal(
        (len(scales), _FEW_DAMPERS + _OVERSAMPLING)
    )
    images = scales * np.hstack([dampers @ probes, dampers.T @ probes])
    vectors, sizes, _ = la.svd(images, full_matrices=False)
    vectors[~images.any(axis=1)] = 0
    rank = np.sum(sizes > _RANK * sizes[0])
    return vectors[:, :rank] / scales if rank <= _FEW_DAMPERS else None
