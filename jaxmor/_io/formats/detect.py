"""Tells a file's format, and reads it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..._errors import FileError, TooLargeError
from .abaqus import read_abaqus
from .ansys_full import is_full, read_full
from .calculix import read_calculix, read_untouched_calculix
from .contents import Contents
from .dmig import DMIG_CARD, read_dmig
from .foreign import refuse_foreign_file, refuse_foreign_text
from .harwell_boeing import BOEING_HEADER, read_harwell_boeing
from .matlab import read_mat
from .matrix_market import BANNER, read_matrix_market
from .npz import read_numpy
from .output4 import OUTPUT4_HEADER, output4_layout, read_output4_binary, read_output4_text
from .substructure import USER_ELEMENT, read_substructure
from .table import read_dense
from .text import HEAD, read_text

_SIGNATURE = 64  # bytes that tell a binary format; OUTPUT4's first record needs 56
CALCULIX = {".sti": "K", ".mas": "M"}
_EXPECTED = {
    ".op4": "header of an OUTPUT4 matrix",
    **dict.fromkeys((".pch", ".dmig"), "DMIG cards"),
    **dict.fromkeys((".rsa", ".rua"), "Harwell-Boeing header"),
}


def read_file(path: Path, decimal: str | None = None, square: bool = False) -> Contents:
    """`decimal` and `square` are hints for a dense table."""
    with reading(path):
        if not path.is_file():
            raise FileError("it is not a file." if path.exists() else "there is no such file.")
        with path.open("rb") as file:
            start = file.read(_SIGNATURE)
        suffix = suffix_of(path)
        if not start:
            raise FileError("it is empty. Export it again.")
        if is_full(start):
            return Contents.of_binary(read_full(path))
        if layout := output4_layout(start):
            return read_output4_binary(path, *layout)
        refuse_foreign_file(start, suffix)
        if start.startswith((b"PK\3\4", b"\x93NUMPY")) or suffix in (".npz", ".npy"):
            return Contents.of_binary(read_numpy(path))
        # MATLAB's save -ascii and Octave write text under the name .mat too.
        if start.startswith(b"MATLAB 5") or (suffix == ".mat" and not _is_table(start[:8])):
            return Contents.of_binary(read_mat(path))
        if path.suffix in CALCULIX and (contents := read_untouched_calculix(path)):
            return contents
        return _from_text(read_text(path), suffix, decimal, square)


def suffix_of(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def stem_of(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Puts the file's name into whatever goes wrong."""
    try:
        yield
    except FileError as error:
        raise FileError(f"Cannot read {path}: {error}") from error.__cause__
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror or error}.") from error
    except TooLargeError:
        raise
    except MemoryError as error:
        raise TooLargeError(
            f"Cannot read {path}: it does not fit in memory ({error or 'no size is known'}). "
            "Store large matrices sparse; if they are small, the file is corrupt."
        ) from error


def _from_text(text: str, suffix: str, decimal: str | None, square: bool) -> Contents:
    start = text[:HEAD]
    if banner := BANNER.search(start):
        return read_matrix_market(text, BANNER.match(text, banner.start()) or banner)
    if header := BOEING_HEADER.search(start):
        return read_harwell_boeing(text, header)
    if OUTPUT4_HEADER.match(start):
        return read_output4_text(text)
    if USER_ELEMENT.search(start):
        return read_substructure(text)
    if suffix in CALCULIX:
        return read_calculix(text)
    # The cards may follow a whole mesh. The plain search spares a large table the slow one.
    if ("G" in text or "g" in text) and DMIG_CARD.search(text):
        return read_dmig(text)
    if suffix in _EXPECTED:
        refuse_foreign_text(text)
        raise FileError(f"it has no {_EXPECTED[suffix]}, despite its name. Export it again.")
    if text.startswith("# Created by Octave"):  # its numbers might pass for a table
        refuse_foreign_text(text)
    try:
        return read_abaqus(text) if suffix == ".mtx" else read_dense(text, decimal, square)
    except FileError:
        refuse_foreign_text(text)
        raise


def _is_table(start: bytes) -> bool:
    return start.startswith(b"#") or not start.strip(b" \t\r\n+-.0123456789eE")
