"""Truncated, corrupt and absurd files are refused, and never crash the interpreter."""

import gzip
import io
import struct
import subprocess
import sys
import warnings
import zipfile
from contextlib import suppress

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._io.formats.detect import read_file

from . import exports as ex
from .files import ABAQUS_K, MODEL, assert_matrices, write_mat73

LOAD_UNDER_A_CAP = """
import pathlib, resource, sys
import jax, psutil
jax.config.update("jax_enable_x64", True)
import jaxmor as jm
jm.load(M=None, K=[[1.0]], D=[[1.0]], C=[1.0], quiet=True)
cap = psutil.Process().memory_info().vms + 2**29
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    try:
        jm.load(M=None, K=path, rayleigh=(1, 1), inputs=0, outputs=0, quiet=True)
        print(path.name, "loaded")
    except (jm.FileError, jm.TooLargeError) as error:
        print(path.name, type(error).__name__)
"""
SAMPLES = {
    "K.csv": b"Stiffness\nx;y;z\n2,5D+03;-1;0\n-1;3.000,5;0\n0;0;1\n",
    "K.txt": b"# K\n2.5 -1 0\n-1 3 0\n0 0 1e3\n",
    "K.mm": b"%%MatrixMarket matrix coordinate real symmetric\n%\n2 2 3\n1 1 2.\n2 1 -1\n2 2 3e0\n",
    "beam.K": b"%%MatrixMarket matrix array real general\n2 2\n2\n-1\n-1\n3\n",
    "K.mtx": ABAQUS_K.encode(),
}
EXPORTS = [
    {"a.sti": ex.calculix(ex.K), "a.dof": ex.dof(ex.ROWS)},
    {"K.matrix": ex.boeing(ex.K, width=3, count=4, loads=True), "K.mapping": ex.mapping(ex.ROWS)},
    {
        "K.mm": ex.market(ex.K[:3, :3]),
        "mapping.txt": "%%MatrixMarket matrix array real general\n1 1\n7\n",
    },
    {"K.mtx": ex.triplets(np.tril(ex.K)), "M.txt": ex.triplets(ex.M)},
    {"sub_K.mtx": ex.substructure({"STIFFNESS": ex.K, "MASS": ex.M})},
    *({f"{style}.pch": ex.dmig("K", ex.K, ex.ROWS, style)} for style in ("small", "large", "free")),
    *(
        {f"{layout}{bool(order)}.op4": ex.output4("K", ex.K, layout, order)}
        for layout in ("dense", "packed", "bigmat")
        for order in (None, ">")
    ),
]
ROUNDS = 50
FRAGMENTS = [
    *(bytes([byte]) for byte in b'\n\r\t ,;.-+"#%*[|09eD\0\xff'),
    b"nan",
    b"9" * 12,
    b"e999",
]


def mat_bytes(variables, **options):
    file = io.BytesIO()
    scipy.io.savemat(file, variables, **options)
    return file.getvalue()


def mutate(content, rng):
    content = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(content) + 1)
        insert = FRAGMENTS[rng.integers(len(FRAGMENTS))] * rng.integers(3)
        content[at : at + rng.choice([0, 1, 1, 8, 500])] = insert
    return bytes(content)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the memory cap")
