import dataclasses
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._systems.labels import Labels, Numbering, labelled, labels_of

from .. import small
from .files import MODEL


def one_projection():
    """A `Reduction` shaped as those of `Combined` are."""
    split = small.reduction()
    names = ("model", "singular_values", "V", "W", "rank", "formula_index")
    fields = {name: getattr(split, name) for name in split.__dataclass_fields__}
    return jm.Reduction(
        **fields
        | {name: fields[name].input for name in names}
        | {"method": "Combined", "estimated": True}
    )


def single_precision():
    matrices = MODEL | {"K": sp.csr_array(MODEL["K"] / 7), "Cv": MODEL["C"], "V0": MODEL["B"]}
    return jm.SecondOrderSystem(**{name: m.astype(np.float32) for name, m in matrices.items()})


NUMBERING = Numbering(6, np.array([0, 1, 2, 4, 5]), tuple(f"{node}:3" for node in range(6)))


def measured():
    """All that a system of version 3 may have."""
    full = small.system()
    D = jm.ModalDamping({0.1: 0.02, 0.3: 0.05}, dampers=sp.eye_array(5) / 8)
    system = jm.SecondOrderSystem(full.M, D, full.K, full.B, X0=full.X0, Ca=full.C)
    return labelled(system, Labels(("5:3",), ("Spitze ä, 振动 ",), ("4:3",), None, NUMBERING))


def in_a_band(reduction=small.reduction):
    model = reduction().model.with_labels(["push"], ["tip"])
    changed = dataclasses.replace(reduction(), model=model, band_hz=(0.0, 0.25), match_static=True)
    return labelled(changed, Labels(numbering=NUMBERING))


def split_of_ratios(*ratios):
    parts = (jm.SecondOrderSystem(1.0, jm.ModalDamping(r), 4.0, 1.0, 1.0, X0=1.0) for r in ratios)
    return jm.SplitSystem(*parts)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: jm.SecondOrderSystem(1.0, 0.1, 2.0, Cv=1.0),
        lambda: jm.examples.cantilever(3),
        single_precision,
        lambda: small.reduction().model,
        small.reduction,
        one_projection,
        small.state_reduction,
        measured,
        in_a_band,
        lambda: in_a_band(small.state_reduction),
        lambda: split_of_ratios(0.02, 0.02, 0.02),
        lambda: split_of_ratios(0.02, 0.03, 0.02),
    ],
    ids=["scalar", "sparse", "float32", "split", "split reduction", "reduction", "state"]
    + ["measured", "band", "state in a band", "one ratio", "three ratios"],
)
def test_round_trip_is_exact(tmp_path, suffix, make):
    original = make()
    jm.save(tmp_path / f"x{suffix}", original)
    loaded = jm.load(tmp_path / f"x{suffix}")
    assert jax.tree.structure(loaded) == jax.tree.structure(original)
    assert eqx.tree_equal(*jax.tree.map(np.asarray, (loaded, original)))
    assert labels_of(loaded) == labels_of(original)
    assert labels_of(getattr(loaded, "model", None)) == labels_of(getattr(original, "model", None))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_files_of_version_1_still_load(suffix):
    reduction = jm.load(Path(__file__).with_name(f"version_1{suffix}"))
    assert (reduction.method, reduction.order) == ("Split", (3, 3, 0))
    assert reduction.formula.input == "pv"
    np.testing.assert_allclose(reduction.output_errors, small.reduction().output_errors, rtol=1e-8)
    np.testing.assert_allclose(reduction.errors, small.reduction().errors, rtol=1e-8)
    K, V, W = reduction.model.position.K, reduction.V.position, reduction.W.position
    np.testing.assert_allclose(K, np.transpose(W) @ np.asarray(small.system().K) @ V, atol=1e-12)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_files_of_version_2_still_load(suffix):
    reduction = jm.load(Path(__file__).with_name(f"version_2{suffix}"))
    assert (reduction.order, reduction.formula.input) == ((3, 3, 0), "state")
    np.testing.assert_allclose(reduction.errors, small.state_reduction().errors, rtol=1e-8)
    lifted = reduction.lift(np.zeros((6, 6)), np.eye(6))
    np.testing.assert_allclose(small.system().C @ lifted.T, reduction.model.merged().Cv, atol=1e-12)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_files_of_version_3_still_load(suffix):
    system = jm.load(Path(__file__).with_name(f"version_3_system{suffix}"))
    assert eqx.tree_equal(*jax.tree.map(np.asarray, (system, measured())))
    assert labels_of(system) == labels_of(measured())
    reduction = jm.load(Path(__file__).with_name(f"version_3{suffix}"))
    assert (reduction.band_hz, reduction.match_static) == ((0, 0.25), True)
    assert reduction.model.output_labels == system.output_labels
    assert reduction.lift(np.ones(4), file_rows=True)[3] == 0
    at = 2j * np.pi * np.linspace(0, 0.25, 2001)
    gaps = jm.transfer_function(system, at) - jm.transfer_function(reduction.model, at)
    error = np.sqrt(np.trapezoid(abs(gaps[:, 0, 0]) ** 2, at.imag) / np.pi)
    assert reduction.errors.input == pytest.approx(error, rel=1e-2)


