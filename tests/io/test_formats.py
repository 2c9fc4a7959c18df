"""The finite-element programs' own formats."""

import importlib.util
import io
import shutil
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._io.formats.detect import read_file

from . import exports as ex
from .exports import ROWS, UNIT, K, M, assert_found, found, write

LABELS = ("7:1", "7:3", "12:2", "105:6")
GENERAL = K + np.diag([1.0, 0, 2], 1)
LOSSY = K + 1j * np.diag([1.0, 0, 2, 0])
SHUFFLED = [2, 0, 3, 1]


def market_vector(nodes):
    header = f"%%MatrixMarket matrix array integer general\n{len(nodes)} 1\n"
    return header + "".join(f"{node}\n" for node in nodes)


def hertz(matrices, shift=1e3):
    inverses = la.eigh(matrices["M"], matrices["K"] + shift * matrices["M"], eigvals_only=True)
    return np.sqrt(abs(1 / inverses[::-1][:9] - shift)) / (2 * np.pi)


FOLDERS = {
    "CalculiX": {
        "plate_a.sti": ex.calculix(K),
        "plate_a.mas": ex.calculix(M),
        "plate_a.dof": ex.dof(ROWS),
        "plate_a.dat": "",
    },
    "HBMAT": {
        "KMatrix.matrix": ex.boeing(K, loads=True),
        "KMatrix.mapping": ex.mapping(ROWS),
        "MMatrix.matrix": ex.boeing(M, loads=True),
        "file.full": b"never opened",
    },
    "HBMAT in two orders": {
        "stiff.txt": ex.boeing(K),
        "stiff.mapping": ex.mapping(ROWS),
        "mass.txt": ex.boeing(M[SHUFFLED][:, SHUFFLED]),
        "mass.mapping": ex.mapping([ROWS[i] for i in SHUFFLED]),
    },
    "substructure": {"part.mtx": ex.substructure({"STIFFNESS": K, "MASS": M})},
    "Abaqus": {"jobSTIF1.mtx": ex.abaqus(np.tril(K), ROWS), "jobMASS1.mtx": ex.abaqus(M, ROWS)},
    "OUTPUT4 with a list of rows": {
        "job.op4": ex.output4("KGG", K) + ex.output4("MGG", M),
        "job.dof": ex.dof(ROWS),
        "job.pch": "$TITLE   = RESULTS\n$DISPLACEMENTS\n",
    },
} | {
    f"DMIG, {style}": {"job.pch": ex.dmig("KAAX", K, ROWS, style) + ex.dmig("MAAX", M, ROWS, style)}
    for style in ("small", "large", "free", "large free")
}


@pytest.mark.parametrize("program", FOLDERS)
def test_a_solver_s_folder(tmp_path, program):
    model = found(write(tmp_path, FOLDERS[program]), inputs=[(12, 2), "7:3"], outputs=3)
    assert_found(model, K=K, M=M, B=UNIT[:, [2, 1]], C=UNIT[3:])
    assert model["labels"].numbering.names == LABELS


def test_one_calculix_job_of_two_keeps_its_own_order(tmp_path):
    other = {"b.sti": ex.calculix(2 * K), "b.mas": ex.calculix(3 * M), "b.dof": ex.dof(ROWS[::-1])}
    write(tmp_path, FOLDERS["CalculiX"] | other)
    with pytest.raises(jm.FileError, match="b.sti, plate_a.sti could each be K"):
        found(tmp_path)
    model = found(tmp_path / "b.sti", inputs=[0, (7, 1)])
    assert_found(model, K=2 * K, M=3 * M, B=UNIT[:, [0, 3]])


def test_a_shell_s_node_is_the_mean_of_its_faces(tmp_path):
    rows = [(6, 1), (6, 3), (6, 1), (6, 3)]
    write(tmp_path, FOLDERS["CalculiX"] | {"plate_a.dof": ex.dof(rows)})
    with pytest.raises(jm.ArgumentError, match="has the rows .1, 3.*its .inp"):
        found(tmp_path, inputs="6:3")
    deck = "*ELEMENT,TYPE=S3\n1,6,7,8\n*STEP\n*FREQUENCY,SOLVER=MATRIXSTORAGE\n*END STEP\n"
    model = found(write(tmp_path, {"plate_a.inp": deck}), inputs="6:3")
    assert_found(model, K=K, B=[[0], [0.5], [0], [0.5]])


