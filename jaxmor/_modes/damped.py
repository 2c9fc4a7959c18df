"""The modes of a model that is no symmetric structure, from its poles.

The eigenvalues of M and K alone may then be complex. They miss what a rotor's spin does, and in a
reduced model they depend on how the state was put into second-order form. The poles do not.
"""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Complex

from .._dynamics.modal_matrix import with_damping_matrix
from .._errors import ModelError
from .._jax import concrete
from .._jax.matrices import to_device, to_scipy
from .._sparse.lu import factorise
from .._structure.eliminate import eliminated
from .._structure.rigid import slowest_modes
from .._structure.slow_group import slow_group
from .._systems.second_order import SecondOrderSystem
from .._systems.structure import SlowGroup
from .result import Modes
from .wanted import Wanted

_MOST_DOFS = 2000  # the dense search for all poles grows with their cube
_BELOW_ELASTIC = 4  # a complex pole within half the first elastic frequency is a rigid-body mode's
_NUDGE = 1e-14  # of a row's terms: just above rounding, so that the pencil at a pole has factors
_INVERSE_ITERATIONS = 3  # one nearly suffices at a known pole, and the others are cheap
_TINY = 1e-150  # in the place of a zero mass, to divide by


def damped_modes(system: SecondOrderSystem, wanted: Wanted) -> Modes:
    """For a system whose values are known. A pair of poles is one mode, and so is a real pole."""
    if system.order > _MOST_DOFS:
        raise ModelError(
            f"For more than {_MOST_DOFS} degrees of freedom, modes need M, D and K symmetric, "
            "M positive semidefinite, and K positive definite where there is no mass. Reduce the "
            "model and ask for the modes of that. For a rotor's at rest, leave out its speed."
        )
    free, constraints, _ = eliminated(concrete(system) or system, free_vibration=True)
    poles, known = system.poles(), with_damping_matrix(free)
    M, D, K = (sp.csr_array(to_scipy(A), dtype=float) for A in (known.M, known.D, known.K))
    values, rigid = np.asarray(concrete(poles)), slow_group(known).rigid
    order = np.argsort(abs(values), kind="stable")
    listed = np.isfinite(values[order]) & (np.imag(values[order]) >= 0)
    shapes = np.zeros((known.order, 0))
    if rigid:
        # Each has two poles. Damping may move the second along the real axis, even past others.
        found, slowest = (
            slowest_modes(M, K, SlowGroup.of_rigid(rigid), known.digits),
            values[order[: 2 * rigid]],
        )
        listed[: 2 * rigid] &= (np.imag(slowest) != 0) & (
            abs(slowest) ** 2 > found.elastic / _BELOW_ELASTIC
        )
        shapes = found.right
    order = order[listed]
    chosen = wanted.choose(np.append(np.zeros(rigid), abs(values[order]) / (2 * np.pi)))
    shapes, order = shapes[:, chosen[chosen < rigid]], order[chosen[chosen >= rigid] - rigid]
    zeros, random = jnp.zeros(shapes.shape[1], system.M.dtype), np.random.default_rng(0)
    shapes = np.column_stack([shapes, *(_shape(M, D, K, s, random) for s in values[order])])
    shapes = shapes / shapes[abs(shapes).argmax(axis=0), np.arange(len(chosen))]
    shapes /= np.sqrt(abs(np.sum(shapes.conj() * (M @ shapes), axis=0))).clip(_TINY)
    shapes = shapes if constraints is None else constraints.T @ shapes
    sizes = abs(poles[order])
    ratios = -poles[order].real / jnp.where(sizes > 0, sizes, 1)
    hertz, ratios = (jnp.append(zeros, each) for each in (sizes / (2 * np.pi), ratios))
    return Modes(hertz, to_device(shapes.astype(poles.dtype)), ratios, None, None)


def _shape(
    M: sp.csr_array, D: sp.csr_array, K: sp.csr_array, pole: complex, random: np.random.Generator
) -> Complex[np.ndarray, " n"]:
    """By inverse iteration. Each copy of a repeated pole has its own start, and so shape."""
    s = complex(pole)
    sizes = (abs(s) ** 2 * abs(M) + abs(s) * abs(D) + abs(K)).sum(axis=1)
    nudge = sp.diags_array(np.where(sizes > 0, _NUDGE * sizes, 1))  # empty rows are held
    factors = factorise(s * s * M + s * D + K + nudge)
    shape = random.standard_normal(len(sizes)).astype(complex)
    for _ in range(_INVERSE_ITERATIONS):
        shape = factors.solve((2 * s * M + D) @ shape if s else M @ shape)
        shape /= abs(shape).max() or 1
    return shape
