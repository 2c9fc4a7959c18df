import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._jax.matrices import is_sparse, to_numpy

from ..responses import enable_x64
from .files import MODEL, assert_matrices, mat_object, write_mat73

M, D, K, B, C = MODEL.values()
EYE, ZERO = np.eye(3), np.zeros((3, 3))


@pytest.fixture
def load(tmp_path):
    def load(variables, **options):
        np.savez(tmp_path / "model.npz", **variables)
        return jm.load(tmp_path / "model.npz", **options)

    return load


@pytest.mark.parametrize("version", ["4", "5", "7", "7.3"])
def test_mat_versions(tmp_path, version):
    variables = MODEL | {"K": sp.csc_array(K), "C": C.astype(bool), "V0": np.zeros((0, 0))}
    path = tmp_path / "model.mat"
    if version == "7.3":
        write_mat73(path, {"sys": variables, "nothing": sp.csc_array((2, 2))})
    elif version == "7":
        variables["B"] = sp.csc_array(B)
        others = {"notes": np.array([1, "a"], object), "title": "beam"}
        scipy.io.savemat(path, {"sys": variables} | others, do_compression=True)
        path.write_bytes(path.read_bytes() + mat_object(b"author") + mat_object(b"date"))
    else:
        scipy.io.savemat(path, variables | {"M": M.astype(np.uint8)}, format=version)
    system = jm.load(path)
    assert_matrices(system, MODEL)
    assert is_sparse(system.K) and system.M.dtype == np.float64


def test_folder_of_mixed_formats(tmp_path, capsys):
    np.save(tmp_path / "Mass.npy", M)
    np.savetxt(tmp_path / "beam_d.txt", D)
    sp.save_npz(tmp_path / "stiffness_matrix.npz", sp.csr_array(K))
    with open(tmp_path / "beam.B", "wb") as file:
        scipy.io.mmwrite(file, sp.coo_array(B))
    np.savetxt(tmp_path / "C.mat", C)
    for other in ("README.txt", "export.m", "._K.csv", "K.png"):
        (tmp_path / other).write_bytes(b"\0\1")
    assert_matrices(jm.load(tmp_path), MODEL)
    said = capsys.readouterr().err
    assert (
        "took stiffness_matrix.npz (3 by 3) for K" in said and "not used: K.png, README.txt" in said
    )
    jm.save(tmp_path / "reduced.npz", jm.examples.chain(2))
    assert_matrices(jm.load(tmp_path, quiet=True), MODEL)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("layout", ["csc", "coo", "dia", "bsr"])
def test_a_file_for_each_matrix(tmp_path, layout):
    np.savez(tmp_path / "all.npz", heavy=M, D=D)
    sp.save_npz(tmp_path / "1.npz", sp.coo_array(K).asformat(layout))
    np.savetxt(tmp_path / "2.csv", B, delimiter=",")
    files = {"D": tmp_path / "all.npz", "K": tmp_path / "1.npz", "B": tmp_path / "2.csv"}
    assert_matrices(jm.load(M=f"{tmp_path}/all.npz:heavy", C=C, **files), MODEL)


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({name.lower(): matrix for name, matrix in MODEL.items()}, {}),
        ({"M": M, "E": D, "K": K, "B": B, "C": C, "D": np.zeros((1, 2))}, {}),
        ({"M": M, "C": D, "K": K, "B": B, "CP": C}, {}),
        (MODEL | {"B": B.T, "C": C.ravel().astype(np.int16), "M": [1, 2, 3]}, {}),
        (MODEL | {"m": 2, "k": 7, "E": 2.1e11, "A": 0.01}, {}),
        (MODEL | {"E": EYE}, {"D": "D"}),
        ({"M": M, "D": D, "S": K, "B": B, "C": C, "X0": "text"}, {"K": "S", "X0": None}),
    ],
)
def test_names_in_use(load, variables, options):
    assert_matrices(load(variables, **options), MODEL)


def test_square_c_is_an_output_beside_a_damping_matrix(load):
    assert_matrices(load(MODEL | {"C": EYE}), MODEL | {"C": EYE})


def test_first_order_with_a_mass_and_an_initial_state(load):
    # The second half of the state is x' / 4.
    A, E = np.block([[ZERO, 4 * EYE], [-K / 4, -D]]), scipy.linalg.block_diag(EYE, M)
    variables = {"A": A, "E": E, "B": np.vstack([0 * B, B / 4]), "C": np.c_[C, 8 * C], "D": 0}
    system = load(variables | {"x0": np.arange(6)})
    assert_matrices(system, MODEL | {"Cv": 2 * C, "X0": [[0], [1], [2]], "V0": [[12], [16], [20]]})
    square = {"M": M, "D": D, "K": K}
    assert_matrices(load({"A": A, "E": E}, outputs=2), square | {"C": C})


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        (MODEL | {"E": EYE}, {}, "Both D and E could be the damping"),
        (MODEL | {"k": K}, {}, "K, k could each be K"),
        (MODEL | {"Cp": C}, {}, "could be the output"),
        ({"M": M, "K": K, "B": B, "C": EYE}, {"rayleigh": (1, 1)}, "the damping or the output"),
        (MODEL | {"E": D, "D": np.ones((1, 2))}, {}, "feedthrough"),
        ({"M": M, "S": K}, {}, "no stiffness matrix K.*among M, S"),
        (MODEL | {"M": np.eye(2)}, {}, "3 by 3 like K"),
        (MODEL | {"K": K[:2]}, {"D": "D"}, "as K it must be square"),
        (MODEL | {"B": np.ones(4)}, {}, "one row for each of the 3 degrees"),
        (MODEL | {"K": sp.csr_array(K)}, {}, "save_npz"),
        (MODEL | {"K": np.ones((3, 3, 3))}, {}, "not a stack"),
        (MODEL, {"K": "stiff"}, "neither a file nor a matrix among M, D"),
    ],
)
def test_asks_where_it_cannot_tell(load, variables, options, message):
    with pytest.raises(jm.FileError, match=message):
        load(variables, **options)


