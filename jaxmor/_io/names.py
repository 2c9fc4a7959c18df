"""The names that matrices go by, as variables and as files."""

import re
from pathlib import Path

from .._systems.validation import OUTPUT_NAMES
from .formats.detect import CALCULIX, stem_of, suffix_of

# G is a rotor's gyroscopic matrix, and N holds the constraints N x = 0.
NAMES = ("M", "D", "K", "B", "C", "Cv", "Ca", "X0", "V0", "A", "E", "G", "N")
SQUARE = ("M", "D", "K", "A", "E", "G")
OUTPUTS = OUTPUT_NAMES
WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")

# Endings that only a matrix's file has, and those that any table may have.
MATRIX_SUFFIXES = (".npy", ".mtx", ".mm", ".mmf", ".matrix", ".hb", ".rb", ".rsa", ".rua", ".csa")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".asc")
CONTAINER_SUFFIXES = (".mat", ".npz")

_WORDS = {"mass": "M", "damping": "D", "dmpv": "D", "stiffness": "K", "stif": "K"}
# An N is more often a count, so it has to be named.
_SYNONYMS = {name.lower(): name for name in (*NAMES, "Cp") if name != "N"} | _WORDS
_SYNONYMS["gyroscopic"] = "G"
_LONG_WORDS = _WORDS | {"stiff": "K", "damp": "D"}
_FILLERS = {"matrix", "mat", "sparse", "dense", "global", "mmf", "hb"}
# Nastran's sets, as in KAA, MGG, BXX and K2GG. Its B is the damping.
_NASTRAN = re.compile(r"([KMB])2?([ADFGHJLNPTX])\2X?(#\d+)?")
_QUALIFIED = re.compile(r"([kmd])(?:mat|matrix|glob|global)?")
# What Nastran writes beside a superelement's matrices: recovery, modes, loads and partitions.
_NASTRAN_OTHERS = re.compile(
    r"(M(UG|ES|EE|EF|QG)1O?|MQMGO?|PHI\w*|P[AGHX]X?|R?VAX?|G[PD]XX)(#\d+)?"
)
_STRUCTURAL = re.compile(
    r"dmps|(^|[^a-z])k4([a-z])\2|(struct(ural)?|hyster[a-z]*)[._\- ]?damp", re.I
)


def name_of_variable(key: str) -> str | None:
    """One of NAMES or "Cp", for a variable or a struct's field."""
    return _SYNONYMS.get(key.rpartition(".")[2].lower())


def name_in_nastran(key: str) -> str | None:
    found = _NASTRAN.fullmatch(key.rpartition(".")[2].upper())
    return found and found[1].replace("B", "D")


def is_nastran_s_other(key: str) -> bool:
    return bool(_NASTRAN_OTHERS.fullmatch(key.upper()))


def name_of_file(path: Path) -> str | None:
    return plain_name_of_file(path) or _name_within(path)


def sounds_structural(name: str) -> bool:
    """Whether it is that of structural damping, the imaginary part of K."""
    return bool(_STRUCTURAL.search(name))


def set_in_nastran(key: str) -> str | None:
    """A for KAA and MAAX."""
    found = _NASTRAN.fullmatch(key.upper())
    return found and found[2]


def plain_name_of_file(path: Path) -> str | None:
    """K for K.csv, beam_K.mtx.gz, beam.K, stiffness_matrix.txt, job_STIF2.mtx and job.sti."""
    stem = Path(path.name.lower().removesuffix(".gz"))
    if stem.suffix in CALCULIX:
        return CALCULIX[stem.suffix]
    if stem.suffix[1:] in _SYNONYMS:
        # The benchmark collections' beam.M and beam.C, but not the programs beam.m and beam.c.
        return _SYNONYMS[stem.suffix[1:]] if f".{stem.suffix[1:]}" not in path.name else None
    if not _may_hold_a_matrix(path) or sounds_structural(path.name):
        return None
    word = re.split(r"[._\- ]", re.sub(r"[._\- ]?matrix$", "", stem.stem))[-1]
    return _SYNONYMS.get(re.sub(r"(?<=stif|mass|dmpv)\d+$", "", word))


def is_program_output(path: Path) -> bool:
    """Whether its ending is that of Nastran's or Ansys's files of several matrices."""
    return bool(re.fullmatch(r"\.(op4|pch\d*|dmig|full)", suffix_of(path)))


def job_of_file(path: Path) -> str:
    """What is left of its name without the matrix's own, which a model's files share."""
    own = {*_SYNONYMS, *_LONG_WORDS, *_FILLERS}
    words = [re.sub(f"({'|'.join(_LONG_WORDS)})$", "", w) for w in _words(path) if w not in own]
    words = [w for w in words if not _QUALIFIED.fullmatch(w)]
    # Abaqus numbers each file by its step, and K and M may come from different steps.
    if words and words[-1].isdigit() and re.search(r"(STIF|MASS|DMPV)\d+\.", path.name.upper()):
        words.pop()
    return " ".join(w for w in words if w and not name_in_nastran(w))


def _name_within(path: Path) -> str | None:
    """K for jobSTIF1.mtx, rotorStiffnessMatrixSparse.txt, matK.mtx and KAA.rsa."""
    words = [word for word in _words(path) if word not in _FILLERS and not word.isdigit()]
    if not words or not _may_hold_a_matrix(path) or sounds_structural(path.name):
        return None
    if len(words) == 1 and (letter := _QUALIFIED.fullmatch(words[0])):
        return letter[1].upper()
    ending = next((name for word, name in _LONG_WORDS.items() if words[-1].endswith(word)), None)
    return ending or name_in_nastran(words[-1])


def _words(path: Path) -> list[str]:
    return [word.lower() for word in WORD.findall(stem_of(path))]


def _may_hold_a_matrix(path: Path) -> bool:
    return suffix_of(path) in ("", *MATRIX_SUFFIXES, *TABLE_SUFFIXES, *CONTAINER_SUFFIXES)
