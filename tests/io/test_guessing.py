"""What a file leaves open is settled rightly, or asked about."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._io.names import name_of_file
from jaxmor._jax.matrices import to_numpy
from jaxmor._systems.labels import labels_of

from . import exports as ex
from .exports import ROWS, UNIT, K, M, assert_found, found, write
from .files import write_mat73

D = K / 8 + M
GYRO = np.diag([1.0, 0, 2], 1) - np.diag([1.0, 0, 2], -1)
TIE = UNIT[:1] - UNIT[3:]
B, F, G = UNIT[:, 1:2], 2 * UNIT[2:3], 3 * UNIT[3:]


@pytest.fixture
def archive(tmp_path):
    """A .npz, in which a dot stands for a struct's field. It needs no child process."""

    def archive(variables, prefix="", **options):
        np.savez(tmp_path / "model.npz", **{prefix + k: v for k, v in variables.items()})
        return found(tmp_path / "model.npz", **options)

    return archive


def table(A):
    return "".join(" ".join(map(str, row)) + "\n" for row in A)


@pytest.mark.parametrize(
    ("name", "files"),
    [
        (
            "K",
            "jobSTIF1.mtx KMatrix.matrix rotorStiffnessMatrixSparse.txt matK.mtx a.sti.gz KAA.rb",
        ),
        ("M", "jobMASS1.mtx jobmass1.mtx MMatrix.matrix globalMass.csv a.mas M.rsa"),
        ("D", "jobDMPV1.mtx damp.txt"),
        (None, "massProperties.txt partA.txt K.mapping mass.png rotorMatrixDofMappingVector.txt"),
    ],
)
def test_names_of_files(name, files):
    assert {name_of_file(Path(file)) for file in files.split()} == {name}


def test_a_plain_name_goes_before_one_within_a_word(tmp_path):
    files = {"K.txt": table(K), "M.txt": table(M), "totalMass.txt": "heavy", "g.txt": "9.81 m/s2"}
    assert_found(found(write(tmp_path, files)), K=K, M=M)


@pytest.mark.parametrize(
    ("name", "value"), [("Mg", M), ("E", M), ("lumped", np.diag(M)), ("mv", np.arange(2.0, 6))]
)
def test_a_variable_that_could_be_the_mass(archive, name, value):
    with pytest.raises(jm.FileError, match=f"no mass.*--matrix M={name}.*Found:.* {name} .\\d by"):
        archive({"K": K, name: value})
    assert_found(archive({"K": K, name: value}, M=name), M=M)
    assert_found(archive({"K": K, name: value}, M=None, D=None), M=UNIT)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("inertia.txt", table(M)),
        ("job_2.mtx", ex.market(M)),
        ("job_2.dat", ex.triplets(M)),
        ("job_2.txt", ex.abaqus(M, ROWS)),
    ],
)
def test_a_file_that_could_be_the_mass(tmp_path, name, content):
    with pytest.raises(jm.FileError, match=f"no mass.*Found: K.txt .4 by 4., {name}"):
        found(write(tmp_path, {"K.txt": table(K), name: content}))


def test_a_mass_beside_a_stiffness_that_was_given_alone(tmp_path):
    write(tmp_path, {"a_STIF1.mtx": ex.triplets(K), "a_MASS1.mtx": ex.triplets(M)})
    np.savez(tmp_path / "all.npz", stiff=K, heavy=M)
    for source in ("a_STIF1.mtx", "all.npz:stiff"):
        with pytest.raises(jm.FileError, match="no mass matrix.*--matrix M=none"):
            found(K=f"{tmp_path}/{source}")


def test_the_identity_is_taken_only_if_it_is_asked_for(archive):
    others = {"nodes": np.ones((4, 3)), "ts": np.arange(9.0), "title": "beam", "rho": 7850}
    with pytest.raises(jm.FileError, match="no mass matrix"):
        archive({"K": K, "C": D} | others)
    assert_found(archive({"K": K, "C": D} | others, M=None), M=UNIT, D=D)


def test_masses_beside_a_mass_matrix(archive):
    with pytest.raises(jm.FileError, match="added_mass could hold masses.*--matrix M=M"):
        archive({"K": K, "M": M, "added_mass": np.ones(4)})
    assert_found(archive({"K": K, "M": M, "added_mass": np.ones(4)}, M="M"), M=M)
    assert_found(archive({"K": K, "M": M, "x": np.arange(4) / 3, "F": UNIT[3] / 2}, N=None), M=M)