def test_absurd_sizes_under_a_memory_cap(tmp_path):
    huge, header = 2**31 - 1, io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    files = {
        "array.mtx": f"%%MatrixMarket matrix array real general\n{huge} {huge}\n1\n".encode(),
        "array.npy": header.getvalue(),
        "bomb.csv.gz": gzip.compress(b"0 " * 2**23) * 512,
        "v4.mat": struct.pack("<5i", 0, huge, huge, 0, 2) + b"K\0" + bytes(32),
        "v5.mat": mat_bytes({"K": np.eye(7)}).replace(
            struct.pack("<2i", 7, 7), struct.pack("<2i", huge, huge)
        ),
    }
    for name, sizes in (("rows", f"{huge} {huge} 1"), ("entries", f"9 9 {10**15}")):
        banner = "%%MatrixMarket matrix coordinate real symmetric"
        files[f"{name}.mtx"] = f"{banner}\n{sizes}\n1 1 1\n".encode()
    boeing, output4 = ex.boeing(ex.K, "RUA"), ex.output4("K", ex.K, "dense", "<")
    four, many = f"{4:14d}", f"{huge:14d}"
    files |= {
        "columns.rua": boeing.replace(four * 2, many * 2).encode(),
        "rows.rua": boeing.replace(four * 2, many + four).encode(),
        "binary.op4": output4[:8] + struct.pack("<i", huge) + output4[12:],
        "record.op4": output4[:32] + struct.pack("<i", huge) + output4[36:],
        "text.op4": f"{huge:16d}{huge:16d}{6:8d}{2:8d}K\n{huge + 1} 1 1\n 1.0\n".encode(),
        "job.sti": f"1 1 1.0\n{huge} {huge} 1.0\n".encode(),
        "part.mtx": ex.substructure({"MASS": ex.M}).replace("  3, L", f"{huge}, L").encode(),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    with zipfile.ZipFile(tmp_path / "array.npz", "w") as archive:
        archive.writestr("K.npy", header.getvalue())
    sp.save_npz(tmp_path / "sparse.npz", sp.coo_array(([1.0], ([0], [0])), shape=(10**12, 10**12)))
    write_mat73(tmp_path / "v73.mat", {})
    with h5py.File(tmp_path / "v73.mat", "r+") as file:
        file.create_dataset("K", (10**6, 10**6), float, chunks=(9, 9)).attrs["MATLAB_class"] = (
            "double"
        )

    run = subprocess.run(
        [sys.executable, "-c", LOAD_UNDER_A_CAP, tmp_path], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    expected = {path.name: "FileError" for path in tmp_path.iterdir()}
    assert dict(map(str.split, run.stdout.splitlines())) == expected | {
        "bomb.csv.gz": "TooLargeError"
    }


@pytest.mark.parametrize("version", ["4", "5", "7.3"])
def test_truncated_mat_files(tmp_path, version):
    path = tmp_path / "model.mat"
    if version == "7.3":
        write_mat73(path, MODEL)
    else:
        unread = {"notes": np.array([1, "a"], object)} if version == "5" else {}
        path.write_bytes(mat_bytes(MODEL | unread, format=version))
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(jm.FileError, match="truncated"):
        jm.load(path)


def test_a_mat_file_that_crashes_scipy(tmp_path):
    doubles, no_type = struct.pack("<2i", 9, 72), struct.pack("<2i", 10, 72)
    (tmp_path / "K.mat").write_bytes(mat_bytes({"K": np.eye(3)}).replace(doubles, no_type))
    with pytest.raises(jm.FileError, match="corrupt"):
        jm.load(tmp_path / "K.mat")


@pytest.mark.parametrize("name", SAMPLES)
def test_fuzzed_text_is_read_or_refused(tmp_path, name):
    rng, loaded = np.random.default_rng(0), 0
    for _ in range(400):
        (tmp_path / name).write_bytes(mutate(SAMPLES[name], rng))
        with suppress(jm.FileError, jm.ModelError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            loaded += jm.load(M=None, K=tmp_path / name, outputs=-1, quiet=True).order > 0
    assert 0 < loaded < 400


def test_fuzzed_npz_is_read_rightly_or_refused(tmp_path):
    path, rng = tmp_path / "model.npz", np.random.default_rng(0)
    jm.save(path, jm.SecondOrderSystem(**MODEL | {"K": sp.csr_array(MODEL["K"])}))
    content, refused = path.read_bytes(), 0
    for _ in range(300):
        damaged = bytearray(content)
        damaged[rng.integers(len(content))] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            assert_matrices(jm.load(path, quiet=True), MODEL)
        except (jm.FileError, jm.TooLargeError):
            refused += 1
    assert refused > 100


def test_every_cut_of_a_checked_format_is_refused(tmp_path):
    archive = io.BytesIO()
    np.savez(archive, K=np.eye(2))
    for name, content in (("K.npz", archive.getvalue()), ("K.gz", gzip.compress(SAMPLES["K.txt"]))):
        for length in range(len(content)):
            (tmp_path / name).write_bytes(content[:length])
            with pytest.raises(jm.FileError):
                read_file(tmp_path / name)


def fuzzed_job(tmp_path, files, name, content):
    """Whether it is read. Any error but jaxmor's own fails the test."""
    with suppress(jm.JaxmorError), warnings.catch_warnings(action="ignore"):
        ex.write(tmp_path, files | {name: content})
        has_mass = not {"M.txt", "sub_K.mtx"}.isdisjoint(files)
        options = {"triangular": {"K": "mirror"}} if "M.txt" in files else {}
        return bool(ex.found(tmp_path, inputs=0, **options, **({} if has_mass else {"M": None})))
    return False


@pytest.mark.parametrize("name", [name for files in EXPORTS for name in files])
def test_fuzzed_exports_are_read_or_refused(tmp_path, name):
    files = next(files for files in EXPORTS if name in files)
    rng, content = np.random.default_rng(0), files[name]
    content = content.encode() if isinstance(content, str) else content
    assert fuzzed_job(tmp_path, files, name, content)
    loaded = 0
    for _ in range(ROUNDS):
        changed = bytearray(content)
        changed[rng.integers(len(content))] = rng.choice(list(b"\0\xff\x7f 019-"))
        for damaged in (mutate(content, rng), bytes(changed)):
            loaded += fuzzed_job(tmp_path, files, name, damaged)
    assert loaded < 2 * ROUNDS or name == "mapping.txt"  # without which the model still loads


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("binary.op4", ex.output4("K", ex.K, "packed", "<")),
        ("text.op4", ex.output4("K", ex.K, "bigmat")[:-17]),
        ("K.rsa", ex.boeing(ex.K, count=3).encode()[:-1]),
    ],
    ids=["binary", "text", "Harwell-Boeing"],
)
def test_every_cut_of_a_counted_export_is_refused(tmp_path, name, content):
    for length in range(len(content)):
        assert not fuzzed_job(tmp_path, {}, name, content[:length]), length
