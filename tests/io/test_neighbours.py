"""What lies beside a model is never taken for part of it, nor passed over in silence."""

import gzip

import numpy as np
import pytest
import scipy.linalg as la

import jaxmor as jm
from jaxmor._systems.labels import labels_of

from . import exports as ex
from .exports import ROWS, UNIT, K, M, assert_found, found, write
from .test_guessing import GYRO, TIE, B, D, F, table

BASE = {"K.txt": table(K), "M.txt": table(M)}
CARDS = ex.dmig("KAAX", K, ROWS) + ex.dmig("MAAX", M, ROWS)


def from_variables(folder, variables, **options):
    np.savez(folder / "a.npz", **variables)
    return found(folder / "a.npz", **options)


@pytest.mark.parametrize(
    "others",
    [
        {"E": D, "Kc": 5e3, "Ec": 3e10},
        {"E": D, "Kc": K[1:, 1:], "Ec": D[1:, 1:]},
        {"D": D, "opt.Kc": K[1:, 1:], "opt.Ec": M[1:, 1:]},
        {"E": D, "M": np.diag(M), "N": 4},
        {"D": D, "C": UNIT, "B": B, "F": np.ones((1, 4))},
        {"E": D, "C": UNIT, "B": B, "F": np.ones((1, 4))},
    ],
)
def test_a_layout_does_not_take_other_files(tmp_path, others):
    assert_found(from_variables(tmp_path, {"K": K, "M": M} | others), K=K, M=M, D=D)


def test_comsol_s_mass_may_be_zero_and_a_bare_e_is_asked_about(tmp_path):
    assert_found(from_variables(tmp_path, {"s.K": K, "s.D": D, "s.E": 0 * M}), M=0 * M)
    with pytest.raises(jm.FileError, match="--matrix M=s.E"):
        from_variables(tmp_path, {"s.K": K, "s.E": D})


@pytest.mark.parametrize(
    ("name", "content"),
    [("M.out", table(M)), ("b.bdf", ex.dmig("MAAX", M, ROWS)), ("mass.xlsx", "PK")],
)
def test_a_mass_in_any_file(tmp_path, name, content):
    with pytest.raises(jm.FileError, match=f"no mass.*--matrix M={name}"):
        found(write(tmp_path, {"K.txt": table(K), name: content}))


@pytest.mark.parametrize(
    "names",
    [
        ("k.out", "m.out"),
        ("a_STIF2.txt", "a_MASS1.txt"),
        ("bcsstk01.txt", "bcsstm01.txt"),
        ("K.txt", "mass.csv"),
    ],
)
def test_a_mass_beside_the_one_file_given(tmp_path, names):
    write(tmp_path, dict(zip(names, (table(K), table(M)), strict=True)))
    with pytest.raises(jm.FileError, match="no mass matrix"):
        found(K=tmp_path / names[0])


def test_a_mass_among_the_variables(tmp_path):
    for others in ({"Ms": np.dstack([M, M])}, {"M": np.zeros((0, 0)), "Mg": M}):
        with pytest.raises(jm.FileError, match="no mass matrix.*Found.*M[sg] "):
            from_variables(tmp_path, {"K": K} | others)
    for name, mass in (("t", np.arange(4.0)), ("J", np.array([2.0, 0, 2, 1])), ("B", M)):
        with pytest.raises(jm.FileError, match=f"--matrix M={name}"):
            from_variables(tmp_path, {"K": K, name: mass}, inputs=1)
    assert_found(from_variables(tmp_path, {"K": K, "B": M}, M="B"), M=M)
    first = {"A": np.block([[0 * K, UNIT], [-K, -D]]), "left": la.block_diag(UNIT, M)}
    with pytest.raises(jm.FileError, match="--matrix E=left"):
        from_variables(tmp_path, first)
    assert_found(from_variables(tmp_path, first, E="left"), M=M)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("structuralDamping.txt", table(K), "structural damping.*--loss-factor"),
        ("job_DMPS1.mtx", ex.market(K), "structural damping.*--loss-factor"),
        ("modalDamping.txt", table(M), "--matrix D=modalDamping.txt"),
        ("gyro.txt", table(GYRO), "--rotor-speed"),
        ("constraints.txt", table(TIE), "--matrix N=constraints.txt"),
        ("baa.txt", "hello\n", "cannot be read"),
        ("damping.pch", ex.dmig("BAAX", D, ROWS), "--matrix D=damping.pch"),
        ("fixed.txt", "1\n", "list of fixed rows.*--matrix N=none"),
    ],
)
def test_a_file_that_is_left_over(tmp_path, name, content, message):
    with pytest.raises(jm.FileError, match=message):
        found(write(tmp_path, BASE | {name: content}))
    assert found(tmp_path, D=None, G=None, N=None).keys().isdisjoint("DGN")


