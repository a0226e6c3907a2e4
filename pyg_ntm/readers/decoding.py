"""From a path to text: the one place that opens, unpacks and decodes a file."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyg_ntm.readers.options import Options

MAX_BYTES = 2**30

_PACKINGS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_BINARY_KINDS = {
    rb"\xd0\xcf\x11\xe0": ("an old or encrypted Excel file", "save it as plain .xlsx or CSV"),
    rb"(?s).{257}ustar[\0 ]": ("a tar archive", "unpack it, and give the file inside"),
    rb"\0\0\x27\x0a": ("a shapefile", "save its regions' neighbours as GAL or GWT"),
    rb"MATLAB \d\.\d MAT": ("a MATLAB file", "give as_graph the matrix from scipy.io.loadmat"),
    rb"PAR1\x15|\x89HDF|SQLite format": ("a Parquet, HDF5 or SQLite file", "save it as CSV"),
}
# UTF-32 comes first, as its byte-order mark begins with UTF-16's.
_UNICODE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_DECLARATION = re.compile(rb"""\s*<\?xml[^>]{0,80}encoding\s*=\s*["'](?!(?i:utf-[13]))([\w.-]+)""")
# What Western European text lacks, and other code pages look like when taken for it: undefined
# bytes, runs of accents, symbols within words, a capital after a small letter, and UTF-8's pairs.
_NOT_WESTERN = re.compile(
    r"\ufffd|[¡-ÿ]{4}|\b[À-ÿ]{3}\b|[¦¨¬¯³¹¼¾†‡ˆ‰˜ƒŸ][a-zà-ÿ]|[£¥](?:[à-ÿ]|[a-z]{3})"
    r"|[a-zà-ÿ][À-ÖØ-ÞŸŽŠŒ]|Ã[¡-¿]"
)


class MissingFileError(ValueError, FileNotFoundError):
    """Caught by those who expect either."""


@contextmanager
def naming_file(path: Any) -> Iterator[None]:
    """Put the file's name before the message of any error in reading it."""
    name = os.fspath(path)
    try:
        yield
    except FileNotFoundError:
        raise MissingFileError(f"{name}: no such file; check the path") from None
    except OSError as error:
        raise ValueError(f"{name}: cannot be read: {error.strerror or error}") from None
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"the file holds more than the limit of {MAX_BYTES / 2**30:g} GiB: "
            "load it yourself, and give as_graph an edge_index or a SciPy matrix"
        )


def read_bytes(path: Any) -> bytes:
    """The file's content, unpacked if it is compressed."""
    with Path(path).expanduser().open("rb") as stream:
        check_bytes(os.fstat(stream.fileno()).st_size)
        content = _read_within_limit(stream)
    for magic, unpack in _PACKINGS.items():
        if re.match(magic, content):
            try:
                with unpack(io.BytesIO(content)) as stream:
                    return _read_within_limit(stream)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(
                    f"the compressed file is cut short or damaged ({error}): get a fresh copy"
                ) from None
    return content


def _read_within_limit(stream: Any) -> bytes:
    content = io.BytesIO()
    while content.write(stream.read(2**20)):
        check_bytes(content.tell())
    return content.getvalue()


def decode(content: bytes, options: Options, notes: list[str]) -> str:
    """The text, with plain line ends and without invisible marks."""
    for magic, (kind, remedy) in _BINARY_KINDS.items():
        if re.match(magic, content):
            raise ValueError(f"this is {kind}, which is not read: {remedy}")
    text = _decoded(content, options, notes)
    if text is None or "\0" in text.rstrip("\0"):
        raise ValueError(
            f"this is not a text file: save it as CSV, or check {options.flag('encoding')}"
        )
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").replace("\u200b", "").rstrip("\0\x1a")


def _decoded(content: bytes, options: Options, notes: list[str]) -> str | None:
    marked = next((name for name in _UNICODE if content.startswith("\ufeff".encode(name))), None)
    certain = marked or options.encoding or _wide_encoding(content)
    # UTF-8 goes first: text is rarely valid in it by chance, and editors leave old declarations.
    declared = [found[1].decode()] if (found := _DECLARATION.match(content)) else []
    for encoding in [certain] if certain else ["utf-8", *declared]:
        try:
            return content.decode(encoding)
        except (UnicodeError, LookupError) as error:
            if certain:
                line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
                raise ValueError(
                    f"line {line} is not valid {encoding}: save the file as UTF-8, "
                    f"or name its encoding with {options.flag('encoding')}"
                ) from None
    return None if b"\0" in content else _western_text(content, options, notes)


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 without a mark shows by the zero byte beside each digit and delimiter."""
    even, odd = content[0:4096:2].count(0), content[1:4096:2].count(0)
    if max(even, odd) <= max(8 * min(even, odd), min(len(content), 4096) // 32):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _western_text(content: bytes, options: Options, notes: list[str]) -> str:
    text = content.decode("cp1252", errors="replace")
    odd = _NOT_WESTERN.search(text)
    position = found.start() if (found := odd or re.search(r"[^\x00-\x7f]", text)) else 0
    near = re.findall(r'[^ \t\r\n,;"]+', text[max(0, position - 15) : position + 15])
    word, line = next((w for w in near if text[position] in w), ""), line_at(text, position)
    if odd:
        raise ValueError(
            f"the file is not UTF-8, and as Windows-1252 {line} reads {word!r}: name its code "
            f"page, as in {options.flag('encoding', 'cp1250')}, or save it as UTF-8"
        )
    notes.append(
        f"not UTF-8, so read as Windows-1252 ({line} has {word!r}): "
        f"{options.flag('encoding')} names another code page"
    )
    return text


def line_at(text: str, position: int) -> str:
    return "line " + str(text.count("\n", 0, position) + 1)


def numbered_lines(text: str, comments: tuple[str, ...] = ()) -> Iterator[tuple[int, str]]:
    """The stripped lines that are neither empty nor comments."""
    lines = enumerate(map(str.strip, text.split("\n")), 1)
    return ((number, line) for number, line in lines if line and not line.startswith(comments))
