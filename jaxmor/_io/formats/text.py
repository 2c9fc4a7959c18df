"""Text files as people save them: compressed or not, with any line ending."""

import gzip
import io
import json
import re
import zlib
from pathlib import Path

from ..._errors import FileError
from ..._jax import require_memory

UNDECODED = "\N{REPLACEMENT CHARACTER}"
HEAD = 4096  # characters, within which a format's header is sought: 50 full lines
# Generous estimates of the memory that each character of a file takes:
_COPIES = 6  # as bytes, as text and in NumPy's parser
AS_FIELDS = 20  # split into Python's strings and floats, in fields of some 16 characters
AS_CELLS = 40  # likewise, where they may be far shorter
_CHUNK = 2**24  # bytes that are unpacked between two checks of the memory
_TAIL = 2**20  # characters, which hold the last three lines of all but a huge dense table
_NUMBER_LENGTH = 40  # characters, more than any printed double has
_REMEDY = "Export it as a sparse matrix in a binary format, .mat or .npz."


def read_text(path: Path) -> str:
    """The file's text, with \\n for every line ending.

    Legacy code pages agree with UTF-8 on digits and signs. Their other characters become U+FFFD.
    """
    raw = _read_bytes(path)
    # JSON's rule fits any text that begins in ASCII: UTF-8, or the UTF-16 that Windows writes.
    text = io.TextIOWrapper(io.BytesIO(raw), json.detect_encoding(raw), "replace").read()
    if b"\0" in raw and ("\0" in text or UNDECODED in text):
        raise FileError(
            "it is neither text nor a MAT, NumPy, OUTPUT4 or .full file: it is in a format that "
            "jaxmor does not know, or damaged. Export it as Matrix Market, or as a table."
        )
    text = text.replace("\ufeff", "").rstrip("\x1a")
    _check_last_number(text)
    return text


def _read_bytes(path: Path) -> bytes:
    require_memory(_COPIES * path.stat().st_size, f"Reading {path}", _REMEDY)
    with path.open("rb") as file:
        if file.peek(2)[:2] != b"\x1f\x8b":
            return file.read()
        chunks, size = [], 0
        try:
            with gzip.open(file) as unpacked:
                while chunk := unpacked.read(_CHUNK):
                    size += len(chunk)
                    require_memory(_COPIES * size, f"Unpacking {path}", _REMEDY)
                    chunks.append(chunk)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise FileError(f"it is truncated or corrupt ({error}). Copy it again.") from error
        return b"".join(chunks)


def _check_last_number(text: str) -> None:
    """A file cut inside its last number still parses, to a value that is off by powers of ten."""
    *before, last = text[-_TAIL:].rsplit("\n", 3)
    full = re.compile(r"\.\d{4,}[eEdD][+-]\d{2,3}\s*$")
    if len(before) < 2 or not re.search(r"[\d.eEdD+-]$", last) or last[0] in "#%*!":
        return
    *whole_before, is_whole = (full.search(line[-_NUMBER_LENGTH:]) for line in (*before[-2:], last))
    if all(whole_before) and not is_whole:
        raise FileError(
            f"it ends in the middle of a number ({last[-30:]!r}), so it seems truncated. Export it "
            "again or, if it is whole, end it with a line break."
        )