def test_only_what_an_older_reader_would_misread_gets_a_newer_version(tmp_path):
    state, plain = small.state_reduction(), dataclasses.replace(in_a_band(), band_hz=None)
    versions = {1: [small.reduction(), state.model, plain], 2: [state]}
    versions[3] = [in_a_band(), split_of_ratios(0.1, 0.2, 0.3), measured()]
    versions[3] += [jm.SecondOrderSystem(1.0, 0.1, 2.0, Ca=1.0)]
    for version, models in versions.items():
        for saved in models:
            jm.save(tmp_path / "x.mat", saved)
            assert scipy.io.loadmat(tmp_path / "x.mat")["jaxmor_format"] == version


def test_a_mat_file_holds_a_state_space_model_for_matlab(tmp_path):
    # 2 x'' + 4 x' + 10 x = u, y = x''. With u = 10 and from x = 3, x' = -2: x - 1 = 2 e⁻ᵗ cos 2t.
    system, t = jm.SecondOrderSystem(2.0, 4.0, 10.0, 1.0, X0=3.0, V0=-2.0, Ca=1.0), small.TIMES
    jm.save(tmp_path / "x.mat", system)
    file = scipy.io.loadmat(tmp_path / "x.mat")
    model = tuple(file[f"ss_{name}"] for name in "ABCD")
    ys = scipy.signal.lsim(model, 10 + 0 * t, t, file["ss_x0"][:, 0])[1]
    np.testing.assert_allclose(ys, np.exp(-t) * (8 * np.sin(2 * t) - 6 * np.cos(2 * t)), atol=1e-11)

    lumped = jm.SecondOrderSystem(np.diag([1.0, 0]), np.eye(2), np.eye(2), C=np.ones(2))
    for system, reason in (jm.examples.chain(501), "over 500"), (lumped, "M is singular"):
        jm.save(tmp_path / "x.mat", system)
        file = scipy.io.loadmat(tmp_path / "x.mat")
        assert "ss_A" not in file and reason in file["ss_absent"][0]


def test_a_saved_model_takes_the_options_of_any_file(tmp_path):
    jm.save(tmp_path / "x.npz", small.reduction())
    system = jm.load(tmp_path / "x.npz", X0=None)
    assert (system.order, system.X0) == (6, None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"jaxmor_format": 5}, "format version 5.*Upgrade"),
        ({"band_hz": [5.0, 1.0]}, "was changed.*reversed"),
        ({"input_labels": "a\nb"}, "2 lines, and not 1"),
        ({"file_size": 5, "file_rows": [0, 1, 2, 3, 5]}, "5 different rows"),
        ({"jaxmor_format": 2}, "lacks 'input_Vv'"),
        ({"K": np.eye(6)}, "no longer the channels' blocks"),
        ({"X0": None}, "lacks 'X0'"),
        ({"method": None}, "lacks 'method'"),
    ],
)
def test_refuses_newer_and_altered_files(tmp_path, changes, message):
    jm.save(tmp_path / "x.npz", small.reduction())
    with np.load(tmp_path / "x.npz", allow_pickle=False) as file:
        variables = dict(file) | changes
    np.savez(tmp_path / "x.npz", **{k: v for k, v in variables.items() if v is not None})
    with pytest.raises(jm.FileError, match=message):
        jm.load(tmp_path / "x.npz")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(file, *_, **__):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    (tmp_path / "x.mat").write_bytes(b"old")
    monkeypatch.setattr(scipy.io, "savemat", fill_the_disk)
    with pytest.raises(jm.FileError, match="No space left"):
        jm.save(tmp_path / "x.mat", small.system())
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_refuses_what_it_cannot_save(tmp_path):
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), small.system())
    with pytest.raises(jm.ArgumentError, match="member of a batch"):
        jm.save(tmp_path / "x.npz", batch)
    with pytest.raises(jm.ArgumentError, match="takes a path, then"):
        jm.save(small.system(), tmp_path / "x.npz")
    with pytest.raises(jm.FileError, match="end its name with .npz"):
        jm.save(tmp_path / "x.csv", small.system())
    with pytest.raises(jm.FileError, match="No such file"):
        jm.save(tmp_path / "absent" / "x.npz", small.system())