def test_matrices_that_list_different_dofs(tmp_path):
    rows, lumped = [(3, 0), *ROWS[1:3]], np.diag([6.0, 7, 8])
    cards = ex.dmig("KAAX", K, ROWS) + ex.dmig("BAAX", 0 * K, ROWS) + ex.dmig("MAAX", lumped, rows)
    write(tmp_path, {"a.pch": cards})
    model = found(tmp_path)
    assert_found(model, K=la.block_diag(0, K), M=np.diag([6, 0, 7, 8, 0]))
    assert model["labels"].numbering.names == ("3:0", *LABELS)
    files = {"K.rsa": ex.boeing(K), "M.rsa": ex.boeing(lumped), "K.dof": ex.dof(ROWS)}
    model = found(write(tmp_path, files | {"M.dof": ex.dof(rows)}))
    assert_found(model, K=la.block_diag(K, 0), M=np.diag([0, 7, 8, 0, 6]))


def test_ansys_s_mapping_vector(tmp_path):
    files = {f"rotor{k}MatrixSparse.txt": ex.market(np.eye(6)) for k in ("Stiffness", "Mass")}
    write(tmp_path, files | {"rotorDofMappingVector.txt": market_vector([31, 4])})
    assert_found(found(tmp_path, inputs="4:2"), B=np.eye(6)[:, 4:5])
    # With supports it lists more nodes than have rows, and does not say which.
    write(tmp_path, {"rotorDofMappingVector.txt": market_vector([31, 4, 5])})
    with pytest.raises(jm.ArgumentError, match="do not give their rows' nodes"):
        found(tmp_path, inputs="4:2")


@pytest.mark.parametrize("layout", ["dense", "packed", "bigmat"])
@pytest.mark.parametrize(("order", "word"), [(None, 4), ("<", 4), (">", 4), ("<", 8), (">", 8)])
@pytest.mark.parametrize("single", [False, True])
def test_output4(tmp_path, layout, order, word, single):
    matrices = {"KAA": GENERAL, "Z": LOSSY, "PHI": K[:, :3] * [1, 0, 1], "BAA": 0 * K}
    parts = [ex.output4(name, A, layout, order, word, single) for name, A in matrices.items()]
    read = read_file(write(tmp_path, {"job.f11": b"".join(parts)}) / "job.f11")
    assert_found({name: A.toarray() for name, A in read.items()}, **matrices)


def test_nastran_s_b_is_damping_and_a_name_may_come_twice(tmp_path):
    content = b"".join(ex.output4(name, A) for name, A in (("KHH", K), ("MHH", M), ("BHH", K / 4)))
    assert_found(found(write(tmp_path, {"a.op4": content})), K=K, M=M, D=K / 4)
    write(tmp_path, {"a.op4": content + ex.output4("KHH", 2 * K)})
    with pytest.raises(jm.FileError, match="could each be K"):
        found(tmp_path)
    assert_found(found(tmp_path, K="a.op4:KHH#2"), K=2 * K)


@pytest.mark.parametrize("style", ["small", "large", "free"])
def test_unsymmetric_and_complex_dmig(tmp_path, style):
    text = "$ a comment\nGRID,7\n" + ex.dmig("A", GENERAL, ROWS, style, form=1)
    text += ex.dmig("Z", LOSSY, ROWS, style) + ex.dmig("VAX", K, ROWS, style, form=9)
    read = read_file(write(tmp_path, {"a.bdf": text.lower()}) / "a.bdf")
    assert read.pop("VAX") is None
    assert_found({name: A.matrix.toarray() for name, A in read.items()}, A=GENERAL, Z=LOSSY)


def test_dmig_as_people_type_it(tmp_path):
    text = (
        "DMIG\tSTIF\t0\t6\t1\n"
        "DMIG    STIF    27      1               27      1       3.+5            +A\n"
        "+A      28              -.25-1  $ a scalar point\n"
        "DMIG,STIF,28,,,28,,1.D2,,+B\n+B,29,2,4.,,30,1,5.\n"
        "DMIG,STIF,29,2,,29,2,6.\n,30,1,7.\n"
        "DMIG,P,0,1,3,0,1\nDMIG,P,1,1,,1,1,2.,90.\nCELAS2,1,5.,27,1\nENDDATA\nDMIG,X,1\n"
    )
    read = read_file(write(tmp_path, {"a.dat": text}) / "a.dat")
    assert "CELAS2" in read["STIF"].caveat
    expected = [[3e5, -0.025, 0, 0], [-0.025, 100, 4, 5], [0, 4, 6, 7], [0, 5, 7, 0]]
    np.testing.assert_array_equal(read["STIF"].matrix.toarray(), expected)
    np.testing.assert_allclose(read["P"].matrix.data, [2j])