@pytest.mark.parametrize("storage", [np.asarray, sp.csc_array])
def test_mass_and_stiffness_alone_have_modes(tmp_path, storage):
    scipy.io.savemat(tmp_path / "bare.mat", {"M": storage(M), "K": storage(K)})
    system = jm.load(tmp_path / "bare.mat")
    for name in ("again.mat", "again.npz"):
        jm.save(tmp_path / name, system)
        modes = jm.modes(jm.load(tmp_path / name), 3)
        exact = np.sqrt(scipy.linalg.eigvalsh(K, M)) / (2 * np.pi)
        np.testing.assert_allclose(modes.frequencies_hz, exact, 1e-12)
        assert modes.output_shares is None
    for call in (
        jm.h2_norms,
        lambda s: jm.simulate(s, [0, 1]),
        lambda s: jm.transfer_function(s, 0),
    ):
        with pytest.raises(jm.ModelError, match="no output"):
            call(system)


def test_ports_by_index(load):
    system = load(MODEL, inputs=0, outputs=[1], velocity_outputs=[-1], positions=np.array([2, 0]))
    expected = {"B": EYE[:, :1], "C": [EYE[1], ZERO[0]], "Cv": [ZERO[0], EYE[2]]}
    assert_matrices(system, MODEL | expected | {"X0": EYE[:, [2, 0]]})


def test_damping_ratios_are_met_at_their_frequencies(load):
    hertz, ratios = np.array([2.0, 50.0]), [0.01, 0.03]
    variables = {"M": np.eye(2), "K": np.diag((2 * np.pi * hertz) ** 2), "C": [1, 1]}
    system = load(variables, damping_ratios=dict(zip(hertz, ratios, strict=True)))
    np.testing.assert_allclose(np.diag(system.D) / (4 * np.pi * hertz), ratios)
    with pytest.warns(jm.JaxmorWarning, match="modes of high frequency may grow"):
        load(variables, damping_ratios={1: 0.5, 2: 0.01})


def test_rayleigh_damping_adds_to_the_file_s_in_its_precision(load):
    single = {name: matrix.astype(np.float32) for name, matrix in MODEL.items()}
    system = load(single, rayleigh=(2, 0.5), inputs=0)
    assert system.D.dtype == np.float32
    np.testing.assert_array_equal(system.D, D + 2 * M + 0.5 * K)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": [3]}, "counted from 0 to 2"),
        ({"inputs": [1.0]}, "whole numbers"),
        ({"inputs": np.array([True, False, True])}, "whole numbers"),
        ({"inputs": [(1, 1)]}, "Abaqus"),
        ({"inputs": 0, "B": B}, "not both"),
        ({"rayleigh": 0.1}, "two numbers"),
        ({"damping_ratios": [(1, 0.1), (1, 0.2)]}, "two different frequencies"),
        ({"input": 0}, "neither an option"),
    ],
)
def test_bad_options(load, options, message):
    with pytest.raises(jm.ArgumentError, match=message):
        load(MODEL, **options)


def test_missing_file_and_x64_off(tmp_path, load):
    with pytest.raises(jm.FileError, match="no such file"):
        jm.load(tmp_path / "absent.mat")
    with enable_x64(False), pytest.raises(jm.ModelError, match="jax_enable_x64"):
        load(MODEL)


@pytest.mark.parametrize(("name", "order"), [("building", 24), ("iss", 135), ("beam", 174)])
def test_slicot_models_have_their_published_magnitudes(data, name, order):
    path = data / f"{name}.mat"
    system, published = jm.load(path), scipy.io.loadmat(path, spmatrix=False)
    assert system.order == order
    mass, damping, stiffness = map(to_numpy, (system.M, system.D, system.K))
    for w, magnitude in zip(published["w"][::20, 0], published["mag"][::20], strict=True):
        x = np.linalg.solve(stiffness + 1j * w * damping - w * w * mass, system.B)
        y = 1j * w * np.asarray(system.Cv) @ x if system.C is None else np.asarray(system.C) @ x
        np.testing.assert_allclose(abs(y).ravel("F"), magnitude, rtol=1e-6)


def test_other_public_models(data, capsys):
    with pytest.raises(jm.ModelError, match="not in companion form"):
        jm.load(data / "cdplayer.mat")
    with pytest.raises(jm.FileError, match="no mass matrix"):
        jm.load(data / "hospital_KD.mat")
    np.testing.assert_array_equal(jm.load(data / "hospital_KD.mat", M=None).M, np.eye(24))
    np.testing.assert_allclose(jm.load(data / "shaft.mat", outputs=19).D.data, [0.008])
    said = capsys.readouterr().err
    assert "M is the identity" in said and "took C (400 by 400) for D" in said