@pytest.mark.parametrize(
    ("variables", "prefix", "expected"),
    [
        ({"K": K, "E": M}, "MA.", {"K": K, "M": M}),
        ({"K": K, "D": D, "E": M, "L": B}, "", {"M": M, "D": D, "B": B}),
        ({"K": K, "E": M, "M": [[0]], "N": TIE}, "MA.", {"M": M, "N": TIE}),
        ({"K": np.eye(5), "E": np.eye(5), "Kc": K, "Ec": M, "Null": 1}, "a.b.", {"K": K, "M": M}),
        ({"K": K, "E": D, "M": M}, "sys.", {"M": M, "D": D}),
        ({"A": K, "b": 2 * B, "aux.M": M, "aux.E": D, "aux.B": B}, "Problem.", {"K": K, "B": B}),
        ({"M": M, "C": D, "K": K, "B": B, "F": F, "G": G, "D": 0}, "", {"D": D, "C": F, "Cv": G}),
        ({"M": M, "C": D, "K": K, "B": M, "F": K, "G": M, "D": 0 * K}, "s.", {"D": D, "Cv": M}),
        ({"K": K, "M": M, "run.options.K": 7 * B, "run.options.D": 2}, "", {"K": K}),
    ],
)
def test_layouts(archive, variables, prefix, expected):
    assert_found(archive(variables, prefix), **expected)


def test_a_feedthrough_of_mechss_is_refused(archive):
    variables = {"M": M, "C": D, "K": K, "B": B, "F": F, "D": [[1]]}
    with pytest.raises(jm.FileError, match="feedthrough.*--matrix D=C"):
        archive(variables)
    assert_found(archive(variables, D="C"), D=D, C=F)


@pytest.mark.parametrize("save", [scipy.io.savemat, write_mat73])
def test_nested_fields_can_be_named(tmp_path, save):
    save(tmp_path / "a.mat", {"Problem": {"A": sp.csc_array(K), "aux": {"heavy": M, "no": {}}}})
    assert_found(found(tmp_path / "a.mat", K="Problem.A", M="Problem.aux.heavy"), K=K, M=M)


def test_a_rotor(archive):
    rotor = {"M": M, "C": D, "K": K, "G": GYRO}
    with pytest.raises(jm.FileError, match="G is square like K.*--rotor-speed.*G=none"):
        archive(rotor)
    assert_found(archive(rotor, speed=500), D=D + 500 * GYRO)
    assert_found(archive(rotor, G=None), D=D)
    with pytest.raises(jm.ArgumentError, match="needs the rotor's speed"):
        archive(rotor, G="G")
    with pytest.raises(jm.FileError, match="needs one gyroscopic matrix"):
        archive({"M": M, "K": K}, speed=500)


def test_other_matrices_that_could_belong_to_the_model(archive):
    with pytest.raises(jm.FileError, match="visc is square like K.*--matrix D=visc"):
        archive({"M": M, "K": K, "visc": D})
    tied = {"M": M, "D": D, "K": K, "ties": TIE}
    with pytest.raises(jm.FileError, match="constraints.*--matrix N=ties"):
        archive(tied)
    assert_found(archive(tied, N="ties"), N=TIE)
    assert "N" not in archive(tied, N=None)


@pytest.mark.parametrize("first", [0, 1])
def test_an_index_is_the_file_s_row(tmp_path, first):
    rows = [0, 2, 3, 6] if first == 0 else [1, 2, 4, 6]
    spread = np.eye(8)[:, rows]
    files = {
        "K.mtx": ex.triplets(spread @ K @ spread.T, first) + f"{7 + first} {7 + first} 0\n",
        "M.mtx": ex.triplets(spread @ (M * [0, 1, 1, 1]) @ spread.T, first),
        "X0.txt": table(np.arange(8)[:, None] + 0.5),
    }
    model = found(write(tmp_path, files), inputs=[6, 2])
    assert_found(model, K=K, M=M * [0, 1, 1, 1], B=UNIT[:, [3, 1]], X0=np.c_[rows] + 0.5)
    numbering = model["labels"].numbering
    assert (numbering.size, numbering.rows.tolist()) == (8, rows)
    with pytest.raises(jm.ArgumentError, match="5, which is constrained, or empty"):
        found(tmp_path, inputs=5)


