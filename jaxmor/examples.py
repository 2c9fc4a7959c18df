"""Generated models, all sparse and in JAX's precision.

T is the tridiagonal (-1, 2, -1) and eᵢ a unit vector.
"""

import itertools

import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from ._errors import ArgumentError
from ._jax import require_count, require_memory
from ._jax.matrices import MatrixLike
from ._systems.affine import Affine
from ._systems.labels import named
from ._systems.modal_damping import ModalDamping
from ._systems.parametric import ParametricSystem
from ._systems.second_order import SecondOrderSystem

__all__ = ["block", "cantilever", "chain", "membrane", "parametric_block", "triple_chain"]

_SIDES = 1.0, 0.23, 0.1  # of the block
_YOUNG, _POISSON, _DENSITY = 210e9, 0.3, 7850.0  # steel, in SI units
_BYTES_PER_NODE = 2e4  # a node has 243 entries in K, of which assembly holds several copies


def chain(n: int) -> SecondOrderSystem:
    """n masses in a row: M = I, D = K = T, B = Cᵀ = X0 = eₙ and V0 = e₁.

    The second example of Przybilla, Pontes Duff and Benner, with unit parameters.

    Args:
        n: The number of masses.

    Returns:
        A sparse system of n degrees of freedom.

    Raises:
        ArgumentError: If `n` is no whole number of at least 1.
    """
    n = require_count("n", n)
    T, last = _second_difference(n), _unit(n, -1)
    return _system(sp.eye_array(n), T, T, last, last, X0=last, V0=_unit(n, 0))


def triple_chain(g: int) -> SecondOrderSystem:
    """Three chains of g masses on one common mass, n = 3g + 1; lightly and not modally damped.

    The chains have masses 1, 2, 3 and springs 10, 20, 1; the common mass is 10, on a spring of 50.
    D = 0.002 (M + K), plus dampers of viscosity 5 at the masses 0, g - 1 and 2g. The input pushes
    every mass, the output sums all positions, X0 = eₙ and V0 = e₁.

    Args:
        g: The masses in each chain.

    Returns:
        A sparse system of 3g + 1 degrees of freedom.

    Raises:
        ArgumentError: If `g` is no whole number of at least 1.
    """
    g = require_count("g", g)
    n, springs = 3 * g + 1, np.array([10.0, 20.0, 1.0])
    chains = sp.kron(sp.diags_array(springs), _second_difference(g))
    links = sp.csr_array(np.kron(-springs, _unit(g, -1))[None])
    K = sp.block_array([[chains, links.T], [links, sp.csr_array([[50 + springs.sum()]])]])
    M = sp.diags_array(np.append(np.repeat([1.0, 2.0, 3.0], g), 10.0))
    dampers = np.zeros(n)
    dampers[[0, g - 1, 2 * g]] = 5.0
    D = 0.002 * (M + K) + sp.diags_array(dampers)
    return _system(M, D, K, np.ones(n), np.ones(n), X0=_unit(n, -1), V0=_unit(n, 0))


def membrane(g: int) -> SecondOrderSystem:
    """An anisotropic membrane on a g by g grid in the unit square, n = g².

    With h = 1/(g + 1): M = I, K = (T ⊗ I + 1.3 I ⊗ T)/h² and D = 0.1 M + 0.002 K. B, n·C, X0 and
    V0 are bumps exp(-distance²/0.005) at (0.3, 0.4), (0.7, 0.6), (0.5, 0.2) and (0.2, 0.8).

    Args:
        g: The grid points along each side.

    Returns:
        A sparse system of g² degrees of freedom.

    Raises:
        ArgumentError: If `g` is no whole number of at least 1.
    """
    g = require_count("g", g)
    T, eye, grid = _second_difference(g), sp.eye_array(g), np.arange(1, g + 1) / (g + 1)
    M = sp.eye_array(g * g)
    K = (sp.kron(T, eye, "csr") + 1.3 * sp.kron(eye, T, "csr")) * (g + 1) ** 2

    def bump(x: float, y: float) -> Float[np.ndarray, " n"]:
        return np.exp(-((grid[:, None] - x) ** 2 + (grid - y) ** 2) / 0.005).ravel()

    B, C = bump(0.3, 0.4), bump(0.7, 0.6) / g**2
    return _system(M, 0.1 * M + 0.002 * K, K, B, C, X0=bump(0.5, 0.2), V0=bump(0.2, 0.8))


