"""The scales of a model's equations that bring it back to symmetric form."""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components

from .._jax.matrices import to_scipy
from .._sparse.lu import factorise
from .._systems.damping_forms import with_dampers_only
from .._systems.modal_damping import ModalDamping
from .._systems.second_order import SecondOrderSystem
from .scales import inertias, mass_units, scaled_matrix
from .symmetry import is_nearly_symmetric, structure_rounding, symmetric_beside

_REFINEMENTS = 3  # a solve for the weights, and two for its rounding
_SPARE_SPREAD = 1e4  # by which the weights may spread beyond what two changes of units explain


def host_matrices(system: SecondOrderSystem) -> list[sp.csr_array]:
    """M, D and K in float64. Of a damping ratio, D is only the dampers."""
    square = system.M, with_dampers_only(system).D, system.K
    return [sp.csr_array(to_scipy(A), dtype=float) for A in square]


def equation_weights(
    system: SecondOrderSystem, M: sp.csr_array, D: sp.csr_array, K: sp.csr_array
) -> Float[np.ndarray, " n"]:
    """Of a system with no constraints, and its `host_matrices`. A structure's serve if they fit."""
    signs = np.where(inertias(M, K) < 0, -1.0, 1.0)
    if isinstance(system.D, ModalDamping):  # which is defined by M and K as they are
        return signs
    rounding = structure_rounding(system.M.dtype)
    if (signs > 0).all() and all(symmetric_beside(M, (M, D, K), system.digits)):
        return signs
    weights = signs if system.structure is None else system.structure.scales
    units = mass_units(M, K, weights)
    if all(is_nearly_symmetric(scaled_matrix(A, weights, units), rounding) for A in (M, D, K)):
        return weights
    return signs * _symmetrising_weights(M, D, K, rounding)


def _symmetrising_weights(
    M: sp.csr_array, D: sp.csr_array, K: sp.csr_array, rounding: float
) -> np.ndarray:
    """Weights of the equations that make |Aᵢⱼ| and |Aⱼᵢ| alike, as far as weights can.

    A one-sided projection is stable for a passive structure only in its symmetric form. M settles
    the weights of the DOFs that it couples, K those between M's groups, and D the rest.
    """
    n = len(M.diagonal())
    weights, groups, steepest = np.ones(n), np.arange(n), 0.0
    for A in (M, K, D):
        pairs = sp.triu(abs(A.multiply(A.T)), 1).tocoo()
        diagonal = np.abs(A.diagonal())
        strength = pairs.data / (pairs.data + diagonal[pairs.row] * diagonal[pairs.col])
        links = (strength > rounding) & (groups[pairs.row] != groups[pairs.col])
        if not links.any():
            continue
        i, j, strength = pairs.row[links], pairs.col[links], strength[links]
        ratios = np.abs(A[j, i] / A[i, j])
        steepest = max(steepest, np.abs(np.log(ratios)).max())
        members = sp.csr_array((np.ones(n), (np.arange(n), groups)))
        incidence = members[i] - members[j]
        laplacian = incidence.T @ sp.diags_array(strength) @ incidence
        labels = connected_components(laplacian, directed=False)[1]
        if np.abs(np.log(ratios * weights[j] / weights[i])).max() > rounding:
            grounded = np.zeros(len(labels))
            grounded[np.unique(labels, return_index=True)[1]] = 1.0
            factors = factorise(laplacian + sp.diags_array(grounded))
            for _ in range(_REFINEMENTS):  # least squares in logarithms, refined down to rounding
                misfit = np.log(ratios * weights[j] / weights[i])
                logs = factors.solve(incidence.T @ (strength * misfit))[groups]
                # Weights that build up along the mesh undo transport, not units, and would
                # bury the response under rounding.
                if np.ptp(logs) > 2 * steepest + np.log(_SPARE_SPREAD):
                    break
                weights = weights * np.exp(logs)
        groups = labels[groups]
    return weights