@pytest.mark.parametrize("half", [np.tril, np.triu])
@pytest.mark.parametrize(
    ("name", "writer"),
    [
        ("K.mtx", ex.market),
        ("K.mtx", ex.triplets),
        ("K.txt", table),
        ("K.rua", lambda A: ex.boeing(A, "RUA")),
        ("K.op4", lambda A: ex.output4("K", A)),
    ],
)
def test_one_triangle_is_a_question(tmp_path, half, name, writer):
    write(tmp_path, {name: writer(half(K))})
    with pytest.raises(jm.FileError, match="one way only.*K=mirror.*K=keep"):
        found(tmp_path, M=M)
    assert_found(found(tmp_path, M=M, triangular={"K": "mirror"}), K=K)
    assert_found(found(tmp_path, M=M, triangular="K"), K=half(K))


@pytest.mark.parametrize("half", [np.tril, np.triu])
def test_triangles_of_both_m_and_k_are_mirrored(archive, half):
    consistent = M + K / 64
    variables = {"M": half(consistent), "K": half(K), "D": half(D)}
    assert_found(archive(variables), M=consistent, K=K, D=D)


def test_a_fluid_is_no_triangle(archive):
    coupling = np.eye(4, k=2)
    with pytest.raises(jm.FileError, match="K couples its degrees of freedom one way"):
        archive({"M": M + coupling.T, "K": 9 * M - coupling})


def test_a_triangle_of_blocks(tmp_path):
    whole = np.kron(K, [[2, 0.5], [0.5, 1]])
    blocks = whole * np.kron(np.triu(np.ones((4, 4))), np.ones((2, 2)))
    write(tmp_path, {"K.csv": table(blocks), "M.csv": table(np.eye(8))})
    with pytest.raises(jm.FileError, match="K.csv couples its degrees of freedom one way"):
        found(tmp_path)
    assert_found(found(tmp_path, triangular={"K": "mirror"}), K=whole)


def test_one_way_damping_beside_a_whole_unsymmetric_stiffness(archive):
    bearing, dampers = K + GYRO, M + np.outer(UNIT[3], UNIT[2])
    assert_found(archive({"M": M, "K": bearing, "D": dampers}), K=bearing, D=dampers)


def test_a_triangle_in_another_order_and_with_a_zero_on_its_diagonal(tmp_path):
    saddle, order = K - np.diag([30, 0, 0, 0]), [1, 0, 2, 3]
    write(tmp_path, {"K.mtx": ex.abaqus(np.tril(saddle), [(-1, 1), (-2, 1), (1, 1), (2, 1)])})
    assert_found(found(tmp_path, M=None), K=saddle[order][:, order])
    saddle, mass = K - np.diag([0, 0, 0, 9.75]), M * [1, 1, 1, 0]
    write(tmp_path, {"K.mtx": ex.triplets(np.tril(saddle)), "M.mtx": ex.triplets(mass)})
    assert_found(found(tmp_path, triangular={"K": "mirror"}), K=saddle, M=mass)


def test_a_triangle_of_damping_alone(archive):
    variables = {"M": M, "K": K, "D": np.tril(D)}
    with pytest.raises(jm.FileError, match="--triangular D=mirror"):
        archive(variables)
    assert_found(archive(variables, triangular={"D": "mirror"}), D=D)


LINES, BOTH = "1 1 5\n2 2 7\n3 3 4\n", np.array([[1, 1, 2], [1, 2, 2], [2, 2, 9]])


@pytest.mark.parametrize(
    ("stiffness", "mass", "expected"),
    [
        (table(K), LINES, np.diag([5, 7, 4, 0])),
        (ex.triplets(K), ex.triplets(M), M),
        (table(K[:3, :3]), "2 1 0\n1 4 1\n0 1 2\n", [[2, 1, 0], [1, 4, 1], [0, 1, 2]]),
        (table(K[:3, :3]), "2 2 2\n", 2 * np.eye(3)),
    ],
)
def test_three_columns_are_settled_by_the_other_matrices(tmp_path, stiffness, mass, expected):
    assert_found(found(write(tmp_path, {"K.txt": stiffness, "M.txt": mass})), M=expected)


@pytest.mark.parametrize("name", ["M.txt", "M.mtx"])
def test_three_columns_that_fit_either_way(tmp_path, name):
    write(tmp_path, {"K.txt": table(K[:3, :3]), name: LINES})
    assert_found(found(tmp_path, M=f"{name}:triplets"), M=np.diag([5, 7, 4]))
    write(tmp_path, {"K.txt": table(K[:3, :3]), name: table(BOTH)})
    with pytest.raises(jm.FileError, match=f"{name}:dense.*{name}:triplets"):
        found(tmp_path)
    assert_found(found(tmp_path, M=f"{name}:dense"), M=BOTH)
    mirrored = found(tmp_path, M=f"{name}:triplets", triangular={"M": "mirror"})
    assert_found(mirrored, M=la.block_diag([[2, 2], [2, 9]], 0))