@pytest.mark.parametrize(("name", "content"), [("K.dof", "1 ux\n"), ("K.mapping", "node 1 -> 1\n")])
def test_a_list_of_rows_in_another_form_gives_no_labels(tmp_path, name, content):
    with pytest.raises(jm.ArgumentError, match="do not give their rows' nodes"):
        found(write(tmp_path, BASE | {name: content}), inputs="1:1")
    assert_found(found(tmp_path), K=K, M=M)


def test_a_header_of_column_numbers(tmp_path):
    write(tmp_path, BASE | {"C.csv": "0,1,2,3\n0.0,0.0,0.0,1.0\n"})
    with pytest.raises(jm.FileError, match="first row of C.csv counts from 0 to 3.*C.csv:dense"):
        found(tmp_path)
    assert_found(found(tmp_path, C="C.csv:dense"), C=[[0, 1, 2, 3], UNIT[3]])
    write(tmp_path, {"B.csv": "0,1\n" + table(UNIT[:, :2] / 2).replace(" ", ",")})
    assert_found(found(tmp_path, C=None), B=UNIT[:, :2] / 2)


def test_names_with_a_filler(tmp_path):
    files = {"Kmat.txt": table(K), "M_global.txt": table(M), "D_mat.txt": table(D)}
    assert_found(found(write(tmp_path, files)), K=K, M=M, D=D)


def test_a_ca_that_is_no_output(tmp_path):
    with pytest.raises(jm.FileError, match="Ca has another shape.*Ca=none"):
        from_variables(tmp_path, {"K": K, "M": M, "D": D, "C": F, "Ca": D})


def test_triangles_that_are_in_doubt(tmp_path):
    feedback = 10 * UNIT + 3 * np.eye(4, k=2)
    write(tmp_path, BASE | {"D.mtx": ex.market(feedback)})
    with pytest.raises(jm.FileError, match="one way.*--triangular D=keep"):
        found(tmp_path)
    assert_found(found(tmp_path, triangular={"D": "keep"}), D=feedback)
    write(tmp_path, {"G.mtx": ex.market(np.tril(GYRO))})
    assert_found(found(tmp_path, D=None, speed=2), D=2 * GYRO)
    padded = "".join(f"{i + 1} {j + 1} {x}\n" for (i, j), x in np.ndenumerate(np.tril(K)))
    path = write(tmp_path, {"a.mtx": padded}) / "a.mtx"
    assert_found(found(K=path, M=M, triangular={"K": "mirror"}), K=K)
    with pytest.raises(jm.FileError, match="array given couples its degrees of freedom one way"):
        found(K=np.tril(K), M=M)


@pytest.mark.parametrize("last", ["0 0 0\n0 0 0\n", "1 1 0\n2 2 0\n"])
def test_three_lines_that_state_zeros_are_dense(tmp_path, last):
    files = {"K.txt": table(K[:3, :3]), "M.txt": table(M[:3, :3]), "D.txt": last + "0 0 5\n"}
    assert_found(found(write(tmp_path, files)), D=np.loadtxt(tmp_path / "D.txt"))


