"""Ports on the nodes of shells and beams, which CalculiX expands into bricks."""

import shutil
import subprocess

import numpy as np
import pytest
import scipy.linalg as la

import jaxmor as jm

from . import exports as ex
from .exports import found, write

STEP = "*STEP\n*FREQUENCY,SOLVER=MATRIXSTORAGE\n*END STEP\n"
SHELL = "*ELEMENT,TYPE=S4\n1,1,2,3,4\n"


def column(folder, rows, port, deck=None):
    unit = ex.calculix(np.eye(len(rows)))
    files = {"a.sti": unit, "a.mas": unit, "a.dof": ex.dof(rows)}
    write(folder, files | ({"a.inp": deck + STEP} if deck else {}))
    return found(folder, inputs=port)["B"].ravel().tolist()


def test_the_rows_alone(tmp_path):
    assert column(tmp_path, [(2, 1), (1, 1), (1, 1), (2, 1)], "2:1") == [1, 0, 0, 0]
    with pytest.raises(jm.ArgumentError, match="a support holds"):
        column(tmp_path, [(1, 1), (1, 3), (1, 1)], "1:3")


def test_what_the_deck_adds(tmp_path):
    rows = [(1, 1), (1, 1), (2, 1)]
    assert column(tmp_path, rows, "1:1", SHELL) == [0.5, 0.5, 0]
    assert column(tmp_path, rows, "1:1", SHELL + "*Element, type=MASS\n2, 1\n") == [1, 0, 0]
    write(tmp_path, {"Sets.nam": "*NSET,NSET=edge,GENERATE\n2,4\n"})
    with pytest.raises(jm.ArgumentError, match="a support holds"):
        column(tmp_path, rows, "2:1", SHELL + "*INCLUDE,INPUT=Sets.nam\n*BOUNDARY\nEdge,1,3\n")


@pytest.mark.parametrize(
    "deck",
    [
        None,
        SHELL + "*RIGID BODY,NSET=T\n",
        SHELL + "*INCLUDE,INPUT=a.inp\n",
        SHELL + "*EQUATION\n999999999\n",
    ],
)
def test_a_deck_that_leaves_doubt(tmp_path, deck):
    with pytest.raises(jm.ArgumentError, match="has the rows .0, 1.*B and C as matrices"):
        column(tmp_path, [(1, 1), (1, 1)], "1:1", deck)


def test_a_transform_turns_a_port_only_in_a_local_export(tmp_path):
    deck = SHELL + "*NSET,NSET=T\n1\n*TRANSFORM,NSET=T\n0,0,1,1,0,0\n"
    with pytest.warns(jm.JaxmorWarning, match="global direction 1.*GLOBAL=NO"):
        column(tmp_path, [(1, 1), (1, 1)], "1:1", deck)
    write(tmp_path, {"a.inp": deck + STEP.replace("STORAGE", "STORAGE,GLOBAL=NO")})
    found(tmp_path, inputs="1:1", said=(said := []))
    assert any("has its own directions" in line for line in said)


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX's ccx is not installed")
def test_an_axisymmetric_ring_moves_as_in_calculix_itself(tmp_path):
    mesh = (
        "*NODE\n1,2,0,0\n2,3,0,0\n3,3,1,0\n4,2,1,0\n*NSET,NSET=N\n4\n"
        "*ELEMENT,TYPE=CAX4,ELSET=E\n1,1,2,3,4\n*MATERIAL,NAME=S\n*ELASTIC\n7e4,0.33\n"
        "*DENSITY\n2.7e-9\n*SOLID SECTION,ELSET=E,MATERIAL=S\n*BOUNDARY\n1,1,2\n2,1,2\n"
    )
    static = "*STEP\n*STATIC\n*CLOAD\n4,1,1.\n*NODE PRINT,NSET=N\nU\n*END STEP\n"
    for name, step in {"job": STEP, "static": static}.items():
        write(tmp_path, {f"{name}.inp": mesh + step})
        subprocess.run(["ccx", name], cwd=tmp_path, check=True, capture_output=True)
    model = found(tmp_path, inputs="4:1", outputs="4:1")
    deflection = float((tmp_path / "static.dat").read_text().split()[-3])
    np.testing.assert_allclose(model["C"] @ la.solve(model["K"], model["B"]), deflection, 1e-3)
    (tmp_path / "job.inp").unlink()
    with pytest.raises(jm.ArgumentError, match="its .inp beside it"):
        found(tmp_path, inputs="4:1")
    assert found(tmp_path, outputs="4:1")["labels"].numbering is None


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX's ccx is not installed")
@pytest.mark.parametrize(
    ("cards", "node"),
    [
        ("*ELEMENT,TYPE=MASS,ELSET=P\n9,1\n*MASS,ELSET=P\n0.5\n", 1),
        ("*ELEMENT,TYPE=SPRING1,ELSET=P\n9,4\n*SPRING,ELSET=P\n3\n1.e4\n", 4),
        ("*EQUATION\n2\n2,1,1.,1,1,-1.\n", 1),
    ],
)
def test_a_loaded_node_moves_as_in_calculix_itself(tmp_path, cards, node):
    nodes = "".join(f"{i + 1},{i // 2 * 0.1:g},{i % 2 * 0.1},0\n" for i in range(10))
    cells = "".join(f"{i},{i},{i + 2},{i + 3},{i + 1}\n" for i in range(1, 8, 2))
    mesh = (
        f"*NODE\n{nodes}*NSET,NSET=N\n{node}\n*ELEMENT,TYPE=S4,ELSET=E\n{cells}{cards}"
        "*BOUNDARY\n9,1,6\n10,1,6\n*MATERIAL,NAME=S\n*ELASTIC\n2.1e11,0.3\n*DENSITY\n7850\n"
        "*SHELL SECTION,ELSET=E,MATERIAL=S\n0.01\n"
    )
    static = f"*STEP\n*STATIC\n*CLOAD\n{node},1,1.\n*NODE PRINT,NSET=N\nU\n*END STEP\n"
    for name, step in {"job": STEP, "static": static}.items():
        write(tmp_path, {f"{name}.inp": mesh + step})
        subprocess.run(["ccx", name], cwd=tmp_path, check=True, capture_output=True)
    model = found(tmp_path, inputs=[(node, 1)], outputs=[(node, 1)])
    deflection = float((tmp_path / "static.dat").read_text().split()[-3])
    np.testing.assert_allclose(model["C"] @ la.solve(model["K"], model["B"]), deflection, 1e-5)