@pytest.mark.parametrize(
    ("A", "kind"),
    [(K, "RSA"), (GENERAL, "rua"), (K[:3], "RRA"), (LOSSY, "CSA"), (GENERAL - GENERAL.T, "RZA")],
)
@pytest.mark.parametrize(("width", "count"), [(14, 1), (2, 5)])
def test_harwell_boeing(tmp_path, A, kind, width, count):
    text = ex.boeing(A, kind.upper(), width, count).replace(kind.upper(), kind)
    assert_found({"A": read_file(write(tmp_path, {"a": text}) / "a")[""].toarray()}, A=A)


def test_harwell_boeing_as_scipy_writes_it(tmp_path):
    file = io.StringIO()
    scipy.io.hb_write(file, sp.csc_array(GENERAL / 7))
    assert_found(found(write(tmp_path, {"K.rua": file.getvalue()}), M=None), K=GENERAL / 7)


def test_substructures_with_modes_or_no_symmetry(tmp_path):
    larger = {"STIFFNESS": la.block_diag(K, 9), "MASS": la.block_diag(M, 1)}
    model = found(write(tmp_path, {"a.mtx": ex.substructure(larger)}), inputs="105:6")
    assert_found(model, K=larger["STIFFNESS"], M=larger["MASS"], B=np.eye(5)[:, 3:4])
    whole = ex.substructure({"STIFFNESS": GENERAL, "MASS": M, "VISCOUS DAMPING": K}, True)
    assert_found(found(write(tmp_path, {"a.mtx": whole})), K=GENERAL, M=M, D=K)


def test_spconvert_dumps_and_untidy_matrix_market(tmp_path):
    files = {
        "K.mtx": ex.triplets(K).replace(" ", "\t", 3) + "4 4 0\n",
        "M.mtx": ex.market(M.astype(int), "unsigned-integer general").replace("1 1 ", "1\t1  "),
        "B.mtx": "2 1 1.5\n4 1 0\n",
        "C.mtx": "1 3 2.5\n1 4 0\n",
    }
    assert_found(found(write(tmp_path, files)), K=K, M=M, B=1.5 * UNIT[:, 1:2], C=2.5 * UNIT[2:3])


def without_last(text, lines=1):
    return b"".join(text.splitlines(keepends=True)[:-lines])


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.sti": without_last(ex.calculix(K).encode())}, "truncated"),
        ({"a.sti": ex.calculix(K[:3, :3]), "a.dof": ex.dof(ROWS)}, "3 rows, and a.dof lists 4"),
        ({"a.sti": ex.calculix(K), "a.dof": "7.1\n7\n"}, "a.dof: line 2"),
        ({"K.rsa": ex.boeing(K), "K.mapping": ex.mapping(ROWS).replace(" 3 ", " 9 ")}, "line 4"),
        ({"K.rsa": without_last(ex.boeing(K).encode())}, "truncated"),
        ({"K.rsa": ex.boeing(K, "RUA").replace("RUA", "RSA")}, "entries in both"),
        ({"K.rsa": ex.boeing(K, "PSA")}, "pattern with no values"),
        ({"K.rsa": ex.boeing(K, "RSE")}, "element matrices"),
        ({"a.op4": without_last(ex.output4("KAA", K), 2)}, "KAA has no end"),
        (
            {"a.pch": ex.dmig("K", K, ROWS, form=1).replace(" 1 ", " 6 ", 1)},
            "entries in both.*the form 1",
        ),
        ({"a.pch": ex.dmig("K", K, ROWS).rstrip()[:-1]}, "middle of a term"),
        ({"a.pch": ex.dmig("K", K, ROWS) * 2}, "a second K"),
        ({"a.pch": "DMIG,K,1,1,,1,1,2.\n"}, "no header card"),
        ({"a.pch": "DMIG,K,0,6,1\nDMIG,K,1,1,,1,1,2.,1,2,3.\n"}, "four fields"),
        ({"K.mtx": ex.substructure({"STIFFNESS": K[:3, :3]})}, "no matrix of its 4 degrees"),
        ({"K.mtx": ex.substructure({"STIFFNESS": K}) * 2}, "for 2 elements"),
        (
            {"K.mtx": ex.triplets(np.tril(K))[:-9], "M.mtx": ex.triplets(np.tril(K))},
            "seems truncated",
        ),
    ],
)
def test_damage_is_named(tmp_path, files, message):
    with pytest.raises(jm.FileError, match=message):
        found(write(tmp_path, files))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.mat", b"Octave-1-L\0\1\0\0\0K", "Octave's own binary.*save -v7"),
        ("a.mat", b"\x89HDF\r\n\x1a\n" + bytes(50), "HDF5.*save -v7"),
        ("a.mat", "# Created by Octave 7\n# name: K\n1 2\n3 4\n", "Octave's own text.*save -v7"),
        ("a.rst", struct.pack("<iIi", 100, 2**31, 12), "Ansys's binary files"),
        ("a.matrix", struct.pack("<i", 80) + b"title", "HBMAT"),
        ("a.f12", struct.pack("<3i", 4, 3, 4), "OUTPUT2"),
        ("a.sim", b"\0\1", "Abaqus's databases"),
        ("a.mph", b"PK\3\4", "mphmatrix"),
        ("a.inp", "*NODE,NSET=A\n1,0,0,0\n*ELEMENT\n1,1,2\n", "input deck"),
        ("a.bdf", "SOL 103\nCEND\nBEGIN BULK\n", "no DMIG cards"),
    ],
)
def test_other_formats_are_named_and_not_called_corrupt(tmp_path, name, content, message):
    with pytest.raises(jm.FileError, match=message) as caught:
        read_file(write(tmp_path, {name: content}) / name)
    assert "corrupt" not in str(caught.value).removeprefix(f"Cannot read {tmp_path}")


