"""The readers say to how many digits a file rounds its matrices."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from jaxmor._io.choice import Wishes, chosen_variables
from jaxmor._io.damping import AddedDamping
from jaxmor._io.digits import printed_digits
from jaxmor._io.sources import files_in

from . import exports as ex
from .exports import ROWS, K, M, write

LONG = K / 7


def digits(folder, files=(), **matrices):
    wishes = Wishes(matrices, set(), AddedDamping(None, None, None), {}, None)
    files = files_in(write(folder, dict(files)))
    return printed_digits(chosen_variables(folder, files, None, wishes, lambda line: None))


def table(A, form, delimiter=" "):
    return "".join(delimiter.join(form % x for x in row) + "\n" for row in A)


def rounded(A, count):
    return np.vectorize(lambda x: float(f"{x:.{count}g}"))(A)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (table(LONG, "%g"), 6),
        (table(LONG / 1e3, "%.9g", ","), 9),
        (table(LONG * 1e12, "%.12g"), 12),
        (table(K, "%.8E"), 9),
        (table(K, "%.8E").replace("E", "D"), 9),
        (table(LONG, "%.7g", ";").replace(".", ","), 7),
        (gzip.compress(table(LONG, "%g").encode()), 6),
        (table(LONG, "%.18e"), None),
        (table(LONG, "%s"), None),
        (table(K, "%g"), None),
        (table(K, "%.8f"), None),
        (table(K * 4938268, "%d", ","), None),
        (table(K * 4938268, "%.1f"), None),
        ("Made at t = 1234.56789 s\n# scale 0.123456789\n" + table(K, "%g"), None),
    ],
    ids=lambda value: "" if isinstance(value, str | bytes) else str(value),
)
def test_a_table(tmp_path, content, expected):
    assert digits(tmp_path, {"K.txt": content}, M=M) == expected


def test_two_whole_numbers_on_a_line_are_no_decimal_fraction(tmp_path):
    assert digits(tmp_path, {"K.csv": "200001,100001\n100001,200001\n"}, M=None) is None


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("K.mtx", ex.market(rounded(LONG, 8)), 8),
        ("K.txt", ex.triplets(rounded(LONG, 11)), 11),
        ("K.mtx", ex.abaqus(LONG, ROWS), None),
        ("a.sti", ex.calculix(K), 14),
        ("a.sti", ex.calculix(K).rstrip(), 14),
        ("K.rsa", ex.boeing(K, count=3), 7),
        ("a.mtx", ex.substructure({"STIFFNESS": K}), 15),
        ("a.pch", "GRID,7,,1.234567890123\n" + ex.dmig("KAA", K, ROWS), 10),
        ("a.pch", "GRID,7,,1.234567890123\n" + ex.dmig("KAA", K, ROWS, "small"), None),
        ("a.op4", ex.output4("KAA", K), 10),
        ("a.op4", ex.output4("KAA", K, order="<", single=True), 7),
        ("a.op4", ex.output4("KAA", K, order="<", word=8, single=True), None),
        (
            "a.op4",
            ex.output4("PHIX", K, order=">", single=True) + ex.output4("KAA", K, order=">"),
            None,
        ),
    ],
    ids=lambda value: "" if isinstance(value, str | bytes) else str(value),
)
def test_the_programs_formats(tmp_path, name, content, expected):
    assert digits(tmp_path, {name: content}, M=None) == expected


def test_the_coarser_of_m_and_k_counts(tmp_path):
    files = {"K.txt": table(K, "%.9e"), "M.txt": table(M, "%.7e"), "D.txt": table(K, "%.5e")}
    assert digits(tmp_path, files) == 8
    assert digits(tmp_path, K="K.txt:dense", M=M) == 10
    assert digits(tmp_path, K=rounded(LONG, 6), M=np.float32(M)) is None


def test_binary_files(tmp_path):
    np.savez(tmp_path / "a.npz", K=rounded(LONG, 6), M=np.int8(M), B=np.ones(4, np.float32))
    assert digits(tmp_path) is None
    (tmp_path / "a.npz").unlink()
    scipy.io.savemat(tmp_path / "a.mat", {"K": sp.csc_array(K), "M": np.float32(M)})
    assert digits(tmp_path) == 7


def test_a_long_file_is_sampled_throughout(tmp_path):
    values = np.r_[np.ones(20000), 1 / np.arange(1, 20001)]
    lines = (f"{i} {i} {x:.8g}\n" for i, x in enumerate(values, 1))
    assert digits(tmp_path, {"K.mtx": "".join(lines)}, M=None) == 8
