"""Models that finite-element programs wrote."""

import itertools
import shutil
import subprocess

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import jaxmor as jm
from jaxmor._jax.matrices import to_scipy

pytestmark = pytest.mark.slow

CORNERS = [(0, 0, 0), (2, 0, 0), (2, 2, 0), (0, 2, 0), (0, 0, 2), (2, 0, 2), (2, 2, 2), (0, 2, 2)]
EDGES = [(0, 1), (1, 2), (2, 3), (3, 0), (4, 5), (5, 6), (6, 7), (7, 4)]
EDGES += [(0, 4), (1, 5), (2, 6), (3, 7)]
BRICK = np.array(CORNERS + [np.add(CORNERS[a], CORNERS[b]) // 2 for a, b in EDGES])
SHAPES = {"C3D20R": BRICK, "C3D8I": BRICK[:8], "S4": BRICK[:4]}


def deck(element, cells, free, solver):
    """A steel bar or strip of 0.4 m."""
    nodes, lines, shell = {}, [], element == "S4"
    for number, cell in enumerate(itertools.product(*map(range, cells)), 1):
        places = map(tuple, SHAPES[element] + 2 * np.array(cell))
        entries = [number, *(nodes.setdefault(place, len(nodes) + 1) for place in places)]
        lines += [",".join(map(str, entries[:16])) + "," * (len(entries) > 16)]
        lines += [",".join(map(str, entries[16:]))] * (len(entries) > 16)
    steps = np.array([0.4, 0.06, 0.02]) / 2 / cells
    held = [f"{number},1,{6 if shell else 3}" for place, number in nodes.items() if not place[0]]
    return "\n".join(
        [
            "*NODE",
            *(f"{k}," + ",".join(f"{x:.10g}" for x in steps * place) for place, k in nodes.items()),
            f"*ELEMENT,TYPE={element},ELSET=ALL",
            *lines,
            *([] if free else ["*BOUNDARY", *held]),
            "*MATERIAL,NAME=STEEL\n*ELASTIC\n2.1e11,0.3\n*DENSITY\n7850",
            f"*{'SHELL' if shell else 'SOLID'} SECTION,ELSET=ALL,MATERIAL=STEEL"
            + "\n0.004" * shell,
            f"*STEP\n*FREQUENCY{solver}\n10\n*END STEP\n",
        ]
    )


def export(folder, *mesh):
    """M, K and CalculiX's own frequencies in hertz."""
    for name, solver in (("modes", ""), ("matrices", ",SOLVER=MATRIXSTORAGE")):
        (folder / f"{name}.inp").write_text(deck(*mesh, solver))
        subprocess.run(["ccx", name], cwd=folder, check=True, capture_output=True)

    def read(ending):
        rows, columns, values = np.loadtxt(folder / f"matrices.{ending}").T
        upper = sp.coo_array((values, (rows.astype(int) - 1, columns.astype(int) - 1)))
        return sp.csr_array(upper + sp.triu(upper, 1).T)

    table = [line.split() for line in (folder / "modes.dat").read_text().splitlines()]
    hertz = [float(row[3]) for row in table if len(row) == 5 and row[0].isdigit()]
    return read("mas"), read("sti"), np.array(hertz[:10])


def assert_same_response(system, model, hertz):
    """Below, at and between the resonances."""
    points = 2j * np.pi * np.r_[hertz[0] / 3, hertz, (hertz[1:] + hertz[:-1]) / 2]
    M, D, K = map(to_scipy, (system.M, system.D, system.K))
    B, C = np.array(system.B), np.array(system.C)
    direct = np.array([C @ splu(sp.csc_array(s * s * M + s * D + K)).solve(B) for s in points])
    misses = np.linalg.norm(jm.transfer_function(model, points) - direct, axis=(1, 2))
    np.testing.assert_array_less(misses, 2e-3 * np.linalg.norm(direct, axis=(1, 2)))


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX's ccx is not installed")
@pytest.mark.parametrize(
    ("element", "cells", "free"),
    [("C3D20R", (12, 3, 2), True), ("C3D8I", (4, 1, 1), False), ("S4", (8, 2, 1), False)],
)
def test_calculix_exports_keep_its_frequencies(tmp_path, element, cells, free):
    M, K, hertz = export(tmp_path, element, cells, free)
    hertz, rate = hertz[6 * free :][:3], 2 * np.pi * hertz[6 * free]
    load = np.random.default_rng(0).normal(size=M.shape[0])
    load = load if element == "C3D20R" else M @ load + 1e-6 * M.max() * load
    system = jm.SecondOrderSystem(M, 0.02 * rate * M + 0.004 / rate * K, K, load, load)
    solver = None if element == "C3D8I" else jm.Krylov(tol=1e-5, progress=False)
    method = jm.Homogeneous(tol=1e-6, formula="fv")
    result = jm.reduce(system, method, solver=solver)
    assert result.kept == 6 * free
    found = abs(np.asarray(result.model.poles())) / (2 * np.pi)
    np.testing.assert_allclose(found[abs(found[:, None] - hertz).argmin(axis=0)], hertz, 1e-4)
    assert_same_response(system, result.model, hertz)


@pytest.mark.parametrize(
    ("folder", "names", "hertz"),
    [
        ("abaqus_block", {}, [489.296, 489.855, 697.543]),
        (
            "ansys_rotor",
            {k: f"rotorAnsys{v}MatrixSparse.txt" for k, v in (("M", "Mass"), ("K", "Stiffness"))},
            [104.637, 187.824],
        ),
    ],
)
def test_free_exports_of_abaqus_and_ansys(data, folder, names, hertz):
    options = {"damping_ratios": {hertz[0]: 0.02, 5 * hertz[0]: 0.02}, "inputs": 1, "outputs": 1}
    system = jm.load(data / "exports" / folder, quiet=True, **options, **names)
    result = jm.reduce(system, jm.Homogeneous(tol=1e-6, formula="fv"), solver=jm.Krylov())
    assert result.kept == 6
    assert_same_response(system, result.model, np.array(hertz))


def test_the_shaft_needs_no_condensing(data):
    shaft = jm.load(data / "shaft.mat", inputs=19, outputs=[19, 101], rayleigh=(1, 3e-4))
    result = jm.reduce(shaft, jm.Homogeneous(12, formula="fv"))
    assert result.errors.input < 2e-5 * result.norms.input
    assert_same_response(shaft, result.model, np.array([8.96, 56.6]))