@pytest.fixture
def job(tmp_path):
    held = la.block_diag(1e36, K)
    files = {"a_STIF1.mtx": ex.abaqus(held, [(1, 1), *ROWS]), "a_MASS1.mtx": ex.abaqus(M, ROWS)}
    return write(tmp_path, files)


def test_labels_and_three_kinds_of_output(job):
    ports = {"inputs": {"tip": (105, 6)}, "positions": [-1, 4], "velocities": "7:1"}
    ports |= {"outputs": "7:3", "velocity_outputs": [3], "acceleration_outputs": [(7, 3)]}
    system = jm.load(job, damping_ratio=0.02, **ports)
    labels = labels_of(system)
    assert (labels.inputs, labels.positions) == (("tip",), ("4", "4 (2)"))
    assert labels.outputs == ("7:3", "3", "7:3 acceleration") and labels.velocities == ("7:1",)
    assert labels.numbering.rows.tolist() == [1, 2, 3, 4] and labels.numbering.names[0] == "1:1"
    for place, (name, row) in enumerate({"C": 1, "Cv": 2, "Ca": 1}.items()):
        np.testing.assert_array_equal(getattr(system, name), np.outer(np.eye(3)[place], UNIT[row]))
    assert float(system.D.ratio) == 0.02 and system.D.dampers is None
    with pytest.raises(jm.ArgumentError, match="Node 7 has the directions 1, 3"):
        found(job, inputs="7:2")
    with pytest.raises(jm.ArgumentError, match='one port or two rows.*give "1:1"'):
        found(job, inputs=(1, 1))
    with pytest.raises(jm.ArgumentError, match="has 1:1, which is constrained"):
        found(job, outputs="1:1")


def test_other_damping_becomes_the_dampers(tmp_path, capsys):
    np.savez(tmp_path / "a.npz", M=M, K=K, D=D, Ca=F)
    system = jm.load(tmp_path / "a.npz", damping_ratio={10: 0.02, 50: 0.01}, rayleigh=(2, 0))
    np.testing.assert_array_equal(system.D.dampers, D + 2 * M)
    np.testing.assert_array_equal([system.D.hertz, system.D.ratio], [[10, 50], [0.02, 0.01]])
    np.testing.assert_array_equal(system.Ca, F)
    assert "added as dampers" in capsys.readouterr().err
    system = jm.load(tmp_path / "a.npz", damping_ratio=jm.ModalDamping(0.02, M))
    np.testing.assert_array_equal(system.D.dampers, D + M)
    assert not np.any(jm.load(tmp_path / "a.npz", D=None).D)
    assert "no damping: give damping_ratio" in capsys.readouterr().err


def test_a_triangle_that_is_meant_stays_in_rayleigh_s_damping(tmp_path):
    np.savez(tmp_path / "a.npz", M=M, K=np.tril(K), C=F)
    for options in ({}, {"damping_ratio": 0.02}):
        system = jm.load(tmp_path / "a.npz", triangular=["K"], rayleigh=(0, 1), **options)
        np.testing.assert_array_equal(to_numpy(system.K), np.tril(K))


def test_constraints_are_imposed(tmp_path):
    np.savez(tmp_path / "a.npz", M=M, D=D, K=K, ties=TIE)
    system, basis = jm.load(tmp_path / "a.npz", N="ties", inputs=0, outputs=1), la.null_space(TIE)
    gain = np.asarray(system.C) @ la.solve(to_numpy(system.K), np.asarray(system.B))
    np.testing.assert_allclose(gain, basis[1] @ la.solve(basis.T @ K @ basis, basis[0]))


def test_a_square_b_that_could_be_the_mass(archive):
    with pytest.raises(jm.FileError, match="--matrix M=B"):
        archive({"K": K, "B": M})


def test_lists_that_count_from_different_rows_are_refused(tmp_path):
    write(tmp_path, {"K.txt": ex.triplets(K, 0), "M.txt": ex.triplets(M, 1)})
    with pytest.raises(jm.FileError, match="seems to count from 1"):
        found(tmp_path)


