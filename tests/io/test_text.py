import gzip
import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._io.formats.detect import read_file

from .files import ABAQUS_K, ABAQUS_M, K, assert_matrices

CSV = "2500.5,-1000.25,0\n-1000.25,3000,-0.125\n0,-0.125,1500\n"
GERMAN = CSV.replace(",", ";").replace(".", ",")
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="K.csv", **hints):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        matrix = read_file(tmp_path / name, **hints)[""]
        return matrix.toarray() if sp.issparse(matrix) else matrix

    return read


def labelled(text, labels):
    return "".join(f"{a}{b}\n" for a, b in zip(labels, text.splitlines(), strict=True))


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        *(CSV.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("Steifigkeit für Träger\n" + CSV).encode("cp1252"),
        gzip.compress(CSV.encode(), mtime=0),
        *(CSV.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", ";\n", "\n,,\n")),
        *(CSV.replace(",", mark) for mark in (";", "\t", "  ", ", ", "|", ",\t")),
        *(GERMAN.replace(";", mark) for mark in (";", "\t", " ")),
        "sep=;\n" + GERMAN,
        GERMAN.replace("2500", "2.500").replace("1000", "1.000").replace("3000", "3.000"),
        GERMAN.replace("2500", "2\u202f500").replace("-", "\u2212"),
        CSV.replace("2500.5", '"2,500.5"'),
        CSV.replace("3000", "3.0D+03").replace("1500", "1.5d3").replace("2500.5", "2.5005+003"),
        "Stiffness of bay 2, in N/m\n\nx1,x2,x3\n" + CSV,
        "2024 stiffness export\n" + CSV,
        "# made by a script\n" + CSV + "% end\n",
        "0,1,2\n" + CSV,
        ",0,1,2\n" + labelled(CSV, ["0,", "1,", "2,"]),
        '"","V1","V2","V3"\n' + labelled(CSV, ['"1",', '"2",', '"3",']),
        "dof,u,v,w\n" + labelled(CSV, ["u,", "v,", "w,"]),
        labelled(CSV, ",,,"),
        "Stiffness\n,,1,2,3\n" + labelled(CSV, [",1,", ",2,", ",3,"]),
        ",0,1,2\n" + labelled(CSV, ["u,", "v,", "w,"]),
        CSV.rstrip(),
    ],
)
def test_text_as_people_save_it(read, content):
    np.testing.assert_array_equal(read(content, square=True), K)


@pytest.mark.parametrize(
    ("content", "hints", "expected"),
    [
        ("0,5\n1\n0\n", {}, [[0.5], [1], [0]]),
        ("0,05\n1,25\n", {}, [[0.05], [1.25]]),
        ("0,5\n1,5\n2,5\n", {"decimal": ","}, [[0.5], [1.5], [2.5]]),
        ("0,5\n1,5\n2,5\n", {"decimal": "."}, [[0, 5], [1, 5], [2, 5]]),
        ("1,0\n0,0\n0,1\n", {}, [[1, 0], [0, 0], [0, 1]]),
        ("2,0\n0,3\n", {"square": True}, [[2, 0], [0, 3]]),
        ("force\n1\n2\n", {}, [[1], [2]]),
        ("1.000;2.500\n", {"decimal": ","}, [[1000, 2500]]),
    ],
)
def test_narrow_tables(read, content, hints, expected):
    np.testing.assert_array_equal(read(content, **hints), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,5\n1,5\n2,5\n", "may be one number or two.*decimal="),
        ("1.000;2.500\n", "may be decimal or group thousands"),
        ("1,2,3\n4,,6\n", "line 2 has an empty cell"),
        ("1,2,3\n\n4,5\n", "line 3 has 2 cells"),
        ("1,x,3\n4,5,6\n", "line 1 has 'x'"),
        ("x,2,3\n4,5,6\n", "line 1 has 'x'"),
        ("#REF!,2,3\n4,5,6\n", "line 1 has '#REF!'"),
        ("1,2,3\n#N/A,5,6\n", "line 2 has '#N/A'"),
        ("force\nn/a\n1\n", "line 2 has 'n/a'"),
        ("1;2\n3;2\xa0500,5\n".encode("cp1252"), "line 2 has.*as UTF-8"),
        (",2,3\n0,5,6\n", "line 1 has an empty cell"),
        ("5,6,7\n,0,1\n0,5,6\n", "line 2 has an empty cell"),
        ("1.5;2,5\n", "one kind of decimal mark"),
        ("1+2i,3\n", "real number"),
        ("just words\n", "no rows of numbers"),
        ("", "empty"),
        (bytes(range(256)), "neither text"),
        ("1.0000e+03\n2.0000e+03\n3.0000e+0", "middle of a number"),
    ],
)
def test_refuses_what_it_would_have_to_guess(read, content, message):
    with pytest.raises(jm.FileError, match=f"K.csv.*{message}"):
        read(content)


