"""A system with a singular M as one with a nonsingular M and the same response."""

import scipy.sparse as sp

from .._structure.mass import singular_mass
from .._systems.second_order import SecondOrderSystem, output_matrices, replace
from .massless import Matrices, Substitution, substituted
from .modal_matrix import with_damping_matrix

Nonsingular = tuple[SecondOrderSystem, Substitution | None]


def with_nonsingular_mass(
    system: SecondOrderSystem, like: sp.csr_array | None = None
) -> Nonsingular:
    """The system itself unless M is known to be singular, or is singular `like` this matrix."""
    if (like := singular_mass(system) if like is None else like) is None:
        return system, None
    M, D, K = system.M, with_damping_matrix(system).D, system.K
    given = Matrices(M, D, K, system.B, *output_matrices(system), system.V0, system.Ca)
    matrices, substitution = substituted(given, like, system.digits)
    return system if substitution is None else replace(system, **matrices._asdict()), substitution