@pytest.mark.parametrize("damping", [D, M / 2, np.diag([0, 5.0, 0, 0])])
def test_a_rotor_as_triplets(tmp_path, damping):
    disc = np.outer(UNIT[1], UNIT[2]) - np.outer(UNIT[2], UNIT[1])
    matrices = {"M": M, "C": damping, "K": K, "G": disc}
    write(tmp_path, {f"{name}.txt": ex.triplets(A) for name, A in matrices.items()})
    assert_found(found(tmp_path, speed=3, outputs=1), D=damping + 3 * disc)
    with pytest.raises(jm.FileError, match="G.txt is square like K.*--rotor-speed"):
        found(tmp_path, outputs=1)
    assert_found(found(tmp_path, G=None, outputs=1), D=damping)


def test_one_disc_s_pair_of_entries_as_the_damping(tmp_path):
    files = {"K.txt": ex.triplets(K), "M.txt": ex.triplets(M), "D.txt": "1 2 3\n2 1 -3\n"}
    assert_found(found(write(tmp_path, files)), D=la.block_diag([[0, 3], [-3, 0]], 0, 0))


def test_a_c_of_three_columns_that_may_be_an_output(tmp_path):
    write(tmp_path, {"K.txt": table(K), "M.txt": table(M), "C.txt": table(UNIT[:, :3])})
    assert_found(found(tmp_path), C=UNIT[:3])
    with pytest.raises(jm.FileError, match="C=.*C.txt:dense.*D=.*C.txt:triplets"):
        found(write(tmp_path, {"C.txt": ex.triplets(M)}))
    damped = found(tmp_path, D="C.txt:triplets")
    assert_found(damped, D=M)
    assert "C" not in damped
    with pytest.raises(jm.FileError, match="D=.*C.txt:triplets"):
        found(write(tmp_path, {"C.txt": "1 1 1\n"}), outputs=1)
    assert "D" not in found(tmp_path, D=None, outputs=1)


def test_a_list_that_gives_each_spring_of_a_ring_once(tmp_path):
    ring = 3 * UNIT - np.roll(UNIT, 1, axis=0)
    write(tmp_path, {"K.txt": ex.triplets(ring), "M.txt": ex.triplets(M)})
    with pytest.raises(jm.FileError, match="K.txt couples its degrees of freedom one way"):
        found(tmp_path)
    assert_found(found(tmp_path, triangular="K"), K=ring)
    follower = K + np.outer(UNIT[0], UNIT[2])
    assert_found(found(write(tmp_path, {"K.txt": ex.triplets(follower)})), K=follower)


def test_advice_that_would_mislead(tmp_path):
    sizes = f"4 4 {np.count_nonzero(K)}\n"
    with pytest.raises(jm.FileError, match="Matrix Market without its header"):
        found(write(tmp_path, {"K.mtx": sizes + ex.triplets(np.tril(K))}))
    (tmp_path / "K.mtx").unlink()
    write(tmp_path, {"gyro.mtx": ex.market(K), "gyro_M.mtx": ex.market(M)})
    with pytest.raises(jm.FileError, match="--matrix K=gyro.mtx"):
        found(tmp_path)


def test_a_symmetric_c_is_not_taken_for_the_outputs_unasked(archive):
    variables = {"M": M, "K": K, "C": 0.1 * K, "E": np.eye(4)}
    with pytest.raises(jm.FileError, match='outputs or the damping.*D="C"'):
        archive(variables)
    assert_found(archive(variables, D="C"), D=0.1 * K)
    assert_found(archive(variables, C="C"), C=0.1 * K, D=np.eye(4))


def test_matrices_without_their_fixed_rows_beside_the_whole_ones(archive):
    variables = {"M": M, "K": K, "Mff": M[1:, 1:], "Kff": K[1:, 1:]}
    with pytest.raises(jm.FileError, match='K="Kff".*K="K"'):
        archive(variables)
    with pytest.raises(jm.FileError, match='M="Mff"'):
        archive(variables, K="Kff")
    assert_found(archive(variables, K="Kff", M="Mff"), M=M[1:, 1:])
    assert_found(archive(variables, K="K"), M=M)


def test_a_first_column_that_numbers_the_rows(tmp_path):
    def indexed(A):
        return table(np.c_[np.arange(len(A)), A])

    write(tmp_path, {"K.txt": indexed(K), "M.txt": table(M), "C.txt": indexed(K[:2])})
    assert_found(found(tmp_path), K=K, C=K[:2])
    with pytest.raises(jm.FileError, match="first column of B.txt counts from 0 to 3"):
        found(write(tmp_path, {"B.txt": indexed(K[0])}))