def cantilever(elements: int) -> SecondOrderSystem:
    """A clamped steel Euler-Bernoulli beam in SI units: stiff, and badly scaled.

    It is 1 m long, 20 mm wide and 10 mm thick, with E = 210 GPa, 7850 kg/m³, a consistent mass
    matrix and D = 1 M + 1e-5 K. The degrees of freedom are each node's deflection and slope,
    n = 2·elements. The input is a force at the tip, the output the tip's deflection, and X0 the
    static deflection under 1 N. There is no V0.

    Args:
        elements: The number of equal beam elements.

    Returns:
        A sparse system of 2·elements degrees of freedom.

    Raises:
        ArgumentError: If `elements` is no whole number of at least 1.
    """
    elements = require_count("elements", elements)
    rigidity, density, h = _YOUNG * 0.02 * 0.01**3 / 12, _DENSITY * 0.02 * 0.01, 1 / elements
    lengths = np.outer([1, h, 1, h], [1, h, 1, h])
    stiffness = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    mass = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]

    def assemble(element: Float[np.ndarray, "4 4"]) -> sp.csr_array:
        dofs = 2 * np.arange(elements)[:, None] + np.arange(4)
        rows, columns = np.repeat(dofs, 4, axis=1).ravel(), np.tile(dofs, 4).ravel()
        return sp.csr_array((np.tile(element.ravel(), elements), (rows, columns)))[2:, 2:]

    K = assemble(rigidity / h**3 * lengths * stiffness)
    M = assemble(density * h / 420 * lengths * mass)
    x, tip = h * np.arange(1, elements + 1), _unit(2 * elements, -2)
    static = np.column_stack([x**2 * (3 - x) / 6, x * (2 - x) / 2]).ravel() / rigidity
    return _system(M, M + 1e-5 * K, K, tip, tip, X0=static)