def test_full_says_what_it_needs_or_that_it_is_cut(tmp_path):
    with pytest.raises(jm.FileError, match=r"jaxmor\[ansys\]|truncated"):
        found(write(tmp_path, {"file.full": struct.pack("<iIi", 100, 2**31, 4) + bytes(99)}))


@pytest.mark.slow
def test_the_full_file_that_ansys_mapdl_reader_ships(tmp_path):
    pytest.importorskip("ansys.mapdl.reader")
    path = Path(importlib.util.find_spec("ansys.mapdl.reader").origin).parent / "examples/file.full"
    model = found(path)
    assert (model["labels"].numbering.size, len(model["K"])) == (963, 900)
    np.testing.assert_allclose(hertz(model)[0], 1283.20, atol=0.005)
    # The same file, with the list of degrees of freedom of a plane beam, and with TEMP for UX.
    content = path.read_bytes()
    at = content.index(struct.pack("<3i", 1, 2, 3), 800)
    for listed, directions in (((1, 2, 6), "126"), ((20, 2, 3), "023")):
        changed = content[:at] + struct.pack("<3i", *listed) + content[at + 12 :]
        names = found(write(tmp_path, {"file.full": changed}))["labels"].numbering.names
        assert "".join(name[-1] for name in names[:3]) == directions
    rng = np.random.default_rng(0)
    for _ in range(5):
        content, at = bytearray(path.read_bytes()), rng.integers(400, 9000)
        content[at : at + 4000] = rng.bytes(4000)
        with pytest.raises((jm.FileError, jm.TooLargeError)):
            found(write(tmp_path, {"file.full": bytes(content)}))


@pytest.mark.parametrize(
    ("name", "rigid", "expected"),
    [
        ("abaqus_block", 6, [489.296, 489.855, 697.543]),
        ("ansys_rotor", 6, [104.637, 104.637, 187.824]),
        ("test_case.pch1", 2, [21.14057, 21.35569, 128.7332]),
        ("inboard_mk.op4", 6, [47.9267, 47.9859, 53.2736]),
    ],
)
def test_exports_of_the_programs_themselves(data, name, rigid, expected):
    frequencies = hertz(found(data / "exports" / name))
    assert frequencies[:rigid].max() < 0.01
    np.testing.assert_allclose(frequencies[rigid : rigid + 3], expected, 2e-6)


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX's ccx is not installed")
def test_a_shell_bends_as_in_calculix_itself(tmp_path):
    nodes = "".join(f"{i + 1},{i // 2 * 0.1:g},{i % 2 * 0.1},0\n" for i in range(10))
    cells = "".join(f"{i},{i},{i + 2},{i + 3},{i + 1}\n" for i in range(1, 8, 2))
    mesh = (
        f"*NODE,NSET=N\n{nodes}*ELEMENT,TYPE=S4,ELSET=E\n{cells}*BOUNDARY\n1,1,6\n2,1,6\n"
        "*MATERIAL,NAME=S\n*ELASTIC\n2.1e11,0.3\n*DENSITY\n7850\n"
        "*SHELL SECTION,ELSET=E,MATERIAL=S\n0.01\n*STEP\n"
    )
    steps = {
        "job": "*FREQUENCY,SOLVER=MATRIXSTORAGE\n",
        "static": "*STATIC\n*CLOAD\n9,3,1.\n*NODE PRINT,NSET=N\nU\n",
    }
    for name, step in steps.items():
        write(tmp_path, {f"{name}.inp": f"{mesh}{step}*END STEP\n"})
        subprocess.run(["ccx", name], cwd=tmp_path, check=True, capture_output=True)
    model = found(tmp_path, inputs="9:3", outputs="10:3")
    deflection = float((tmp_path / "static.dat").read_text().split()[-1])
    np.testing.assert_allclose(model["C"] @ la.solve(model["K"], model["B"]), deflection, 1e-5)
