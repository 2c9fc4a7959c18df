"""The tables that `simulate` reads and writes, and the files that it must leave alone."""

import csv
import os
from pathlib import Path

import numpy as np
import pytest

import jaxmor as jm
from jaxmor._cli.load_table import read_load_table
from jaxmor._io.atomic import replacing
from jaxmor._jax import memory

from .test_command import jaxmor  # noqa: F401

# ruff: noqa: F811
LOADS = np.array([[0, 1.5, 0], [0.5, 2, -1], [2, 0, 4]])


@pytest.mark.parametrize(
    "text",
    [
        "0,1.5,0\n0.5,2,-1\n2,0,4\n",
        '"t","tip","root"\n"0","1.5","0"\n"0.5","2","-1"\n"2","0","4"\n',
        "Run 7 of 2026\nphase,t,tip,root,note\nrise,0,1.5,0\nhold,0.5,2,-1,peak\nfall,2,0,4\n",
        "Root [N];Time (s);TIP\n0;0;1,5\n-1;0,5;2\n4;2;0\n",
        "F1\ttime\tF2\nN\ts\tN\n1.5\t0\t0\n2\t0.5\t-1\n0\t2\t4\n",
        "# t,root_N,tip_N\n0,0,1.5\n0.5,-1,2\n2,4,0\n",
        "# load versus time\n0 1.5 0\n0.5 2 -1\n2 0 4\n",
        ",t,a,b\n0,0,1.5,0\n1,0.5,2,-1\n2,2,0,4\n",
        "note,t,tip,root\n,0,1.5,0\npeak,0.5,2,-1\nend,2,0,4\n",
        ",root,t,tip\n0,0,0,1.5\n1,-1,0.5,2\n2,4,2,0\n",
        ",0,1,2\n0,0,1.5,0\n1,0.5,2,-1\n2,2,0,4\n",
    ],
)
def test_a_load_table_as_people_save_it(tmp_path, text):
    (tmp_path / "u.csv").write_text(text)
    load = read_load_table(tmp_path / "u.csv", np.ones(2), ("tip", "root"), None)
    np.testing.assert_array_equal(np.c_[load.ts, load.u], LOADS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,root,other\n0,1,2\n1,3,4\n", "Name each column as its input"),
        ("Time [ms],tip,root\n0,1,2\n1,3,4\n", "converts no units"),
        ("0,1,2\n2,1,2\n1,3,4\n", "times that rise"),
        ("0,1,2\n1,x,2\n2,3,4\n", "line 2 has 'x'"),
        ("0,x,2\n1,1,2\n2,3,4\n", "line 1 has 'x'"),
        ("t,tip\n0,1\n1,3\n", "3 columns.*It has t, tip"),
    ],
)
def test_a_load_table_that_leaves_doubt(tmp_path, text, message):
    (tmp_path / "u.csv").write_text(text)
    with pytest.raises(jm.FileError, match=message):
        read_load_table(tmp_path / "u.csv", np.ones(2), ("tip", "root"), None)


def test_a_header_in_a_legacy_code_page(tmp_path):
    def read(header, labels):
        (tmp_path / "u.csv").write_text(f"{header}\n0;1;2\n1;3;4\n", "cp1252")
        return read_load_table(tmp_path / "u.csv", np.ones(2), labels, None)

    assert read("Durée (s);Träger;Stütze", ("tip", "root")).u.tolist() == [[1, 2], [3, 4]]
    with pytest.raises(jm.FileError, match="not in UTF-8"):
        read("t;Träger;Stütze", ("Stütze", "Träger"))
    with pytest.raises(jm.FileError, match="converts no units"):
        read("t (µs);tip;root", ("tip", "root"))


def test_a_jump_in_a_table_and_labels_that_stay_text(jaxmor):
    labels = ["=1+1", "@SUM(A1)", "-1:3", "a;b"]
    oscillator = jm.SecondOrderSystem(2.0, 1.0, 50.0, 1.0, np.ones((4, 1)))
    jm.save("one.npz", oscillator.with_labels(outputs=labels))
    Path("u.csv").write_text("time,force\n0,0\n1,0\n1,3\n1.5,3\n")
    header, *rows = csv.reader(jaxmor("simulate one.npz --u u.csv").out.splitlines())
    assert header == ["t", "'=1+1", "'@SUM(A1)", "'-1:3", "a;b"]
    w = (25 - 0.25**2) ** 0.5
    step = 3 / 50 * (1 - np.exp(-0.125) * (np.cos(w / 2) + 0.25 / w * np.sin(w / 2)))
    np.testing.assert_allclose(np.array(rows, float)[:, :2], [[0, 0], [1, 0], [1.5, step]], 0, 1e-9)


def test_samples_that_cannot_fit_are_refused_by_name(jaxmor, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 10**8)
    line = "simulate model.npz --u step --until 1 --samples 1000000"
    assert "fewer --samples" in jaxmor(line, status=1).err


@pytest.mark.parametrize(
    "line", ["-m K=~/a.csv -o a.csv", "-m K=a.csv --out=~/a.csv", "model.npz --u=~/a.csv -o a.csv"]
)
def test_a_tilde_hides_no_input(jaxmor, monkeypatch, tmp_path, line):
    monkeypatch.setenv("HOME", str(tmp_path))
    Path("a.csv").write_text("2.0,-1.0\n-1.0,2.0\n")
    assert "would be lost" in jaxmor(f"simulate --z0 1 {line}", status=1).err
    assert Path("a.csv").read_text() == "2.0,-1.0\n-1.0,2.0\n"


@pytest.mark.skipif(os.name != "posix", reason="file modes are POSIX's")
def test_a_draft_is_as_private_as_its_target(tmp_path):
    (tmp_path / "a.npz").touch(0o600)
    with replacing(tmp_path / "a.npz"):
        assert [path.stat().st_mode & 0o777 for path in tmp_path.iterdir()] == [0o600, 0o600]