def test_lists_for_spconvert(tmp_path):
    lumped = ex.triplets(M).replace("\n", " 0\n") + "4 4 0 0\n"
    write(tmp_path, {"K.mtx": 2 * ex.triplets(K / 2), "M.mtx": lumped})
    with pytest.raises(jm.FileError, match="twice.*K.mtx:summed"):
        found(tmp_path)
    model = found(tmp_path, K="K.mtx:summed")
    assert_found(model, K=K, M=M)
    assert model["M"].dtype == float
    with pytest.raises(jm.FileError, match="B.txt may be a dense B"):
        found(write(tmp_path, {"B.txt": ex.triplets(np.ones((4, 1)))}), K="K.mtx:summed")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.pch", "PARAM,WTMASS,0.00259\n" + CARDS, "WTMASS"),
        ("a.pch", CARDS + "INCLUDE 'more.pch'\n", "INCLUDE"),
        ("a.pch", "K2GG = 2.0*KAAX\nBEGIN BULK\n" + CARDS, "K2GG"),
        ("a.pch", CARDS + "SPC1,1,123,7\n", "SPC1"),
        ("a.pch", CARDS + "GRID,7,,1.,0.,0.,,123\n", "supports on GRID"),
        ("a.pch", "SET 9 = 2.0,KAAX\nK2GG = 9\nBEGIN BULK\n" + CARDS, "K2GG"),
        ("a.op4", ex.output4("KAAX", K) + ex.output4("MHH", M), "different sets"),
    ],
    ids=["parameter", "include", "factor", "support", "grid", "list", "sets"],
)
def test_what_nastran_would_do_otherwise(tmp_path, name, content, message):
    with pytest.raises(jm.FileError, match=f"{message}.*--matrix K={name}:KAAX"):
        found(write(tmp_path, {name: content}))
    mass = "MHH" if name == "a.op4" else "MAAX"
    assert_found(found(tmp_path, K=f"{name}:KAAX", M=f"{name}:{mass}"), K=K, M=M)


def test_dmig_cards_in_a_whole_deck(tmp_path):
    control = "SOL 103\nCEND\nSET 1 = 7,12,\n105\nK2GG=KAAX\nM2GG=MAAX\nBEGIN BULK\n"
    deck = control + "PARAM,WTMASS,1.0\nPARAM,G,0.\nGRID,7\n" + CARDS + "ENDDATA\n"
    assert_found(found(write(tmp_path, {"a.bdf": deck}) / "a.bdf"), K=K, M=M)


def test_a_superelement_s_recovery_matrix_is_no_question(tmp_path):
    matrices = {"KAA": K, "MAA": M, "MUG1": UNIT[:2], "PHIX": D}
    content = b"".join(ex.output4(name, A) for name, A in matrices.items())
    assert_found(found(write(tmp_path, {"a.op4": content})), K=K, M=M)


def test_fortran_s_blank_sign_and_implied_point(tmp_path):
    text = ex.boeing(M)
    assert_found(found(write(tmp_path, {"K.rsa": text.replace("D+", "D ")}), M=None), K=M)
    text = text.replace("(1P,1D13.6)", "(1F13.2)").replace(".000000D+00", "00")
    assert_found(found(write(tmp_path, {"K.rsa": text}), M=None), K=M)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_the_file_s_rows_outlast_condensing_and_saving(tmp_path, suffix):
    spread = np.eye(5)[:, [0, 2, 3, 4]]
    matrices = {"K": K, "M": M * [1, 0, 1, 1]}
    write(tmp_path, {f"{k}.mtx": ex.triplets(spread @ A @ spread.T) for k, A in matrices.items()})
    system = jm.load(tmp_path, rayleigh=(1, 0), inputs=4, outputs=4)
    jm.save(tmp_path / f"saved{suffix}", jm.condense(system))
    small = jm.load(tmp_path / f"saved{suffix}", inputs=3)
    assert small.input_labels == ("3",) and np.ravel(small.B).tolist() == [0, 1, 0]
    static = la.solve(K, UNIT[2])
    whole = labels_of(small).numbering.expand(static[[0, 2, 3]])
    np.testing.assert_allclose(whole, spread @ static, 1e-13)
    with pytest.raises(jm.ArgumentError, match="or was condensed"):
        jm.load(tmp_path / f"saved{suffix}", inputs=2)


def test_another_job_s_matrices(tmp_path):
    jobs = {"j1_STIF1": 2 * K, "j1_MASS1": 2 * M, "j1_DMPV1": D, "j2_STIF1": K, "j2_MASS1": M}
    write(tmp_path, {f"{name}.mtx": ex.abaqus(A, ROWS) for name, A in jobs.items()})
    with pytest.raises(jm.FileError, match="--matrix M=j2_MASS1.mtx"):
        found(tmp_path, K="j2_STIF1.mtx")
    with pytest.raises(jm.FileError, match="j1_DMPV1.mtx .* goes with j1_STIF1.mtx"):
        found(tmp_path, K="j2_STIF1.mtx", M="j2_MASS1.mtx")
    assert_found(found(tmp_path, K="j1_STIF1.mtx", M="j1_MASS1.mtx"), K=2 * K, M=2 * M, D=D)
    with pytest.raises(jm.FileError, match="t.D .* goes with t.K"):
        from_variables(tmp_path, {"M": M, "s.K": K, "t.K": 2 * K, "t.D": D}, K="s.K")


