"""That no motion of a sparse model grows: proven by its structure, or else checked by its poles.

A compression shows only the poles that its ports reach, in its band.
"""

import jax
import numpy as np
import scipy.sparse as sp

from ..._errors import SolverError, UnstableError
from ..._jax.matrices import to_scipy
from ..._sparse.lu import Factors, is_definite
from ..._structure.digits import relative_rounding
from ..._structure.symmetry import symmetric_part
from ..._systems.defects import Defect, refusal
from ..._systems.second_order import SecondOrderSystem
from .admissibility import MassSolver
from .limits import Limits
from .scaled_pencil import ScaledPencil

MOST_POLES_CHECKED = 2048  # DOFs, whose poles take about a minute on two cores
UNKNOWN_STABILITY = SolverError(
    "The full model may be unstable, and a compression would not show it: M, D and K do not prove "
    f"that every motion loses energy, and over {MOST_POLES_CHECKED} degrees of freedom its poles "
    "are not computed. Check for follower forces, negative damping and negative stiffness. If you "
    "know that nothing grows, but for what is kept, give solver=jm.Krylov(assume_stable=True) "
    "(--assume-stable)."
)

_SAME_POLE = 1e-4  # relative; a compression has its kept poles far nearer than that
_PENALTY = 1e3  # times the stiffness that a multiplier's constraint acts on
# The ω to try, as shares of the first frequency. A high one admits more circulation, and a low one
# more gyroscopic coupling.
_TRIAL_SHARES = 0.7, 0.1
_ROUNDINGS = 16  # units in the last place of K's entries, or of the largest pole, that are noise
_SEMIDEFINITE_MARGIN = 2  # on a row's rounding, so that the shifted matrix is strictly definite
_TINY = 1e-150  # in the place of zero, to divide by; its square does not underflow


def is_proven_stable(
    system: SecondOrderSystem,
    pencil: ScaledPencil,
    limits: Limits,
    mass: MassSolver,
    stiffness: Factors,
    lowest: float,
) -> bool:
    """`stiffness` are the factors at the first shift, and `lowest` about the first frequency."""
    M, D, K = pencil.matrices
    is_massive = mass.definite or _is_semidefinite(M, limits.null_mass or pencil.eps)
    if not (pencil.symmetric[0] and is_massive):
        return False
    if not pencil.symmetric[2]:
        rounding = _damping_rounding(system, limits)
        return any(
            _outweighs_circulation(pencil, lowest * share, rounding) for share in _TRIAL_SHARES
        )
    # Then the energy never rises, whatever gyroscopic part D has.
    rayleigh = pencil.rayleigh is not None and min(pencil.rayleigh) >= 0
    if not (rayleigh or _is_semidefinite(symmetric_part(D), _damping_rounding(system, limits))):
        return False
    if (pencil.symmetric[1] or not limits.origin) and stiffness.negative_eigenvalues() == 0:
        return True
    return is_definite(_without_multipliers(K + limits.origin**2 * M, pencil))


def _damping_rounding(system: SecondOrderSystem, limits: Limits) -> float:
    """A multiple of a singular M brings its rounding into D."""
    return max(limits.null_mass or 0, relative_rounding(to_scipy(system.K), system.digits))


def _outweighs_circulation(pencil: ScaledPencil, omega: float, rounding: float) -> bool:
    """For D = Ds + G and K = Ks + N, with skew G and N.

    A pole solves m s² + (d + ig) s + k + in = 0 for its mode's quadratic forms, and by Bilharz's
    criterion decays if d²k + dgn > mn². So it does if |n| ≤ ω d and k > ω²m + ω|g|, for any ω.
    """
    M, D, K = pencil.matrices

    def hermitian(real: sp.csr_array, skew: sp.csr_array) -> sp.csr_array:
        return sp.csr_array(sp.block_array([[real, -skew], [skew, real]]))

    Ds, Ks = symmetric_part(D), symmetric_part(K)
    # Rounding leaves skew entries wherever K has any, even where nothing damps.
    N = (K - Ks).multiply(abs(K - Ks) > _ROUNDINGS * pencil.eps * abs(Ks))
    return _is_semidefinite(hermitian(omega * Ds, N), rounding) and is_definite(
        hermitian(Ks - omega**2 * M, omega * (D - Ds))
    )


def _is_semidefinite(A: sp.csr_array, rounding: float) -> bool:
    """To within its entries' rounding."""
    sizes, diagonal = abs(A).sum(axis=1), A.diagonal()
    slack = _SEMIDEFINITE_MARGIN * rounding * sizes
    if (2 * diagonal + slack >= sizes).all():  # as for lumped masses and dashpots
        return True
    used = sizes > 0
    return is_definite(sp.csr_array(A + sp.diags_array(slack))[used][:, used])


def _without_multipliers(K: sp.csr_array, pencil: ScaledPencil) -> sp.csr_array:
    """With penalties in their place. If that is definite, so is K on the motions they allow."""
    held = (K.diagonal() == 0) & ((abs(pencil.M) + abs(pencil.D)).sum(axis=1) == 0)
    rest, ties = K[~held][:, ~held], K[held][:, ~held]
    squares = ties.multiply(ties)
    stiffnesses = (squares @ abs(rest.diagonal())) / squares.sum(axis=1).clip(_TINY) ** 2
    return sp.csr_array(rest + ties.T @ sp.diags_array(_PENALTY * stiffnesses) @ ties)


def refuse_growing_poles(system: SecondOrderSystem, limits: Limits, kept: np.ndarray) -> None:
    """Dense work. `kept` are the compression's poles that `keep_unstable` keeps."""
    with jax.ensure_compile_time_eval():
        poles = np.asarray(system.poles())
    eps, poles = np.finfo(poles.dtype).eps, poles[np.isfinite(poles)]
    poles = poles[np.argsort(abs(poles))][2 * limits.slow :]
    rounding = eps**0.5 * abs(poles) + _ROUNDINGS * eps * abs(poles).max(initial=0)
    for pole in np.sort(poles[np.real(poles) > rounding])[::-1]:
        where = f"a pole at {pole.real:.3g} ± {abs(pole.imag):.6g}i"
        if not limits.keep_unstable:
            raise refusal(Defect.UNSTABLE, f"It has {where}.")
        near = max(_SAME_POLE, eps**0.5 * _ROUNDINGS) * abs(pole)
        if abs(kept - pole).min(initial=np.inf) > near:
            raise UnstableError(
                f"The system has {where}, which its compression lacks, so that it cannot be kept. "
                "Widen the band to hold it, or use a dense solver."
            )