@pytest.mark.parametrize("layout", [np.asarray, sp.coo_array])
@pytest.mark.parametrize(
    ("matrix", "symmetry"),
    [
        (np.arange(6.0).reshape(2, 3) / 7, "general"),
        (np.arange(6).reshape(3, 2), "general"),
        (np.zeros((2, 2)), "general"),
        (K, "symmetric"),
        (np.tril(K + 1, -1) - np.triu(K + 1, 1), "skew-symmetric"),
    ],
)
def test_matrix_market_as_scipy_writes_it(read, layout, matrix, symmetry):
    file = io.BytesIO()
    scipy.io.mmwrite(file, layout(matrix), comment="two\nlines", symmetry=symmetry)
    np.testing.assert_array_equal(read(file.getvalue(), "K.mtx"), matrix)
    np.testing.assert_array_equal(read(gzip.compress(file.getvalue()), "K.mtx.gz"), matrix)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (BANNER.upper() + "\n%\n1 2 1\n\n1 2 1.5D+03\n", [[0, 1500]]),
        ((BANNER + "1 2 1\r\n1 2 1,5\r\n").encode("utf-16"), [[0, 1.5]]),
        (BANNER.replace("real", "pattern") + "1 2 1\n1 2\n", [[0, 1]]),
        (BANNER + "1 1 2\n1 1 2\n1 1 3\n", [[5]]),
        (BANNER.replace("general", "symmetric") + "2 2 1\n1 2 3\n", [[0, 3], [3, 0]]),
    ],
)
def test_matrix_market_by_other_writers(read, content, expected):
    np.testing.assert_array_equal(read(content, "beam.K"), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BANNER + "2 2 2\n1 1 1\n", "promises 2 entries"),
        (BANNER + "2 2 1\n0 0 1\n", "counts from 1"),
        (BANNER + "2 2 1\n1.5 1 1\n", "whole number"),
        (BANNER + "2 2 2\n1 1 1\n2 2 1x\n", "line 4 has '1x'"),
        (BANNER + "2 2\n", "rows, columns, entries"),
        (BANNER.replace("real general", "complex hermitian") + "1 1 1\n1 1 1 1\n", "Hermitian"),
        (BANNER.replace("real", "complex") + "1 1 1\n1 1 1\n", "entries of 4 numbers"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n1 2 3\n2 1 3\n", "entries in both"),
        ("2 2 2\n1 1 1\n2 2 1\n", "without its header"),
        ("1 2\n3 4\n", "Name a dense table"),
        (ABAQUS_K + ABAQUS_K, "twice"),
        (ABAQUS_K[: ABAQUS_K.rindex("10,6, 10,6")], "seems truncated"),
        ("** Assembled nodal loads\n*CLOAD, REAL\n2,3, 5.4\n", "CLOAD"),
    ],
)
def test_bad_mtx_files(read, content, message):
    with pytest.raises(jm.FileError, match=message):
        read(content, "K.mtx")


@pytest.mark.parametrize(
    "resave",
    [
        str,
        lambda text: text.replace(",", " "),
        lambda text: text.replace(",", ";").replace(".", ","),
    ],
)
def test_abaqus_job(tmp_path, capsys, resave):
    (tmp_path / "job_STIF2.mtx").write_text(resave(ABAQUS_K))
    (tmp_path / "job_MASS2.mtx").write_text(resave(ABAQUS_M))
    (tmp_path / "X0.txt").write_text("1 0 2 3\n")
    system = jm.load(tmp_path, rayleigh=(0, 1), inputs=[(10, 2)], outputs=[3])
    stiffness = [[4, -2, 0], [-2, 9, 0.5], [0, 0.5, 7]]
    expected = {"M": np.diag([0, 2, 0]), "D": stiffness, "K": stiffness, "B": [[0], [1], [0]]}
    assert_matrices(system, expected | {"C": [[0, 0, 1]], "X0": [[1], [2], [3]]})
    assert "removed 1 of 4 degrees of freedom, which are constrained" in capsys.readouterr().err
    for place, message in (((1, 1), "is constrained"), ((2, 1), "the model lacks")):
        with pytest.raises(jm.ArgumentError, match=message):
            jm.load(tmp_path, rayleigh=(0, 1), outputs=[place])


def test_abaqus_coordinates_with_both_triangles(tmp_path):
    (tmp_path / "K.mtx").write_text("1 1 1e36\n2 2 4.0\n2 3 -1.0\n3 2 -2.0\n3 3 5.0\n")
    system = jm.load(tmp_path, M=None, rayleigh=(1, 0), outputs=1)
    assert_matrices(
        system, {"M": np.eye(2), "D": np.eye(2), "K": [[4, -1], [-2, 5]], "C": [[1, 0]]}
    )