@pytest.mark.parametrize(
    "files", [{"a.mtx": ex.substructure({"STIFFNESS": K})}, {"a.op4": ex.output4("KAA", K)}]
)
def test_an_export_with_no_mass(tmp_path, files):
    with pytest.raises(jm.FileError, match="no mass matrix"):
        found(write(tmp_path, files))
    assert_found(found(tmp_path, M=None), K=K, M=UNIT)


def test_damping_under_a_port_s_name(tmp_path):
    write(tmp_path, BASE | {"B.mtx": ex.market(D)})
    for ports in ({}, {"inputs": 1}):
        with pytest.raises(jm.FileError, match="damping.*--matrix D=B.mtx"):
            found(tmp_path, **ports)
    assert_found(found(tmp_path, D="B.mtx", inputs=1), D=D)
    model = {"K": K, "M": M, "D": D}
    for C, advice in ((2 * D, "--matrix D=C"), (GYRO, "--matrix G=C")):
        with pytest.raises(jm.FileError, match=advice):
            from_variables(tmp_path, model | {"C": C}, outputs=1)
    assert_found(from_variables(tmp_path, model | {"C": UNIT}, outputs=1), D=D)
    assert_found(from_variables(tmp_path, {"K": K, "M": M, "B": M}, B="B"), B=M)


def test_a_workspace_s_eigenvalues(tmp_path):
    squares, V = la.eigh(K, M)
    workspace = {"K": K, "M": M, "V": V, "D": np.diag(squares)}
    with pytest.raises(jm.FileError, match="D holds the eigenvalues"):
        from_variables(tmp_path, workspace)
    assert_found(from_variables(tmp_path, workspace | {"D": M / 2}, G=None), D=M / 2)


def test_a_stray_line_within_a_dmig_card(tmp_path):
    damaged = CARDS.replace("\n*", "\n# checked\n*", 3).replace("\n# checked", "", 1)
    with pytest.raises(jm.FileError, match="continues '# CHECKE'"):
        found(write(tmp_path, {"a.pch": damaged}))
    assert_found(found(write(tmp_path, {"a.pch": CARDS + "# checked\n"})), K=K, M=M)


def test_valid_files_are_not_called_corrupt(tmp_path):
    spaced = ex.boeing(K).replace("(1P,1D13.6)", "(1(1X,1PD12.6))")
    assert_found(found(K=write(tmp_path, {"K.rsa": spaced}) / "K.rsa", M=None), K=K)
    with pytest.raises(jm.FileError, match="packed by gzip"):
        found(write(tmp_path, {"a.mat.gz": gzip.compress(b"MATLAB 5.0")}) / "a.mat.gz")


def test_a_job_that_wrote_no_matrices(tmp_path):
    with pytest.raises(jm.FileError, match="SOLVER=MATRIXSTORAGE"):
        found(write(tmp_path, {"job.inp": "*NODE\n1, 0, 0, 0\n*BOUNDARY\n1, 1\n", "job.frd": "1C"}))


def test_a_mass_of_another_calculix_job(tmp_path):
    write(tmp_path, {"a.mas": ex.calculix(M), "b.sti": ex.calculix(K)})
    with pytest.raises(jm.FileError, match="different jobs.*--matrix M=a.mas"):
        found(tmp_path)
    assert_found(found(tmp_path, M="a.mas"), K=K, M=M)


def test_supports_that_are_left_over(tmp_path):
    model = {"K": K, "M": M, "D": D}
    for name, rows in {"fixedDofs": [1], "is_fixed": [1, 0, 0, 1], "held": [1, 2]}.items():
        with pytest.raises(jm.FileError, match=f"{name} could be a list of fixed rows"):
            from_variables(tmp_path, model | {name: rows})
    with pytest.raises(jm.FileError, match="--matrix N=Gc"):
        from_variables(tmp_path, model | {"Gc": TIE.T})
    assert_found(from_variables(tmp_path, model | {"Gc": TIE.T}, N="Gc"), N=TIE)


def test_a_dmig_column_that_lost_its_component(tmp_path):
    cards = "DMIG,KAA,0,6,1\nDMIG,KAA,7,1,,7,1,2.\nDMIG,KAA,7,,,7,2,3.\n"
    with pytest.raises(jm.FileError, match="point 7 both with and without a component"):
        found(write(tmp_path, {"a.pch": cards}))