def block(elements: int, *, free: bool = False, damping_ratio: float = 0.02) -> SecondOrderSystem:
    """A solid steel block in SI units, meshed with nearly cubic 8-node bricks.

    It measures 1 m by 0.23 m by 0.1 m along x, y and z, with E = 210 GPa, Poisson's ratio 0.3,
    7850 kg/m³ and a consistent mass matrix. The degrees of freedom are each node's x, y and z; the
    nodes run along z first and along x last. Clamped, its first frequency is about 84 Hz.

    The ports lie on the corners of the face x = 1: "a" at (y, z) = (0.23, 0.1), "b" at (0, 0) and
    "c" at (0, 0.1). The inputs are the forces "a:z", "b:y" and "c:x". The outputs are the
    displacements "a:z", "c:y" and "middle:z", halfway along the edge that ends at "c". X0 is a
    clamped beam's deflection under 1 N at its tip, and V0 a twist that grows to 0.1 rad/s there.

    Args:
        elements: The bricks along its length. Clamped, 10, 40, 86 and 148 give 180, 6,000, 54,180
            and 248,640 degrees of freedom.
        free: Whether to leave it unsupported, with six rigid-body modes. Else x = 0 is clamped.
        damping_ratio: That of every mode: D is a `ModalDamping`.

    Returns:
        A sparse system with three inputs and three outputs.

    Raises:
        ArgumentError: If `elements` is no whole number of at least 1, or `damping_ratio` is no
            valid ratio.
        TooLargeError: If the matrices cannot fit in memory.
    """
    elements, sides = require_count("elements", elements), _SIDES
    counts = _brick_counts(elements)
    nodes = [count + 1 for count in counts]
    memory = _BYTES_PER_NODE * np.prod(nodes, dtype=float)
    require_memory(memory, "Assembling the block", "Use fewer elements.")
    M, K = _bricks(counts, np.arange(elements))
    x, y, z = np.meshgrid(*map(np.linspace, (0, 0, 0), sides, nodes), indexing="ij")
    y, z, rigidity = y - sides[1] / 2, z - sides[2] / 2, _YOUNG * sides[1] * sides[2] ** 3 / 12
    bent = np.stack([-z * x * (2 - x) / 2, 0 * x, x**2 * (3 - x) / 6], axis=-1) / rigidity
    twisting = 0.1 * np.stack([0 * x, -z * x, y * x], axis=-1)
    points = {
        "a": (-1, -1, -1),
        "b": (-1, 0, 0),
        "c": (-1, 0, -1),
        "middle": (nodes[0] // 2, 0, -1),
    }
    inputs, outputs = ("a:z", "b:y", "c:x"), ("a:z", "c:y", "middle:z")
    moving = slice(0 if free else bent[0].size, None)

    def port(label: str) -> Float[np.ndarray, " n"]:
        point, direction = label.split(":")
        field = np.zeros_like(bent)
        field[*points[point], "xyz".index(direction)] = 1.0
        return field.ravel()[moving]

    B, C = (np.stack(list(map(port, labels))) for labels in (inputs, outputs))
    X0, V0, D = bent.ravel()[moving], twisting.ravel()[moving], ModalDamping(damping_ratio)
    system = _system(M[moving, moving], D, K[moving, moving], B.T, C, X0=X0, V0=V0)
    return named(system, inputs, outputs)


def parametric_block(
    elements: int, *, regions: int = 3, dampers: int = 3, damping_ratio: float | None = None
) -> ParametricSystem:
    """The clamped `block`, with the stiffness of its regions and some dampers as parameters.

    The first `regions` parameters multiply the stiffness of equal lengths of it, from the clamp
    on. The others are the viscosities, in N s/m, of dampers to the ground. Those are spaced evenly
    up to the free end, and each resists the mean motion of its cross-section along y and z.

    The input is 1 N spread over the free end, and the output that face's mean displacement, both
    in the direction (0, 0.6, 0.8). X0 and V0 are the beam's deflection and a velocity that
    grows as x², in that direction too, of 1 mm and 1 m/s at the end.

    Args:
        elements: The bricks along its length, as in `block`.
        regions: The number of stiffness regions.
        dampers: The number of dampers.
        damping_ratio: That of every mode. None is Rayleigh's damping, 4 M + 1e-5 K.

    Returns:
        A sparse family with `regions + dampers` parameters.

    Raises:
        ArgumentError: If a count is no whole number from 1 to `elements`.
        TooLargeError: If the matrices cannot fit in memory.
    """
    whole, counts = block(elements), _brick_counts(elements)
    if max(require_count("regions", regions), require_count("dampers", dampers)) > elements:
        raise ArgumentError(f"{elements} layers of bricks hold at most as many regions or dampers.")
    face = (counts[1] + 1) * (counts[2] + 1)
    parts = np.array_split(np.arange(elements), regions)
    terms = [_cast(_bricks(counts, layers)[1][3 * face :, 3 * face :]) for layers in parts]
    K = Affine(terms, lambda p: p[:regions])

    shares = np.outer(*(np.convolve(np.ones(count), [0.5, 0.5]) / count for count in counts[1:]))

    def mean(layer: int) -> sp.csr_array:
        """The rows that give a cross-section's mean motion along y and z."""
        nodes = sp.coo_array(np.kron(_unit(elements, layer), shares.ravel()).reshape(1, -1))
        return sp.csr_array(sp.kron(nodes, np.eye(3)[1:]))

    layers = [(index + 1) * elements // dampers - 1 for index in range(dampers)]
    E = Affine([_cast(mean(layer).T @ mean(layer)) for layer in layers], lambda p: p[regions:])
    D = E + 1e-5 * K + 4 * whole.M if damping_ratio is None else ModalDamping(damping_ratio, E)

    x, y, z = np.meshgrid(
        *(np.linspace(0, a, b + 1) for a, b in zip(_SIDES, counts, strict=True)), indexing="ij"
    )
    across, direction = 0.6 * (y - _SIDES[1] / 2) + 0.8 * (z - _SIDES[2] / 2), np.array([0.6, 0.8])

    def bent(deflection: np.ndarray, slope: np.ndarray) -> Float[np.ndarray, " n"]:
        field = np.stack([-across * slope, 0.6 * deflection, 0.8 * deflection], axis=-1)
        return field[1:].ravel()

    load = direction @ mean(-1)
    X0, V0 = 1e-3 * bent(x**2 * (3 - x) / 2, 1.5 * x * (2 - x)), bent(x**2, 2 * x)
    return ParametricSystem(whole.M, D, K, _cast(load), _cast(load), X0=_cast(X0), V0=_cast(V0))


def _system(*matrices: MatrixLike, **named: MatrixLike) -> SecondOrderSystem:
    return SecondOrderSystem(*map(_cast, matrices), **{k: _cast(A) for k, A in named.items()})


def _cast(matrix: MatrixLike) -> MatrixLike:
    """In JAX's own precision."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    return matrix if isinstance(matrix, ModalDamping) else matrix.astype(dtype, copy=False)


def _brick_counts(elements: int) -> list[int]:
    return [max(1, round(elements * side)) for side in _SIDES]


def _bricks(
    counts: list[int], layers: Int[np.ndarray, " layers"]
) -> tuple[sp.csr_array, sp.csr_array]:
    """M and K of these layers of the block, counted along x.

    On a regular grid each integral is a product of three along the edges.
    """

    def edge(axis: int, row_slope: bool, column_slope: bool) -> sp.csr_array:
        """The integrals of products of hat functions, or of their slopes."""
        count, slope, mean = counts[axis], np.array([-1.0, 1.0]), np.array([0.5, 0.5])
        h, bricks = _SIDES[axis] / count, np.arange(count) if axis else layers
        element = np.outer(*(slope / h if d else mean for d in (row_slope, column_slope))) * h
        if not (row_slope or column_slope):
            element = h / 6 * np.array([[2.0, 1.0], [1.0, 2.0]])
        ends = bricks[:, None] + np.arange(2)
        places = np.repeat(ends, 2, axis=1).ravel(), np.tile(ends, 2).ravel()
        return sp.csr_array((np.tile(element.ravel(), len(bricks)), places), 2 * (count + 1,))

    def integral(row: int | None, column: int | None) -> sp.csr_array:
        x, y, z = (edge(i, i == row, i == column) for i in range(3))
        return sp.csr_array(sp.kron(x, sp.kron(y, z, "csr"), "csr"))

    shear = _YOUNG / (2 + 2 * _POISSON)
    lame = 2 * shear * _POISSON / (1 - 2 * _POISSON)
    slopes = {pair: integral(*pair) for pair in itertools.product(range(3), repeat=2)}
    laplacian = slopes[0, 0] + slopes[1, 1] + slopes[2, 2]
    parts = (
        sp.kron(
            lame * slopes[i, j] + shear * (slopes[j, i] + (i == j) * laplacian),
            sp.coo_array(np.outer(_unit(3, i), _unit(3, j))),
            "csr",
        )
        for i, j in slopes
    )
    M = sp.kron(_DENSITY * integral(None, None), sp.eye_array(3), "csr")
    return sp.csr_array(M), sp.csr_array(sum(parts))


def _second_difference(n: int) -> sp.sparray:
    return 2 * sp.eye_array(n) - sp.eye_array(n, k=1) - sp.eye_array(n, k=-1)


def _unit(n: int, index: int) -> Float[np.ndarray, " n"]:
    vector = np.zeros(n)
    vector[index] = 1.0
    return vector
