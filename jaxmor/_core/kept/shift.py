"""A shift of the slow modes: springs that hold them, and leave all other modes as they are."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool, Float

from ..._jax import with_values
from ..._jax.matrices import Matrix, to_scipy
from ..._structure.damping import rayleigh_fit
from ..._structure.digits import entry_rounding
from ..._structure.rigid import slowest_modes
from ..._structure.scales import typical_eigenvalue
from ..._systems.second_order import SecondOrderSystem
from ..._systems.structure import SlowGroup

# Of the lowest elastic frequency. No round number, so that it meets no pole of a textbook model.
_FREQUENCY = 0.4713
# D counts as Rayleigh's to within these: units in float64's last place, and a share in float32.
# Both are empirical. Wider, they would take a weak damper for rounding.
_FIT_ROUNDINGS, _SINGLE_FIT = 4096, 4e-6
SLACK_MARGIN = 10  # on the damping that K's rounding explains, as D's share of K is only estimated

Shapes = Float[Array, "n slow"]


class ModalShift(NamedTuple):
    """K + forces · (frequency² - stiffness - drift) · momentaᵀ is nonsingular."""

    right: Shapes
    left: Shapes
    forces: Shapes  # M right
    momenta: Shapes  # Mᵀ left
    stiffness: Float[Array, "slow slow"]  # what rounding left of K on them
    damping: Float[Array, "slow slow"]  # the same of D, where it can be told from true damping
    drift: Float[Array, "slow slow"]  # what K has on them that is no rounding
    frequency: Float[Array, ""]  # below the elastic modes
    slack: Float[Array, ""]  # the size of `stiffness`
    slack_in_damping: Float[Array, ""]  # how much of that may still be in D
    damping_rounding: Float[Array, ""]  # the rate that the rounding of D's own entries could give
    proportional: Bool[Array, ""]  # whether D is Rayleigh's, and so couples them to no other mode
    plausible: Bool[Array, ""]


def shift_of(system: SecondOrderSystem, slow: SlowGroup) -> ModalShift:
    n, dtype, count = system.order, system.M.dtype, slow.size
    shapes = [*4 * [(n, count)], *3 * [(count, count)], *4 * [()]]
    like = ModalShift._make([*(np.zeros(shape, dtype) for shape in shapes), *2 * [np.array(True)]])
    if not count:
        return jax.tree.map(jax.device_put, like)

    def find(*matrices: Matrix) -> ModalShift:
        return _modal_shift(*map(to_scipy, matrices), slow=slow, digits=system.digits)

    return with_values(find, like, system.M, system.D, system.K)


def _modal_shift(
    M: sp.csr_array, D: sp.csr_array, K: sp.csr_array, *, slow: SlowGroup, digits: int | None
) -> ModalShift:
    right, left, stiffness, drift, elastic, plausible = slowest_modes(M, K, slow, digits)
    slack, own_rounding, fit = np.linalg.norm(stiffness, 2), 0.0, (0.0, 0.0)
    if np.isfinite(D.data).all() and plausible:
        own_rounding = np.sum(abs(left) * (entry_rounding(D, digits) @ abs(right)), axis=0).max()
        rounding = _FIT_ROUNDINGS * np.finfo(M.dtype).eps if M.dtype == float else _SINGLE_FIT
        fit = rayleigh_fit(M, D, K, rounding)
    frequency = _FREQUENCY * elastic**0.5
    damping = (fit or (0, 0))[1] * stiffness
    if fit is None:
        U, rates, Vt = np.linalg.svd(left.T @ (D @ right))
        least = own_rounding + SLACK_MARGIN * slack * typical_eigenvalue(K, D) * _is_widespread(D)
        damping = U * (rates * (rates <= least) * (slow.rigid > 0)) @ Vt
    shapes = right, left, M @ right, M.T @ left
    sizes = frequency, slack, slack * (fit is None), own_rounding
    return ModalShift._make(
        [*shapes, stiffness, damping, drift, *sizes, fit is not None, plausible]
    )


def _is_widespread(D: sp.csr_array) -> bool:
    """Whether D could hold a share of K, and so of its rounding."""
    return bool(2 * np.count_nonzero(D.diagonal()) > len(D.diagonal()))
